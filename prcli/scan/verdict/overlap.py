"""Whether a scan hangs together. Parts that share no light have unrelated phases and places."""

import numpy as np

from prcli.arrays import Array
from prcli.scan.problem.estimate import ScanEstimate

_NEIGHBOURS = 6
_JITTER = 3  # pixels, by which the errors of any stage may set two neighbours apart
_TOUCHING = 0.8  # of the probe's width


def _nearest(positions: Array) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    ranks = 1 + np.arange(min(_NEIGHBOURS + 1, len(positions)))
    distances, frames = KDTree(positions).query(positions, ranks)
    return distances, frames


def joined_share(estimate: ScanEstimate) -> float:
    """Return the share of the frames that overlap, one after another, in the largest group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Frames that repeat a place would be each other's only neighbours.
    width = estimate.probe_width
    cells = np.unique(np.rint(4 * estimate.positions / width), axis=0, return_index=True)[1]
    distances, frames = _nearest(estimate.positions[cells])
    own, rank = np.nonzero(distances < _TOUCHING * width)
    links = coo_array((np.ones(len(own)), (own, frames[own, rank])), shape=(len(cells),) * 2)
    return float(np.bincount(connected_components(links, directed=False)[1]).max() / len(cells))


def tear(estimate: ScanEstimate, given: Array) -> float:
    """Return how far apart the fit has moved some neighbours, in widths of the probe.

    Jitter, and a stretch or a turn of the whole scan, do not count.
    """
    places = np.column_stack([given - given.mean(axis=0), np.ones(len(given))])
    moves = estimate.positions - places @ np.linalg.lstsq(places, estimate.positions)[0]
    gaps = np.linalg.norm(moves[_nearest(given)[1]] - moves[:, None], axis=-1)
    return max(float(np.quantile(gaps, 0.98)) - _JITTER, 0) / estimate.probe_width
