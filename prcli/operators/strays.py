"""Finds a scan's positions that cannot be right, such as a motor's 9999 for "no reading"."""

import numpy as np

from prcli.arrays import Array

_FAR = 10  # times the width that holds half of the positions
_FEWEST = 4  # positions that make a patch of their own


def stray_positions(positions: Array) -> Array:
    """Mark the positions that lie far from the scan, and form no patch of their own.

    It needs no unit. Along each axis, the positions are cut into groups at gaps that are much wider
    than the scan. A group is a patch if it has a few different values along that axis.
    """
    strays = np.zeros(len(positions), bool)
    if len(positions) <= _FEWEST:
        return strays
    halved = positions / 2  # so that no difference overflows
    ordered, half = np.sort(halved, axis=0), len(positions) // 2
    width = (ordered[half:] - ordered[:-half]).min(axis=0).max()
    for values in halved.T if width else ():
        order = np.argsort(values)
        groups = np.split(order, np.flatnonzero(np.diff(values[order]) / _FAR > width) + 1)
        patches = [each for each in groups if len(each) >= _FEWEST and np.ptp(values[each])]
        kept = np.concatenate(patches or [max(groups, key=len)])
        strays |= ~np.isin(np.arange(len(values)), kept)
    return strays
