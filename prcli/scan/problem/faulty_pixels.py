"""Finds the detector's dead pixels, hot pixels and gaps where no file marks them.

The sample scatters the light differently in every frame, so the mean frame is smooth, and a pixel
that differs sharply from its neighbours there is faulty.
"""

import numpy as np

from prcli.arrays import Array

_FAULT_RATIO = 30  # a faulty pixel is this many times darker or brighter than its neighbours
# A sound pixel that expects this many photons over the scan does not count zero.
_SIGNIFICANT_PHOTONS = 30


def faulty_pixels(totals: Array, counts: Array, photon: float | None, in_corner: bool) -> Array:
    """Return a boolean map of the detector's dead pixels, hot pixels and gaps between modules.

    `totals` are each pixel's sum over the `counts` frames that measured it. `photon` is the signal
    of one photon, if the frames are counts. `in_corner` says that the beam is stored in the corner,
    so that the detector's edges meet in the middle of the arrays.
    """
    measured = counts > 0
    mean = np.where(measured, totals / np.maximum(counts, 1), np.nan)
    # Below this mean intensity, a pixel may be dark by chance.
    floor = 1e-3 * totals.sum() / (counts.sum() + 1)
    if photon:
        floor = _SIGNIFICANT_PHOTONS * photon / counts.max(initial=1)
    around = np.sort(neighbours(mean), axis=0)  # NaN goes last
    known = np.isfinite(around).sum(axis=0)
    # A pixel beside the rim of a bright disc has at most half of its neighbours in the disc.
    lower, upper = (
        np.take_along_axis(around, middle[None] % 8, axis=0)[0]
        for middle in ((known - 1) // 2, known // 2)
    )
    dead = (lower > floor) & (_FAULT_RATIO * mean < lower)
    # A tip of that rim has three bright pixels two steps away, and a hot line has two.
    further = np.sort(np.nan_to_num(neighbours(mean, 2)), axis=0)[-3]
    # The beam itself may be as narrow as a pixel, and then has most of the light around it.
    hot = mean > _FAULT_RATIO * np.maximum(np.maximum(upper, further), floor)
    hot &= upper < np.nansum(mean) / mean.size
    gaps = _gaps(mean, floor, in_corner) | _gaps(mean.T, floor, in_corner).T
    return np.asarray(measured & (dead | hot | gaps))


def neighbours(picture: Array, reach: int = 1) -> Array:
    """Stack the values of each pixel's eight neighbours, `reach` pixels away, wrapping at edges."""
    steps = [(i, j) for i in (-reach, 0, reach) for j in (-reach, 0, reach) if i or j]
    return np.stack([np.roll(picture, step, (0, 1)) for step in steps])


def _gaps(mean: Array, floor: float, in_corner: bool) -> Array:
    """Mark the bands of rows that never counted a photon because they lie in a detector's gap.

    Such a band lies between two well-lit rows, or beside one that has light along most of its
    length. The dark area around a bright disc does neither.
    """
    order = np.fft.fftshift(np.arange(len(mean))) if in_corner else np.arange(len(mean))
    light = np.nansum(mean, axis=1)[order]
    is_well_lit = np.pad(light > _FAULT_RATIO * floor, 1)
    is_cut_off = is_well_lit & np.pad(2 * (mean > 0).sum(axis=1)[order] > mean.shape[1], 1)
    gaps = np.zeros(len(mean), bool)
    for start, stop in np.flatnonzero(np.diff(np.pad(light == 0, 1))).reshape(-1, 2):
        beside = [start, stop + 1]  # in the padded arrays
        gaps[order[start:stop]] = is_well_lit[beside].all() or is_cut_off[beside].any()
    return np.broadcast_to(gaps[:, None], mean.shape)
