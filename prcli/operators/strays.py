"""Finds a scan's positions that cannot be right, such as a motor's 9999 for "no reading"."""

import numpy as np

from prcli.arrays import Array

_GAP_FACTOR = 10  # a gap this many times the width of the scan's densest half separates groups
_FEWEST_IN_PATCH = 4  # a separate group with this many positions is a genuine part of the scan


def stray_positions(positions: Array) -> Array:
    """Return a mask of the outliers among scan positions: isolated points far from the rest.

    The test needs no unit. Along each axis, the positions are split into groups at gaps much wider
    than the scan. A group is kept if it has several positions, and they are not all equal.
    """
    strays = np.zeros(len(positions), bool)
    if len(positions) <= _FEWEST_IN_PATCH:
        return strays
    halved = positions / 2  # so that no difference overflows
    ordered, half = np.sort(halved, axis=0), len(positions) // 2
    width = (ordered[half:] - ordered[:-half]).min(axis=0).max()
    for values in halved.T if width else ():
        order = np.argsort(values)
        groups = np.split(order, np.flatnonzero(np.diff(values[order]) / _GAP_FACTOR > width) + 1)
        patches = [
            each for each in groups if len(each) >= _FEWEST_IN_PATCH and np.ptp(values[each])
        ]
        kept = np.concatenate(patches or [max(groups, key=len)])
        strays |= ~np.isin(np.arange(len(values)), kept)
    return strays
