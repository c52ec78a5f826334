"""Which frames count as near each other: a position's neighbours, and the size of a patch."""

import numpy as np

from prcli.arrays import Array

NEIGHBOURS = 8  # the scan positions that surround one, as on a square raster
# A trial fit or a refit takes a compact patch of this many frames. At the usual overlap that is a
# few widths of the probe across, which determines the probe, at the same cost for any scan.
PATCH_FRAMES = 60


def nearest_positions(positions: Array, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
    """Return the distances and the indices of the chosen positions' neighbours, nearest first.

    Each position has a row, which includes the position itself.
    """
    from scipy.spatial import KDTree

    ranks = 1 + np.arange(min(NEIGHBOURS + 1, len(positions)))
    distances, frames = KDTree(positions).query(positions[chosen], ranks)
    return distances, frames
