"""Recognises data that hold nothing, such as those behind a closed shutter, for any model.

A detector without light records white noise about a constant. Sound data may look like that too, as
those of a faint, finely grained sample do, but then a field explains them better than the constant.
"""

import math

import numpy as np

from prcli.arrays import Array
from prcli.plans.solution import EXACT
from prcli.quality.checks import Check, at_most
from prcli.result import FAILED

_SAMPLE, _MOST = 1 << 16, 1 << 22  # values for a first look, and for a second
_HOT = 1e-3  # the share of the pixels that may be hot
_FLAT = 0.3  # the standard deviation over the mean, which is 1 for speckle
_SIGMAS = 5
# Diagonal steps, which a detector's noisy rows and columns do not correlate.
_STEPS = ((1, 1), (1, 2), (2, 1), (2, 2), (3, 3))
_REASON = (
    "The frames hold no signal, but only a constant and noise. Check that the shutter was open"
    " and the sample in the beam, or collect more light."
)


def signal_check(intensities: Array, residual: float, spare: float) -> Check:
    """`spare` is the share of the measurements that the fit's unknowns leave over."""
    intensities = intensities[:: math.ceil(intensities.size / _MOST)]
    is_empty = (
        _spread_like_noise(_sample(intensities))
        and not _beats_a_constant(intensities, residual, spare)
        and _is_white(intensities)
    )
    return at_most("no_signal", is_empty, 0, _REASON, FAILED)


def _sample(intensities: Array) -> Array:
    """Return evenly spread measurements. An odd stride visits every column."""
    values = intensities.flat[:: (intensities.size // _SAMPLE) | 1]
    return np.asarray(values[np.isfinite(values)], float)


def _without_hot_pixels(values: Array) -> Array:
    """Lower the brightest few values to the next, and scale all so that no square overflows."""
    last = max(len(values) - 1 - math.ceil(_HOT * len(values)), 0)
    values = np.minimum(values, np.partition(values, last)[last])
    return np.asarray(values / (abs(values).max() or 1))


def _spread_like_noise(values: Array) -> bool:
    """Say whether the values vary as read noise or dark counts do, and not as speckle does."""
    chance = _SIGMAS * math.sqrt(2 / max(values.size, 1))  # the play in their variance
    if chance >= 1:  # so few values tell nothing
        return False
    values = _without_hot_pixels(values)
    mean, deviation = values.mean(), values.std()
    if deviation <= _FLAT * abs(mean):  # read noise on a black level
        return True
    if values.min() < 0:  # the same, with the black level subtracted
        return bool(mean < _SIGMAS * deviation / math.sqrt(values.size))
    count = np.diff(np.unique(values)).min()  # Poisson's variance is the mean times one count
    return bool(deviation**2 <= count * mean * (1 + chance))


def _beats_a_constant(intensities: Array, residual: float, spare: float) -> bool:
    """Say whether the fit leaves half the variance that a constant for each frame would."""
    unit = max(float(np.fmax.reduce(intensities, axis=None)), np.finfo(float).tiny)
    energy = scatter = 0.0
    for frame in np.atleast_2d(intensities):
        amplitudes = np.sqrt(frame[np.isfinite(frame)].astype(float).clip(0) / unit)
        energy += float(np.sum(amplitudes**2))
        scatter += amplitudes.size * float(amplitudes.var()) if amplitudes.size else 0
    return max(residual, EXACT) ** 2 * energy < spare * scatter / 2


def _is_white(intensities: Array) -> bool:
    """Say whether no pixel is correlated with those near it, beyond chance."""
    if intensities.ndim == 1:  # a matrix's rows have no neighbours
        return True
    values = intensities.reshape(len(intensities), -1, intensities.shape[-1]).astype(float)
    measured = np.isfinite(values)
    values[measured], values[~measured] = _without_hot_pixels(values[measured]), 0
    for frame, seen in zip(values, measured, strict=True):
        if seen.any():  # each frame has its own black level
            frame[seen] -= frame[seen].max()  # which leaves a constant frame exactly zero
            frame[seen] -= frame[seen].mean()
    chance = np.sum(values**2) / math.sqrt(np.count_nonzero(measured))
    for down, across in _STEPS:
        covariance = np.vdot(values, np.roll(values, (down, across), (1, 2)))
        if abs(covariance) > _SIGMAS * chance:
            return False
    return True
