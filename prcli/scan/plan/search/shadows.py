"""Reads the axes and the defocus off neighbouring frames.

Out of focus, a far-field frame is a shadow of the field. So two frames are shifted copies of each
other: by their positions' difference, times the frame's size, over the defocus. In the near field
the shift is that difference itself.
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
        self._far_field = problem.far_field
        varied = np.argsort(-problem.scatter)[: max(len(positions) // 2, _ANCHORS)]
        mean = problem.mean_amplitude
        size = tuple(2 * (self._shape // self._bin))
        anchors = varied[:: -(-len(varied) // _ANCHORS)]
        ranks = [rank for rank in _RANKS if rank < len(positions)]
        pairs, correlations = [], np.empty((len(anchors), len(ranks), *size), np.float32)
        for anchor, own in zip(anchors, correlations, strict=True):
            partners = np.argsort(np.hypot(*(positions - positions[anchor]).T))[ranks]
            frames = problem.amplitudes(np.array([anchor, *partners]))
            spectra = np.fft.rfft2(self._details(np.nan_to_num(frames - mean)), size)
            own[...] = np.fft.irfft2(spectra[0].conj() * spectra[1:], size)
            pairs += [(anchor, partner) for partner in partners]
        self._pairs, self._correlations = np.array(pairs).T, correlations.reshape(-1, *size)
        # Whatever flickers on the detector matches where there is no shift.
        near = np.arange(-1, 2)
        self._correlations[:, near[:, None], near] = 0
        # Any shift by a whole frame or more is looked up here.
        self._correlations[:, size[0] // 2] = self._correlations[:, :, size[1] // 2] = 0

    def _details(self, frames: Array) -> Array:
        """Centre and bin the frames, and keep what is sharp, which makes the peaks narrow."""
        rows, columns = self._shape // self._bin
        frames = np.fft.fftshift(frames, (1, 2)) if self._far_field else frames
        frames = frames[:, : rows * self._bin, : columns * self._bin]
        frames = frames.reshape(-1, rows, self._bin, columns, self._bin).sum(axis=(2, 4))
        radii = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
        band = (radii * np.exp(-((radii / 0.25) ** 2))).astype(np.float32)
        return np.fft.irfft2(np.fft.rfft2(frames.astype(np.float32)) * band, (rows, columns))

    def likeness(self, positions: Array, defoci: Array | None = None) -> Array:
        """Return how well the frames match for these positions: at each defocus, in a far field."""
        steps = positions[self._pairs[0]] - positions[self._pairs[1]]
        scales = np.ones((1, 2))
        if defoci is not None:
            scales = self._shape[0] ** 2 / (self._shape * defoci[:, None])
        reach = self._shape // self._bin
        rows, columns = (
            np.rint(np.outer(steps[:, axis], scales[:, axis] / self._bin))
            .clip(-reach[axis], reach[axis])
            .astype(np.intp)
            for axis in (0, 1)
        )
        pairs = np.arange(len(steps))[:, None]
        return np.asarray(self._correlations[pairs, rows, columns].sum(axis=0))
