"""Pointwise loops on flat complex arrays."""

from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined


def singles(*values: float) -> list[float]:
    """Make constants. A plain 0.5 would make a single-precision loop work in double precision."""
    return [cast(float, np.float32(value)) for value in values]


ZERO, HALF, ONE, TWO, TINY = singles(0, 0.5, 1, 2, 1e-36)


@inlined
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Numba would make the real factor complex, and multiply four times."""
    return complex(value.real * factor, value.imag * factor)


@compiled
def illuminate(wave: Array, factor: Array, unknown: Array, scale: float) -> None:
    """wave = scale * factor * unknown"""
    size = wave.real.dtype.type(scale)
    for i in range(wave.size):
        wave[i] = scaled(factor[i] * unknown[i], size)


@compiled
def collect(wave: Array, factor: Array, total: Array, scale: float) -> None:
    """total += scale * conj(factor) * wave"""
    size = wave.real.dtype.type(scale)
    for i in range(wave.size):
        total[i] += scaled(factor[i].conjugate() * wave[i], size)


@compiled
def collect_divided(wave: Array, factor: Array, total: Array, scale: float, floor: float) -> None:
    """total += scale * wave / factor, where the factor's power exceeds the floor"""
    size, least = wave.real.dtype.type(scale), wave.real.dtype.type(floor)
    for i in range(wave.size):
        weight = power(factor[i])
        inverse = size / max(weight, TINY) if weight > least else ZERO
        total[i] += scaled(factor[i].conjugate() * wave[i], inverse)


@compiled
def add_power(values: Array, total: Array) -> None:
    """total += abs(values)**2"""
    for i in range(values.size):
        total[i] += power(values[i])


@compiled
def add_multiple(total: Array, values: Array, scale: float) -> None:
    """total += scale * values"""
    size = total.real.dtype.type(scale)
    for i in range(total.size):
        total[i] += scaled(values[i], size)


@compiled
def real_dot(first: Array, second: Array) -> float:
    """Re(conj(first) . second), summed in double precision"""
    total = 0.0
    for i in range(first.size):
        total += first[i].real * second[i].real + first[i].imag * second[i].imag
    return total


@compiled
def multiply(values: Array, weights: Array) -> None:
    """values *= weights, which are real"""
    for i in range(values.size):
        values[i] = scaled(values[i], weights[i])
