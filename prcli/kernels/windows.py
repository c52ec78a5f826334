"""A scan's pointwise loops: the comparison with a frame, sums over windows, and steps of descent.

A *window* is the part of the field under the probe, and `corners` holds each window's first pixel.
"""

import math

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.detector import deviance
from prcli.kernels.pointwise import HALF, ONE, TINY, ZERO, power, scaled

# The columns of the sums that a sweep returns for each frame. BY_* are half the loss's derivatives,
# and that of the exposure is with respect to its logarithm.
MISFIT, LOSS, BY_EXPOSURE, BY_BACKGROUND, BY_ROW, BY_COLUMN, BY_ROW_TILT, BY_COLUMN_TILT = range(8)
BY_POSITION, BY_POINTING, BY_TRAVEL = slice(4, 6), slice(6, 8), slice(8, 10)
SUMS = 10


@compiled
def add_windows(windows: Array, corners: Array, total: Array) -> None:
    """Add each window to its place in the field. A stack of one window serves all places."""
    count, rows, columns = windows.shape
    for frame in range(len(corners)):
        top, left = corners[frame, 0], corners[frame, 1]
        for i in range(rows):
            source, line = windows[frame % count, i], total[top + i, left:]
            for j in range(columns):
                line[j] += source[j]


@compiled
def window_sums(values: Array, weights: Array, corners: Array, sums: Array) -> None:
    """Add the weighted sum of real values over each window to `sums`. All share the weights."""
    rows, columns = weights.shape
    for frame in range(len(corners)):
        top, left = corners[frame, 0], corners[frame, 1]
        for i in range(rows):
            weight, line, total = weights[i], values[top + i, left:], values.dtype.type(0)
            for j in range(columns):
                total += weight[j] * line[j]
            sums[frame] += total


@compiled
def compare(powers: Array, data: Array, exposure: float, levels: Array, sums: Array) -> None:
    """Add a frame's squared amplitude misfit, its loss and the loss's derivatives to `sums`.

    The fitted intensities in `powers` are overwritten with the factors that turn each wave into its
    gradient. `levels` holds the background, the intensity of a stored 1, the least value that marks
    an unmeasured pixel, and the offset of Poisson's likelihood, or 0 for least squares.
    """
    for i in range(len(data)):
        if levels[3]:
            misfit, loss, radial, plain = _compare_counts(powers[i], data[i], exposure, levels)
        else:
            misfit, loss, radial, plain = _compare_amplitudes(powers[i], data[i], exposure, levels)
        sums[MISFIT] += misfit
        sums[LOSS] += loss
        sums[BY_EXPOSURE] += radial
        sums[BY_BACKGROUND] += plain


@inlined
def _compare_amplitudes(
    line: Array, stored: Array, exposure: float, levels: Array
) -> tuple[float, float, float, float]:
    """Compare one row of a frame by least squares on its amplitudes, and return its four sums."""
    background, unit, unmeasured, real = levels[0], levels[1], levels[2], line.dtype.type
    misfit, radial, plain = real(0), real(0), real(0)
    for j in range(stored.size):
        value, light = real(stored[j]), exposure * line[j]
        modulus = math.sqrt(light + background + TINY)
        measured = ONE if value < unmeasured else ZERO
        excess = measured * (modulus - math.sqrt(value * unit))
        ratio = excess / modulus
        misfit += excess * excess
        radial += ratio * light
        plain += ratio
        line[j] = ratio * exposure
    return misfit, misfit, radial, plain


@inlined
def _compare_counts(
    line: Array, stored: Array, exposure: float, levels: Array
) -> tuple[float, float, float, float]:
    """Compare one row of a frame by Poisson's likelihood, and return its four sums.

    The offset is added to both the counts and their means, to stand for read noise. The loss is
    scaled so that at high counts it equals the amplitudes' misfit.
    """
    background, unit, unmeasured, offset = levels[0], levels[1], levels[2], levels[3]
    real = line.dtype.type
    misfit, loss, radial, plain = real(0), real(0), real(0), real(0)
    for j in range(stored.size):
        value, light = real(stored[j]), exposure * line[j]
        fitted = light + background
        count = value * unit if value < unmeasured else fitted
        excess = math.sqrt(fitted) - math.sqrt(count)
        ratio = HALF * (fitted - count) / (fitted + offset)
        misfit += excess * excess
        loss += HALF * deviance(count + offset, fitted + offset, fitted - count)
        radial += ratio * light
        plain += ratio
        line[j] = ratio * exposure
    return misfit, loss, radial, plain


@compiled
def descend(field: Array, speed: Array, gradient: Array, light: Array, rates: Array) -> None:
    """Make a gradient step with momentum, preconditioned by the illumination `light`.

    The arrays are flat, and the gradient and the illumination are cleared afterwards. `rates` holds
    the step's length, the momentum, and the floor of the illumination.
    """
    length, momentum, floor = rates[0], rates[1], rates[2]
    for i in range(field.size):
        push = scaled(gradient[i], length / (light[i] + floor))
        speed[i] = scaled(speed[i], momentum) - push
        field[i] += speed[i]
        gradient[i], light[i] = 0, 0


@compiled
def boost_unseen(gradients: Array, waves: Array, boosts: Array, work: Array) -> None:
    """Multiply by `boosts` the part of a gradient that keeps the modes' summed intensity.

    At each pixel, that is the part orthogonal to the modes' waves. `work` is two rows of zeros.
    """
    total, along = work[0], work[1]
    for mode in range(len(waves)):
        gradient, wave = gradients[mode], waves[mode]
        for i in range(wave.size):
            total[i] += power(wave[i])
            along[i] += (wave[i].conjugate() * gradient[i]).real
    for i in range(along.size):
        along[i] *= (boosts[i] - ONE) / (total[i] + TINY * boosts[i])
    for mode in range(len(waves)):
        gradient, wave = gradients[mode], waves[mode]
        for i in range(wave.size):
            gradient[i] = scaled(gradient[i], boosts[i]) - scaled(wave[i], along[i])
