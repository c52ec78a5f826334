"""Recognises frames that hold no signal, such as those behind a closed shutter, for any model.

A detector without light records white noise about a constant. Good data may look like that too, as
those of a faint, finely grained sample do, but then a field explains them better than the constant.
"""

import math

import numpy as np

from prcli.arrays import Array
from prcli.plans.solution import EXACT
from prcli.problem.resampling import even_sample
from prcli.quality.checks import Check, at_most
from prcli.result import FAILED

_MOST_VALUES = 1 << 22  # frames are skipped to keep a large stack's test within this many values
_CLIPPED = 1e-3  # the fraction of the brightest pixels that is clipped, since they may be hot
_FLAT_CONTRAST = 0.3  # the largest standard deviation over mean of a flat frame; speckle has 1
_SIGMAS = 5  # standard deviations beyond which a statistic is not put down to chance
# The lags of the autocorrelation are diagonal, since a detector's noise may correlate along a row.
_LAGS = ((1, 1), (1, 2), (2, 1), (2, 2))
_REASON = (
    "The frames hold no signal, but only a constant and noise. Check that the shutter was open"
    " and the sample in the beam, or collect more light."
)


def signal_check(intensities: Array, residual: float, spare: float) -> Check:
    """Return the check that fails if the frames hold only a constant and white noise.

    `residual` is that of the fit, and `spare` is 1 - unknowns / measurements.
    """
    intensities = intensities[:: math.ceil(intensities.size / _MOST_VALUES)]
    is_empty = (
        _spread_like_noise(_sample(intensities))
        and not _beats_a_constant(intensities, residual, spare)
        and _is_white(intensities)
    )
    return at_most("no_signal", is_empty, 0, _REASON, FAILED)


def _sample(intensities: Array) -> Array:
    """Return an evenly spread sample of the measured values."""
    values = even_sample(intensities)
    return np.asarray(values[np.isfinite(values)], float)


def _clipped_and_scaled(values: Array) -> Array:
    """Clip the brightest few values, which may be hot pixels, and scale the largest to 1."""
    last = max(len(values) - 1 - math.ceil(_CLIPPED * len(values)), 0)
    values = np.minimum(values, np.partition(values, last)[last])
    return np.asarray(values / (abs(values).max() or 1))


def _spread_like_noise(values: Array) -> bool:
    """Say whether the values' histogram is that of read noise or dark counts, not of speckle."""
    chance = _SIGMAS * math.sqrt(2 / max(values.size, 1))  # the variance's relative uncertainty
    if chance >= 1:  # so few values tell nothing
        return False
    values = _clipped_and_scaled(values)
    mean, deviation = values.mean(), values.std()
    if deviation <= _FLAT_CONTRAST * abs(mean):  # read noise on a black level
        return True
    if values.min() < 0:  # the same, with the black level subtracted
        return bool(mean < _SIGMAS * deviation / math.sqrt(values.size))
    count = np.diff(np.unique(values)).min()  # Poisson's variance is the mean times one count
    return bool(deviation**2 <= count * mean * (1 + chance))


def _beats_a_constant(intensities: Array, residual: float, spare: float) -> bool:
    """Say whether the fit leaves under half of the variance that each frame's mean would leave."""
    unit = max(float(np.fmax.reduce(intensities, axis=None)), np.finfo(float).tiny)
    energy = scatter = 0.0
    for frame in np.atleast_2d(intensities):
        amplitudes = np.sqrt(frame[np.isfinite(frame)].astype(float).clip(0) / unit)
        energy += float(np.sum(amplitudes**2))
        scatter += amplitudes.size * float(amplitudes.var()) if amplitudes.size else 0
    return max(residual, EXACT) ** 2 * energy < spare * scatter / 2


def _is_white(intensities: Array) -> bool:
    """Say whether the frames' autocorrelation at small lags is zero, to within chance."""
    if intensities.ndim == 1:  # a matrix's rows have no neighbours
        return True
    values = intensities.reshape(len(intensities), -1, intensities.shape[-1]).astype(float)
    measured = np.isfinite(values)
    values[measured], values[~measured] = _clipped_and_scaled(values[measured]), 0
    for frame, seen in zip(values, measured, strict=True):
        if seen.any():  # each frame has its own black level
            frame[seen] -= frame[seen].max()  # which leaves a constant frame exactly zero
            frame[seen] -= frame[seen].mean()
    chance = np.sum(values**2) / math.sqrt(np.count_nonzero(measured))
    for down, across in _LAGS:
        covariance = np.vdot(values, np.roll(values, (down, across), (1, 2)))
        if abs(covariance) > _SIGMAS * chance:
            return False
    return True
