"""Loops that each make one pass over one of a scan's measured frames, which they take flat.

A frame is either *raw*, with NaN where it is unmeasured, or *packed*. A packed value times `unit`
is an intensity, and a value of `unmeasured` or more marks a pixel that takes no part.
"""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled


@compiled
def survey_frame(raw: Array, totals: Array, counts: Array, tops: Array) -> tuple[float, int]:
    """Add a frame to each pixel's total, count and highest value, with negative values as 0.

    Return the frame's plain sum, and how many of its positive values are not whole numbers.
    """
    light, fractions = 0.0, 0
    for i in range(raw.size):
        measured = abs(raw[i]) < math.inf
        value = np.float64(raw[i]) if measured else 0.0
        light += value
        value = max(value, 0.0)
        totals[i] += value
        counts[i] += 1.0 if measured else 0.0
        tops[i] = max(tops[i], value)
        fractions += 1 if value != np.rint(value) else 0
    return light, fractions


@compiled
def fit_multiple(raw: Array, reference: Array, squares: Array) -> tuple[int, float]:
    """Fit a frame by a multiple of the reference, and write the squared residuals, or else 0.

    Return the number of measured pixels, and the power that the fit explains.
    """
    count, overlap, power = 0, 0.0, 0.0
    for i in range(raw.size):
        measured = abs(raw[i]) < math.inf
        count += 1 if measured else 0
        overlap += raw[i] * reference[i] if measured else 0.0
        power += reference[i] * reference[i] if measured else 0.0
    scale = overlap / power if overlap else 0.0
    for i in range(raw.size):
        squares[i] = (raw[i] - scale * reference[i]) ** 2 if abs(raw[i]) < math.inf else 0.0
    return count, scale * overlap


@compiled
def split_at_level(values: Array, level: float) -> tuple[float, int]:
    """Return the sum of the values below a level, and the count of the rest, which go first."""
    low_sum, count = 0.0, np.uintp(0)
    for i in range(values.size):
        low_sum += values[i] if values[i] < level else 0.0
    for i in range(values.size):
        values[count] = values[i]
        count += np.uintp(values[i] >= level)
    return low_sum, int(count)


@compiled
def add_moments(packed: Array, unit: float, unmeasured: float, moments: Array) -> float:
    """Add the amplitudes to the powers 0, 1 and 2 to the rows of `moments`. Return the energy."""
    counts, amplitudes, intensities, energy = moments[0], moments[1], moments[2], 0.0
    for i in range(packed.size):
        intensity = packed[i] * unit if packed[i] < unmeasured else 0.0
        counts[i] += 1.0 if packed[i] < unmeasured else 0.0
        amplitudes[i] += math.sqrt(intensity)
        intensities[i] += intensity
        energy += intensity
    return energy


@compiled
def projected_energy(packed: Array, unit: float, unmeasured: float, pattern: Array) -> float:
    """Return the energy of the amplitudes' projection onto a pattern, at the measured pixels."""
    along, power = 0.0, 0.0
    for i in range(packed.size):
        weight = pattern[i] if packed[i] < unmeasured else 0.0
        along += weight * math.sqrt(packed[i] * unit)
        power += weight * weight
    return along * along / (power + 1e-30)


@compiled
def amplitude_excess(
    packed: Array, unit: float, unmeasured: float, fitted: Array, excess: Array
) -> None:
    """Write the measured less the fitted amplitudes into `excess`, with 0 where unmeasured.

    `fitted` holds intensities, which are replaced by their roots.
    """
    real = fitted.dtype.type
    for i in range(packed.size):
        value, fitted[i] = real(packed[i]), math.sqrt(fitted[i])
        difference = math.sqrt(value * real(unit)) - fitted[i]
        excess[i] = difference if value < real(unmeasured) else real(0)
