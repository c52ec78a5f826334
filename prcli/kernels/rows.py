"""Loops that take a matrix one row at a time: the Kaczmarz method, and the greedy phases."""

import math

from prcli.arrays import Array
from prcli.kernels.compile import compiled
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.kernels.pointwise import ZERO, power, scaled


@compiled
def project_on_rows(
    field: Array, rows: Array, order: Array, data: Array, relaxation: float
) -> float:
    """Make a Kaczmarz step towards abs(rows[r] @ field) = data[k], for each r = order[k].

    The field is flat, and is changed in place. Return the sum of the squared misfits, each taken
    before its step.
    """
    misfit = 0.0
    for k in range(order.size):
        if data[k] <= MEASURED_ABOVE:
            continue
        row = rows[order[k]]
        real = imaginary = norm = data.dtype.type(0)
        for i in range(field.size):
            term = row[i] * field[i]
            real, imaginary, norm = real + term.real, imaginary + term.imag, norm + power(row[i])
        modulus = math.sqrt(real * real + imaginary * imaginary)
        lack = max(data[k], ZERO) - modulus
        misfit += lack * lack
        if norm > 0:
            phase = scaled(complex(real, imaginary), 1 / modulus) if modulus > 0 else 1
            step = field.dtype.type(phase * (relaxation * lack / norm))
            for i in range(field.size):
                field[i] += step * row[i].conjugate()
    return misfit


@compiled
def choose_phases(basis: Array, leverages: Array, waves: Array, point: Array, real: bool) -> None:
    """Give each wave in turn the phase that all the others predict for it (greedy phases).

    `basis` has orthonormal columns, and `point` is kept equal to basisᴴ waves (its real part, for a
    real field). A wave's leverage is its weight in its own prediction.
    """
    for i in range(waves.size):
        predicted = -leverages[i] * waves[i]
        for k in range(point.size):
            predicted += basis[i, k] * point[k]
        if abs(predicted) > 0:
            change = abs(waves[i]) / abs(predicted) * predicted - waves[i]
            waves[i] += change
            for k in range(point.size):
                step = basis[i, k].conjugate() * change
                point[k] += complex(step.real, 0.0 if real else step.imag)
