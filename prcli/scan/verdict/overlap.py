"""Checks that a scan's frames overlap. Parts that share no light have unrelated phases."""

import numpy as np

from prcli.arrays import Array
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.nearby import nearest_positions
from prcli.scan.verdict.thresholds import ODD_FRAMES

_JITTER = 3  # pixels: a stage's ordinary errors may separate two neighbours by this much
# Two frames overlap if they are closer than this fraction of the probe's width.
_OVERLAP_DISTANCE = 0.8


def joined_share(estimate: ScanEstimate) -> float:
    """Return the fraction of the distinct positions that overlap in one connected group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Frames that repeat a place would be each other's only neighbours.
    width = estimate.probe_width
    cells = np.unique(np.rint(4 * estimate.positions / width), axis=0, return_index=True)[1]
    distances, frames = nearest_positions(estimate.positions[cells])
    own, rank = np.nonzero(distances < _OVERLAP_DISTANCE * width)
    links = coo_array((np.ones(len(own)), (own, frames[own, rank])), shape=(len(cells),) * 2)
    return float(np.bincount(connected_components(links, directed=False)[1]).max() / len(cells))


def tear(estimate: ScanEstimate, given: Array) -> float:
    """Return how far refinement has moved neighbouring positions apart, in widths of the probe.

    Jitter, a few stray frames, and a stretch or a rotation of the whole scan do not count.
    """
    places = np.column_stack([given - given.mean(axis=0), np.ones(len(given))])
    moves = estimate.positions - places @ np.linalg.lstsq(places, estimate.positions)[0]
    gaps = np.linalg.norm(moves[nearest_positions(given)[1]] - moves[:, None], axis=-1)
    return max(float(np.quantile(gaps, 1 - ODD_FRAMES)) - _JITTER, 0) / estimate.probe_width
