"""A Gaussian blur whose parameter is differentiable at zero blur, unlike its width."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels.blur import filtered
from prcli.problem.terms.base import Pullback

_WIDEST = 0.97  # the largest weight, which is a standard deviation of four pixels
_SHARPEST = -0.3  # the most negative weight; further down, the kernel's sum nears zero
_TRUNCATION = 3.5  # standard deviations, at which the kernel is cut off
_NARROWEST_SHOWN = 0.3  # pixels; a Gaussian this narrow gives its neighbours under 0.4%


def blurred(frames: Array, weight: float, mode: str) -> tuple[Array, Pullback]:
    """Blur each frame with a Gaussian; also return the function that back-propagates gradients.

    A pixel k away gets the relative weight `weight**(k * k)`, so a negative `weight` sharpens.
    `mode` is "wrap" or "reflect", for the edges.
    """
    weight = min(max(weight, _SHARPEST), _WIDEST)
    reach = max(math.ceil(_TRUNCATION * deviation(abs(weight))), 1)
    powers = np.arange(-reach, reach + 1) ** 2
    taps, rates = weight**powers, powers * weight ** np.maximum(powers - 1, 0)
    taps, rates = taps / taps.sum(), (rates - taps * rates.sum() / taps.sum()) / taps.sum()
    taps, rates, wrap = taps[reach:], rates[reach:], mode == "wrap"
    axes, inputs = range(1, frames.ndim), []
    for axis in axes:
        inputs.append(frames)
        frames = filtered(frames, axis, taps, wrap)

    def pullback(slope: Array) -> tuple[Array, Array]:
        """Back-propagate a gradient through each axis's blur, to the frames and to the weight."""
        total = 0.0
        for axis, given in zip(axes[::-1], inputs[::-1], strict=True):
            total += float(np.vdot(filtered(slope, axis, rates, wrap), given))
            slope = filtered(slope, axis, taps, wrap)
        return slope, np.array([total])

    return frames, pullback


def deviation(weight: float) -> float:
    """Convert a blur's weight to its standard deviation in pixels, with the weight's sign."""
    size = min(abs(weight), _WIDEST)
    return math.copysign(math.sqrt(-0.5 / math.log(size)), weight) if size else 0.0


def weight_of(deviation: float) -> float:
    """Convert a blur's standard deviation in pixels to its weight: the inverse of `deviation`."""
    return math.copysign(math.exp(-0.5 / deviation**2), deviation) if deviation else 0.0


def width_text(weight: float) -> str:
    """Write a blur's standard deviation for the user, or only a bound if it is very narrow.

    A Gaussian far narrower than a pixel reaches no neighbour, so its exact width means nothing.
    """
    width = deviation(weight)
    if abs(width) < _NARROWEST_SHOWN:
        return f"under {_NARROWEST_SHOWN} pixel"
    return f"{width:.2f} pixel"
