"""Finds hot pixels and cosmic hits: measurements that lie far above what a fit predicts."""

import math
from statistics import NormalDist

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.problem.problem import Problem
from prcli.problem.resampling import even_sample

ROUNDING = 1e-4  # a misfit below this fraction of the typical amplitude is only rounding
_DEVIATIONS = 6.0  # standard deviations by which an outlier exceeds the fit
MOST_HOT = 0.02  # a larger fraction of outliers shows a wrong model, not a few bad pixels
_MOST_BINS = 12  # of brightness, in each of which the misfit's standard deviation is estimated
_TAIL = 0.97  # the quantile that measures the misfits' tail, and that hot pixels do not yet reach


class OutlierTest:
    """Finds pixels whose measured amplitude exceeds the fit by many standard deviations.

    The excess must be large compared both with the misfits of pixels of like brightness, and with
    those of the pixel's neighbours. The second test spares the bright parts of a pattern, where a
    model that is slightly wrong leaves large but smooth misfits.
    """

    def __init__(self, measured: Array, fitted: Array, typical: float, photon: float | None):
        """Estimate the misfit's standard deviation at each brightness, from sampled amplitudes.

        `typical` is the amplitudes' root mean square, and `photon` the intensity of one photon.
        """
        misfits = abs(measured - fitted)
        bins = np.array_split(np.argsort(fitted), min(max(len(fitted) // 200, 1), _MOST_BINS))
        self._levels = np.array([np.median(fitted[members]) for members in bins])
        deviations = [robust_deviation(misfits[members], 0.5) for members in bins]
        # Clipped or sparse counts have a small median and a long tail, so the tail sets a floor.
        floor = robust_deviation(misfits, _TAIL)
        least = max(math.sqrt(photon or 0) / 2, ROUNDING * typical)
        self._deviations = np.maximum(deviations, max(floor, least))

    def places(self, excess: Array, fitted: Array, row: int) -> Array:
        """Return the indices of the outliers in a flattened frame whose rows are `row` long.

        `excess` is the measured less the fitted amplitude, and zero at unmeasured pixels.
        """
        at = np.flatnonzero(excess > _DEVIATIONS * self._deviations.min())
        if not len(at):
            return at
        at = at[excess[at] > _DEVIATIONS * np.interp(fitted[at], self._levels, self._deviations)]
        directions = [1, row - 1, row, row + 1] if row else [1]  # a cosmic track fills only one
        offsets = np.outer(directions, [-5, -4, -3, -2, 2, 3, 4, 5]).ravel()
        around = (at[:, None] + offsets) % len(excess)
        return np.asarray(at[excess[at] > _DEVIATIONS * np.median(abs(excess[around]), axis=1)])


def robust_deviation(misfits: Array, quantile: float) -> float:
    """Estimate a normal distribution's standard deviation from a quantile of absolute values."""
    return float(np.quantile(misfits, quantile)) / NormalDist().inv_cdf((1 + quantile) / 2)


def are_few(outliers: int, measurements: int) -> bool:
    """Say whether the outliers are few enough to be bad pixels, and not a wrong model."""
    return outliers <= max(MOST_HOT * measurements, 2)


def hot_pixels(problem: Problem, moduli: Array, photon: float | None) -> Array:
    """Mark the hot pixels in a problem's data, given the fitted amplitudes; none if too many."""
    data, fitted = even_sample(problem.data), even_sample(moduli)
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
