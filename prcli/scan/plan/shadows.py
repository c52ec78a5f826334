"""Reads the axes and the defocus off neighbouring frames.

Out of focus, a far-field frame is a shadow of the field. So two frames are shifted copies of each
other: by their positions' difference, times the frame's size, over the defocus.
"""

import numpy as np

from prcli.arrays import Array
from prcli.scan.problem.problem import ScanProblem

_ANCHORS = 32
_RANKS = (1, 2, 3, 5, 9, 17)  # of an anchor's partners, by their distance
_SIDE = 128  # to which larger frames are binned


class Shadows:
    def __init__(self, problem: ScanProblem, positions: Array) -> None:
        self._shape, self._bin = np.array(problem.shape), -(-max(problem.shape) // _SIDE)
        varied = np.argsort(-problem.scatter)[: max(len(positions) // 2, _ANCHORS)]
        mean = problem.mean_amplitude
        size = tuple(2 * (self._shape // self._bin))
        pairs, self._correlations = [], []
        for anchor in varied[:: -(-len(varied) // _ANCHORS)]:
            nearest = np.argsort(np.hypot(*(positions - positions[anchor]).T))
            partners = nearest[[rank for rank in _RANKS if rank < len(nearest)]]
            frames = problem.amplitudes(np.array([anchor, *partners]))
            spectra = np.fft.rfft2(self._details(np.nan_to_num(frames - mean)), size)
            self._correlations += list(np.fft.irfft2(spectra[0].conj() * spectra[1:], size))
            pairs += [(anchor, partner) for partner in partners]
        self._pairs = np.array(pairs).T

    def _details(self, frames: Array) -> Array:
        """Centre and bin the frames, and keep what is sharp, which makes the peaks narrow."""
        rows, columns = self._shape // self._bin
        frames = np.fft.fftshift(frames, (1, 2))[:, : rows * self._bin, : columns * self._bin]
        frames = frames.reshape(-1, rows, self._bin, columns, self._bin).sum(axis=(2, 4))
        radii = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
        band = (radii * np.exp(-((radii / 0.25) ** 2))).astype(np.float32)
        return np.fft.irfft2(np.fft.rfft2(frames.astype(np.float32)) * band, (rows, columns))

    def likeness(self, positions: Array, defoci: Array) -> Array:
        """Return how well the frames match at each defocus, for these positions."""
        steps = positions[self._pairs[0]] - positions[self._pairs[1]]
        reach, total = self._shape // self._bin, np.zeros(len(defoci))
        scales = self._shape[0] ** 2 / (self._shape * self._bin * defoci[:, None])
        for step, correlation in zip(steps, self._correlations, strict=True):
            shifts = np.rint(step * scales).astype(int)
            # Whatever flickers on the detector matches where there is no shift.
            usable = (abs(shifts) < reach).all(axis=1) & (abs(shifts).max(axis=1) > 1)
            total[usable] += correlation[tuple(shifts[usable].T)]
        return total
