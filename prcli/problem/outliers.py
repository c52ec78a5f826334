"""Finds hot pixels and cosmic hits: measurements that lie far above what a fit predicts."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.problem.problem import Problem

ROUNDING = 1e-4  # of the mean amplitude
_DEVIATIONS = 6.0
_MOST_HOT = 0.02  # more than this share is a wrong model, not a few bad pixels
_BINS, _SAMPLE = 12, 1 << 16
_MEDIAN_IN_DEVIATIONS, _TAIL_IN_DEVIATIONS = 0.674, 2.17  # of a normal law


class OutlierTest:
    """Judges a pixel's excess over the fit against that of its peers, and of its neighbours.

    Peers are the pixels of about the same fitted brightness. Neighbours guard the bright parts of
    a pattern, where a model that is slightly off leaves large but smooth misfits.
    """

    def __init__(self, measured: Array, fitted: Array, typical: float, photon: float | None):
        """Take a sample of measured and fitted amplitudes, and their root mean square."""
        misfits = abs(measured - fitted)
        bins = np.array_split(np.argsort(fitted), min(max(len(fitted) // 200, 1), _BINS))
        self._levels = np.array([np.median(fitted[members]) for members in bins])
        medians = np.array([np.median(misfits[members]) for members in bins])
        # Clipped or sparse counts have a small median and a long tail, so the tail sets a floor.
        floor = np.quantile(misfits, 0.97) / _TAIL_IN_DEVIATIONS
        least = max(math.sqrt(photon or 0) / 2, ROUNDING * typical)
        self._deviations = np.maximum(np.maximum(medians / _MEDIAN_IN_DEVIATIONS, floor), least)

    def places(self, excess: Array, fitted: Array, row: int) -> Array:
        """Return where the outliers are in flat amplitudes, whose rows are `row` long.

        `excess` is the measured less the fitted amplitude, and zero where there is none.
        """
        at = np.flatnonzero(excess > _DEVIATIONS * self._deviations.min())
        at = at[excess[at] > _DEVIATIONS * np.interp(fitted[at], self._levels, self._deviations)]
        directions = [1, row - 1, row, row + 1] if row else [1]  # a cosmic track fills only one
        offsets = np.outer(directions, [-5, -4, -3, -2, 2, 3, 4, 5]).ravel()
        around = (at[:, None] + offsets) % len(excess)
        return np.asarray(at[excess[at] > _DEVIATIONS * np.median(abs(excess[around]), axis=1)])


def are_few(outliers: int, measurements: int) -> bool:
    """Say whether so many outliers may be the detector's doing."""
    return outliers <= max(_MOST_HOT * measurements, 2)


def hot_pixels(problem: Problem, moduli: Array, photon: float | None) -> Array:
    """Mark the outliers of a problem's data, given the fitted amplitudes."""
    stride = (moduli.size // _SAMPLE) | 1
    data, fitted = problem.data.ravel()[::stride], moduli.ravel()[::stride]
    kept, typical = data > MEASURED_ABOVE, math.sqrt(problem.energy / problem.count)
    test = OutlierTest(np.maximum(data[kept], 0), fitted[kept], typical, photon)

    # The operator may arrange a frame either way round.
    strides = sorted(problem.operator.natural(moduli[:1]).strides[1:])
    row = strides[1] // strides[0] if len(strides) > 1 else 0
    hot = np.zeros(moduli.shape, bool)
    for data, fitted, marks in zip(problem.data, moduli, hot, strict=True):
        excess = np.where(data > MEASURED_ABOVE, np.maximum(data, 0) - fitted, 0)
        marks[test.places(excess, fitted, row)] = True
    return hot if are_few(int(hot.sum()), problem.count) else np.zeros_like(hot)
