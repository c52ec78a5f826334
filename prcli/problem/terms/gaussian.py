"""A Gaussian blur of each frame, by a parameter that passes smoothly through no blur at all."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.problem.terms.base import Pullback

_WIDEST = 0.97  # a deviation of four pixels


def blurred(frames: Array, weight: float, mode: str) -> tuple[Array, Pullback]:
    """Give a pixel k away the weight `weight**(k * k)`. A negative one sharpens."""
    weight = min(max(weight, -0.3), _WIDEST)
    reach = max(math.ceil(3.5 * deviation(abs(weight))), 1)
    powers = np.arange(-reach, reach + 1) ** 2
    taps, rates = weight**powers, powers * weight ** np.maximum(powers - 1, 0)
    taps, rates = taps / taps.sum(), (rates - taps * rates.sum() / taps.sum()) / taps.sum()
    taps, rates = taps[reach:].tolist(), rates[reach:].tolist()
    axes, inputs = range(1, frames.ndim), []
    for axis in axes:
        inputs.append(frames)
        frames = inputs[-1] * taps[0]
        for tap, pair in zip(taps[1:], _neighbours(inputs[-1], axis, reach, mode), strict=True):
            frames += np.multiply(pair, tap, out=pair)

    def pullback(slope: Array) -> tuple[Array, Array]:
        total = 0.0
        for axis, given in zip(axes[::-1], inputs[::-1], strict=True):
            total += rates[0] * float(np.vdot(slope, given))
            slope, pairs = slope * taps[0], _neighbours(slope, axis, reach, mode)
            for tap, rate, pair in zip(taps[1:], rates[1:], pairs, strict=True):
                total += rate * float(np.vdot(pair, given))
                slope += np.multiply(pair, tap, out=pair)
        return slope, np.array([total])

    return frames, pullback


def _neighbours(values: Array, axis: int, reach: int, mode: str) -> Iterator[Array]:
    """Yield the sum of each value's two neighbours along an axis, 1 to `reach` pixels away.

    For so few taps this is several times as fast as SciPy's filters, which work in doubles.
    """
    widths: Any = [(reach, reach) if at == axis else (0, 0) for at in range(values.ndim)]
    padded = np.pad(values, widths, "wrap" if mode == "wrap" else "symmetric")
    length, pair = values.shape[axis], np.empty_like(values)
    for step in range(1, reach + 1):
        before, after = (
            padded[(*[slice(None)] * axis, slice(first, first + length))]
            for first in (reach - step, reach + step)
        )
        yield np.add(before, after, out=pair)


def deviation(weight: float) -> float:
    """Return the standard deviation in pixels, with the weight's sign."""
    size = min(abs(weight), _WIDEST)
    return math.copysign(math.sqrt(-0.5 / math.log(size)), weight) if size else 0.0


def weight_of(deviation: float) -> float:
    return math.copysign(math.exp(-0.5 / deviation**2), deviation) if deviation else 0.0


def width_text(weight: float) -> str:
    """A Gaussian far narrower than a pixel reaches no neighbour, so its width means nothing."""
    width = deviation(weight)
    return "under 0.3 pixel" if abs(width) < 0.3 else f"{width:.2f} pixel"
