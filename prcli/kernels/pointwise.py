"""Pointwise loops on flat complex arrays."""

from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined


def singles(*values: float) -> list[float]:
    """Return single-precision constants, since a plain 0.5 makes a loop use double precision."""
    return [cast(float, np.float32(value)) for value in values]


ZERO, HALF, ONE, TWO, TINY = singles(0, 0.5, 1, 2, 1e-36)


@inlined
def power(value: complex) -> float:
    """Return abs(value)**2."""
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Multiply by a real factor in two multiplications, where Numba's `*` would take four."""
    return complex(value.real * factor, value.imag * factor)


@compiled
def illuminate(wave: Array, factor: Array, unknown: Array, scale: float) -> None:
    """Set wave = scale * factor * unknown."""
    size = wave.real.dtype.type(scale)
    for i in range(wave.size):
        wave[i] = scaled(factor[i] * unknown[i], size)


@compiled
def collect(wave: Array, factor: Array, total: Array, scale: float) -> None:
    """Add scale * conj(factor) * wave to `total`. This is the adjoint of `illuminate`."""
    size = wave.real.dtype.type(scale)
    for i in range(wave.size):
        total[i] += scaled(factor[i].conjugate() * wave[i], size)


@compiled
def collect_divided(wave: Array, factor: Array, total: Array, scale: float, floor: float) -> None:
    """Add scale * wave / factor to `total`, wherever abs(factor)**2 exceeds the floor."""
    size, least = wave.real.dtype.type(scale), wave.real.dtype.type(floor)
    for i in range(wave.size):
        weight = power(factor[i])
        inverse = size / max(weight, TINY) if weight > least else ZERO
        total[i] += scaled(factor[i].conjugate() * wave[i], inverse)


@compiled
def add_power(values: Array, total: Array) -> None:
    """Add abs(values)**2 to `total`."""
    for i in range(values.size):
        total[i] += power(values[i])


@compiled
def add_multiple(total: Array, values: Array, scale: float) -> None:
    """Add scale * values to `total`."""
    size = total.real.dtype.type(scale)
    for i in range(total.size):
        total[i] += scaled(values[i], size)


@compiled
def real_dot(first: Array, second: Array) -> float:
    """Return the real part of the inner product, summed in double precision."""
    total = 0.0
    for i in range(first.size):
        total += first[i].real * second[i].real + first[i].imag * second[i].imag
    return total


@compiled
def multiply(values: Array, weights: Array) -> None:
    """Multiply complex values by real weights, in place."""
    for i in range(values.size):
        values[i] = scaled(values[i], weights[i])
