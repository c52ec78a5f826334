"""Finds the positions' axes and the defocus by cross-correlating neighbouring frames.

Out of focus, a far-field frame is a shadow image of the field. So two frames are shifted copies of
each other: by their positions' difference, times the frame's size, over the defocus. In the near
field the shift is that difference itself.
"""

import numpy as np

from prcli.arrays import Array
from prcli.kernels.threads import share
from prcli.scan.problem.nearby import PATCH_FRAMES
from prcli.scan.problem.problem import ScanProblem

_ANCHORS = 32  # this many frames are each correlated with some partners, which bounds the cost
_LARGEST_SIDE = 128  # larger frames are binned to this many pixels a side, for speed
_NOISE_CUTOFF = 0.25  # cycles a pixel: finer detail is mostly noise, and is damped


class Shadows:
    """The cross-correlations of pairs of nearby frames, after subtracting the mean frame."""

    def __init__(self, problem: ScanProblem, positions: Array) -> None:
        """Cross-correlate some frames that differ much from the mean with frames near them."""
        self._shape, self._bin = np.array(problem.shape), -(-max(problem.shape) // _LARGEST_SIDE)
        self._far_field = problem.far_field
        varied = np.argsort(-problem.scatter)[: max(len(positions) // 2, _ANCHORS)]
        mean = problem.mean_amplitude.astype(np.float32)
        size = tuple(2 * (self._shape // self._bin))
        anchors = varied[:: -(-len(varied) // _ANCHORS)]
        # An anchor's partners are its 1st, 2nd, 4th, 8th... nearest frames within a patch.
        # Near ones share most of the sample, and far ones measure the shift best.
        ranks = 2 ** np.arange((min(len(positions), PATCH_FRAMES) - 1).bit_length())
        pairs, groups = [], []
        for anchor in anchors:
            partners = np.argsort(np.hypot(*(positions - positions[anchor]).T))[ranks]
            groups.append(self._binned(problem.amplitudes(np.array([anchor, *partners])) - mean))
            pairs += [(anchor, partner) for partner in partners]
        correlations = np.empty((len(anchors), len(ranks), *size), np.float32)

        def correlate(index: int, _: int) -> None:
            """Cross-correlate one anchor with its partners."""
            spectra = np.fft.rfft2(_band_passed(groups[index]), size, norm="ortho")
            correlations[index] = np.fft.irfft2(spectra[0].conj() * spectra[1:], size, norm="ortho")

        share(correlate, len(anchors), problem.engine.threads)
        self._pairs, self._correlations = np.array(pairs).T, correlations.reshape(-1, *size)
        # Anything that is fixed on the detector, and varies in strength, correlates at zero shift.
        near = np.arange(-1, 2)
        self._correlations[:, near[:, None], near] = 0
        # Any shift by a whole frame or more is looked up here.
        self._correlations[:, size[0] // 2] = self._correlations[:, :, size[1] // 2] = 0

    def _binned(self, frames: Array) -> Array:
        """Centre and bin the frames, with 0 where they are unmeasured."""
        (rows, columns), step = self._shape // self._bin, self._bin
        frames = np.where(np.isnan(frames), 0, frames)
        frames = np.fft.fftshift(frames, (1, 2)) if self._far_field else frames
        frames = np.sum([frames[:, k : rows * step : step] for k in range(step)], axis=0)
        return np.asarray(np.sum([frames[..., k : columns * step : step] for k in range(step)], 0))

    def likeness(self, positions: Array, defoci: Array | None = None) -> Array:
        """Sum the pairs' cross-correlations at the shifts that these scan positions predict.

        Return one sum for each of the `defoci` in the far field, and a single one in the near
        field.
        """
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


def _band_passed(frames: Array) -> Array:
    """Band-pass filter frames in single precision, which narrows their correlation peaks."""
    _, rows, columns = frames.shape
    radii = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    band = (radii * np.exp(-((radii / _NOISE_CUTOFF) ** 2))).astype(np.float32)
    # NumPy's FFT stays in single precision only when it scales the result.
    spectra = np.fft.rfft2(frames.astype(np.float32), norm="ortho")
    return np.fft.irfft2(spectra * band, (rows, columns), norm="ortho")
