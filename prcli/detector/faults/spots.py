"""Finds clusters of hot pixels in a far-field pattern, by edges too sharp for diffraction."""

import numpy as np

from prcli.arrays import Array, Shape

EXAMINED_PEAKS = 12  # the brightest peaks of a pattern, each of which may be hot pixels or the beam

_REACH = 5  # a peak is examined in the box that extends this many pixels to each side
_SMALLEST_SPOT = 5  # pixels; a smaller spot may be a narrow beam
_FLAT_RATIO = 4  # the largest ratio between two pixels of a spot
_EDGE_RATIO = 20  # the least ratio across a spot's edge; a box's or disc's beam has under 7


def hot_spots(pattern: Array) -> Array:
    """Return a mask of the clusters of hot pixels in a 2-D pattern. NaN is unmeasured.

    A cluster is a compact group of about equally bright pixels, around which the intensity drops
    far more steeply than diffraction allows. Only the brightest peaks are examined.
    """
    hot, unseen = np.zeros(pattern.shape, bool), np.fmax(pattern, 0)
    if min(pattern.shape) <= 2 * _REACH or not unseen.any():
        return hot
    least = unseen.min(where=unseen > 0, initial=np.inf)
    least = 1 if float(least).is_integer() else least  # a photon
    pattern = pattern.copy()
    # The largest spot is the square that fits in the box even if its corner is the peak.
    sizes = np.arange(_SMALLEST_SPOT, (_REACH + 1) ** 2 + 1)
    for _ in range(EXAMINED_PEAKS):
        peak = np.unravel_index(unseen.argmax(), hot.shape)
        box = about(peak, hot.shape, _REACH)
        values = pattern[box]
        ranked = np.sort(np.fmax(values, least), axis=None)[::-1].astype(float)
        if ranked[0] > _EDGE_RATIO * ranked[1]:  # a lone pixel, which may hide a spot beside it
            pattern[peak], unseen[peak] = np.nan, 0
            continue
        unseen[box] = 0
        inside, outside = ranked[sizes - 1], ranked[sizes]
        edges = inside[(inside > _EDGE_RATIO * outside) & (_FLAT_RATIO * inside >= ranked[0])]
        if len(edges) and _is_solid(values >= edges[0], np.isnan(values)):
            hot[box] |= values >= edges[0]
    return hot


def about(pixel: tuple[int | np.intp, ...], shape: Shape, reach: int) -> tuple[Array, ...]:
    """Return the index of the box within `reach` of a pixel, wrapping around at the edges."""
    steps = np.arange(-reach, reach + 1)
    return np.ix_(*((at + steps) % length for at, length in zip(pixel, shape, strict=True)))


def _is_solid(spot: Array, unmeasured: Array) -> bool:
    """Say whether a spot fills over half of its bounding box, and has no unmeasured neighbour.

    This rules out a lattice of narrow peaks, and the part of the beam that passes a beamstop.
    """
    rows, columns = np.nonzero(spot)
    is_compact = 2 * len(rows) > (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    rim = tuple(slice(max(at.min() - 1, 0), at.max() + 2) for at in (rows, columns))
    return bool(is_compact and not unmeasured[rim].any())
