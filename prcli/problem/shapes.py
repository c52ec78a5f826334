"""Image operations on arrays of one to three periodic axes: blurs, outlines and mirror images."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape


def blurred(values: Array, blur: float) -> Array:
    """Convolve a real array with a periodic Gaussian whose standard deviation is `blur` pixels."""
    spectrum = np.fft.rfftn(values, norm="ortho")
    spectrum *= gaussian_response(values.shape, blur, values.dtype)[..., : spectrum.shape[-1]]
    return np.fft.irfftn(spectrum, values.shape, range(values.ndim), norm="ortho")


def gaussian_response(shape: Shape, blur: float, dtype: Any) -> Array:
    """Return the DFT of the discrete Gaussian kernel whose standard deviation is `blur` pixels.

    Unlike a Gaussian sampled in frequency, it stays positive in space however narrow it is.
    """
    lines = [np.exp(blur**2 * (np.cos(2 * np.pi * np.fft.fftfreq(n)) - 1)) for n in shape]
    return np.asarray(functools.reduce(np.multiply.outer, [line.astype(dtype) for line in lines]))


def core_of(field: Array) -> Array:
    """Mark the body of an object: where its blurred amplitude is at least 10% of the peak."""
    strength = blurred(abs(field), 1.0)
    return np.asarray(strength >= 0.1 * strength.max())


def shape_of(field: Array) -> Array:
    """Mark an object's shape: where its blurred amplitude is at least half its typical value.

    The typical value is the mean amplitude weighted by itself, to which empty space adds nothing.
    """
    strength = blurred(abs(field), 0.7)
    return np.asarray(strength >= 0.5 * np.average(strength, weights=strength + 1e-30))


def overlap(field: Array, other: Array) -> float:
    """Return the intersection over union of the shapes of two aligned fields."""
    one, two = shape_of(field), shape_of(other)
    return float(np.sum(one & two) / np.sum(one | two))


def filled(support: Array) -> Array:
    """Fill a support's holes: add each pixel that has support on both sides along every axis."""
    enclosed = np.ones_like(support)
    for axis in range(support.ndim):
        for turn in (slice(None), slice(None, None, -1)):
            view = (*(slice(None),) * axis, turn)
            enclosed &= np.logical_or.accumulate(support[view], axis)[view]
    return enclosed


def shrunk(support: Array, factor: float) -> Array:
    """Scale a support by `factor` about the middle of its array, by nearest neighbours."""
    for axis, length in enumerate(support.shape):
        source = np.rint((np.arange(length) - length // 2) / factor).astype(int) + length // 2
        inside = ((source >= 0) & (source < length)).reshape(-1, *(1,) * (support.ndim - axis - 1))
        support = support.take(source, axis, mode="clip") & inside
    return support


def mirrored(pattern: Array, centre: Iterable[float] = ()) -> Array:
    """Return the pattern inverted through zero frequency, which is at `centre` or in the corner.

    Unless the centre is on a whole or half pixel, values are interpolated with a Lanczos kernel, so
    that a NaN spreads by up to three pixels.
    """
    pattern = np.roll(np.flip(pattern), 1, tuple(range(pattern.ndim)))
    for axis, place in enumerate(centre):
        if 2 * place == round(2 * place):
            pattern = np.roll(pattern, round(2 * place), axis)
            continue
        steps = math.floor(2 * place) + np.arange(-2, 4)
        weights = np.sinc(steps - 2 * place) * np.sinc((steps - 2 * place) / 3)
        pairs = zip(steps, (weights / weights.sum()).tolist(), strict=True)
        pattern = np.asarray(sum(weight * np.roll(pattern, step, axis) for step, weight in pairs))
    return pattern


def smooth_part(values: Array) -> float:
    """Return the part of an array's sum of squares that is correlated between adjacent pixels.

    It is the autocorrelation at a lag of one pixel, averaged over the axes. White noise adds
    nothing to it on average.
    """
    products = [np.sum(values * np.roll(values, 1, at), dtype=float) for at in range(values.ndim)]
    return max(float(np.mean(products)), 0.0)
