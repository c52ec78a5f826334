"""The object-side step of HIO, RAAR and error reduction on one pattern.

x is the iterate, and y is its projection onto the measured amplitudes. The wave that comes back
from the detector is x - y.
"""

import math

from prcli.arrays import Array
from prcli.kernels.compile import compiled
from prcli.kernels.pointwise import ONE, ZERO, power, scaled


@compiled
def feed_back(
    wave: Array,
    iterate: Array,
    support: Array,
    weights: tuple[float, float, float],
    real: bool,
    nonnegative: bool,
) -> tuple[float]:
    """Update the iterate: to y where the constraints allow y, and else to keep * x + push * y.

    `weights` holds keep, push and the engine's scale. A nonnegative field that need not be real may
    lie anywhere in the right half of the complex plane. The wave is left ready to send. Return the
    squared norm of the part of y that was not allowed.
    """
    number = wave.real.dtype.type
    keep, push, scale = number(weights[0]), number(weights[1]), number(weights[2])
    least, gap = number(0 if nonnegative else -math.inf), number(0)
    for i in range(wave.size):
        fitted = iterate[i] - scaled(wave[i], scale)
        fed = scaled(iterate[i], keep) + scaled(fitted, push)
        real_free = support[i] & (fitted.real - (fed.real if real else ZERO) >= least)
        imag_free = real_free & (not real)
        value = complex(
            fitted.real if real_free else fed.real, fitted.imag if imag_free else fed.imag
        )
        gap += ZERO if real_free else fitted.real * fitted.real
        gap += ZERO if imag_free else fitted.imag * fitted.imag
        iterate[i] = value
        wave[i] = scaled(value, scale)
    return (gap,)


@compiled
def fitted_moduli(wave: Array, iterate: Array, kept: Array, scale: float) -> None:
    """Copy the wave into `kept`, and replace it with abs(y), scaled ready to send."""
    size = wave.real.dtype.type(scale)
    for i in range(wave.size):
        kept[i] = wave[i]
        wave[i] = size * math.sqrt(power(iterate[i] - scaled(wave[i], size)))


@compiled
def add_inside(total: Array, iterate: Array, support: Array) -> None:
    """Add the iterate to `total` inside the support."""
    for i in range(total.size):
        total[i] += scaled(iterate[i], ONE if support[i] else ZERO)
