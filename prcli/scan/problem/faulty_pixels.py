"""Finds the dead and the hot pixels that no file marks.

The sample spreads the light differently in every frame, so the mean frame has no sharp holes.
"""

import numpy as np

from prcli.arrays import Array

_ODD = 30  # how many times darker or brighter than its neighbours a faulty pixel is
_CLEAR = 30  # photons in all frames together, which chance does not turn into none


def faulty_pixels(totals: Array, counts: Array, photon: float | None) -> Array:
    """`totals` are each pixel's sum over the `counts` frames that measured it.

    `photon` is one photon's worth of signal, if the frames are counts.
    """
    measured = counts > 0
    mean = np.where(measured, totals / np.maximum(counts, 1), np.nan)
    clear = 1e-3 * totals.sum() / (counts.sum() + 1)
    if photon:
        clear = _CLEAR * photon / counts.max(initial=1)
    around = np.sort(neighbours(mean), axis=0)  # NaN goes last
    known = np.isfinite(around).sum(axis=0)
    usual = np.take_along_axis(around, known[None] // 2 % 8, axis=0)[0]
    dead = (usual > clear) & (_ODD * mean < usual)
    # The beam itself may be as narrow as a pixel, and then has most of the light around it.
    hot = (mean > _ODD * np.maximum(usual, clear)) & (usual < np.nansum(mean) / mean.size)
    return np.asarray(measured & (dead | hot | _gaps(mean, clear) | _gaps(mean.T, clear).T))


def neighbours(picture: Array) -> Array:
    steps = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    return np.stack([np.roll(picture, step, (0, 1)) for step in steps])


def _gaps(mean: Array, clear: float) -> Array:
    """Mark bands of rows that never saw a photon, beside a row that is well lit."""
    light = np.nansum(mean, axis=1)
    empty = light == 0
    beside = np.maximum(np.roll(light, 1), np.roll(light, -1))
    gaps = empty & (beside > _ODD * clear)
    for _ in range(int(empty.sum())):
        gaps = empty & (gaps | np.roll(gaps, 1) | np.roll(gaps, -1))
    return np.broadcast_to(gaps[:, None], mean.shape)
