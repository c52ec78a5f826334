"""The compiled loops of the scan engine. Stacks have one entry for each frame of a chunk.

A *window* is the part of the field under the probe, and `corners` holds each window's first pixel.
`across` is a phase ramp along a window's second axis, and `down` one along its first. Spectra are
transposed, so for them `across` runs along the first axis.
"""

import math

from prcli.arrays import Array
from prcli.kernels.compile import compiled
from prcli.kernels.detector import deviance
from prcli.kernels.pointwise import HALF, ONE, TINY, ZERO, power, scaled

# The columns of the sums that a sweep returns for each frame. BY_* are half the loss's derivatives,
# and that of the exposure is with respect to its logarithm.
MISFIT, LOSS, BY_EXPOSURE, BY_BACKGROUND, BY_ROW, BY_COLUMN, BY_ROW_TILT, BY_COLUMN_TILT = range(8)
BY_POSITION, BY_POINTING, BY_TRAVEL = slice(4, 6), slice(6, 8), slice(8, 10)
SUMS = 10


@compiled
def shift_probe(spectrum: Array, across: Array, down: Array, shifted: Array) -> None:
    """Shift the probe for each frame, by multiplying its spectrum by that frame's phase ramps."""
    for frame in range(len(shifted)):
        ramp = down[frame]
        for i in range(len(spectrum)):
            source, target, factor = spectrum[i], shifted[frame, i], across[frame, i]
            for j in range(source.size):
                target[j] = source[j] * (factor * ramp[j])


@compiled
def light_windows(probes: Array, field: Array, corners: Array, waves: Array) -> None:
    """Write the exit waves: each frame's probe times its window. One probe may serve all."""
    count, rows, columns = waves.shape
    for frame in range(count):
        top, left, own = corners[frame, 0], corners[frame, 1], probes[frame % len(probes)]
        for i in range(rows):
            probe, wave, line = own[i], waves[frame, i], field[top + i, left:]
            for j in range(columns):
                wave[j] = probe[j] * line[j]


@compiled
def tilt_windows(field: Array, corners: Array, across: Array, down: Array, tilted: Array) -> None:
    """Copy each window from the field, multiplied by its frame's phase ramp."""
    count, rows, columns = tilted.shape
    for frame in range(count):
        top, left, ramp = corners[frame, 0], corners[frame, 1], across[frame]
        for i in range(rows):
            line, target, factor = field[top + i, left:], tilted[frame, i], down[frame, i]
            for j in range(columns):
                target[j] = line[j] * (factor * ramp[j])


@compiled
def tilt_back(
    gradients: Array, tilted: Array, across: Array, down: Array, pixels: Array, sums: Array
) -> None:
    """Apply the adjoint of the ramps of `tilt_windows`, and add to the tilts' derivatives.

    `pixels` has the distances from a window's middle: those down it, then those across it.
    """
    count, rows, columns = gradients.shape
    for frame in range(count):
        ramp, places = across[frame], pixels[rows:]
        for i in range(rows):
            line, sent, factor = gradients[frame, i], tilted[frame, i], down[frame, i]
            plain, weighted = pixels.dtype.type(0), pixels.dtype.type(0)
            for j in range(columns):
                turn = line[j].imag * sent[j].real - line[j].real * sent[j].imag
                plain += turn
                weighted += turn * places[j]
                line[j] *= (factor * ramp[j]).conjugate()
            sums[frame, BY_ROW_TILT] += plain * pixels[i]
            sums[frame, BY_COLUMN_TILT] += weighted


@compiled
def split_gradient(
    waves: Array, probes: Array, field: Array, corners: Array, by_window: Array
) -> None:
    """Split the exit waves' gradient into those of the windows and of the probes.

    The windows' is added to `by_window`, and the probes' overwrites `waves`.
    """
    count, rows, columns = waves.shape
    for frame in range(count):
        top, left, own = corners[frame, 0], corners[frame, 1], probes[frame % len(probes)]
        for i in range(rows):
            probe, wave, total = own[i], waves[frame, i], by_window[frame, i]
            line = field[top + i, left:]
            for j in range(columns):
                total[j] += probe[j].conjugate() * wave[j]
            for j in range(columns):
                wave[j] *= line[j].conjugate()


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
def gather_probe(
    gradients: Array, spectrum: Array, across: Array, down: Array, total: Array, radians: Array,
    sums: Array,
) -> None:  # fmt: skip
    """Apply the adjoint of `shift_probe`, adding to `total` and to the positions' derivatives.

    `radians` has the angular frequencies: those of `down`, then those of `across`.
    """
    count, rows, columns = gradients.shape
    for frame in range(count):
        ramp = down[frame]
        for i in range(rows):
            source, own, target = gradients[frame, i], spectrum[i], total[i]
            factor, plain, weighted = across[frame, i], radians.dtype.type(0), radians.dtype.type(0)
            for j in range(columns):
                value = source[j] * (factor * ramp[j]).conjugate()
                target[j] += value
                turn = value.real * own[j].imag - value.imag * own[j].real
                plain += turn
                weighted += turn * radians[j]
            sums[frame, BY_ROW] += weighted
            sums[frame, BY_COLUMN] += plain * radians[columns + i]


@compiled
def propagate(spectra: Array, response: Array, across: Array, down: Array) -> None:
    """Multiply spectra by the near field's transfer function, and undo the probe's shift."""
    count, rows, columns = spectra.shape
    for frame in range(count):
        ramp = down[frame]
        for i in range(rows):
            line, own, factor = spectra[frame, i], response[i], across[frame, i]
            for j in range(columns):
                line[j] *= own[j] * (factor * ramp[j]).conjugate()


@compiled
def propagate_back(
    gradients: Array, spectra: Array, response: Array, across: Array, down: Array, radians: Array,
    sums: Array,
) -> None:  # fmt: skip
    """Apply the adjoint of `propagate`, and add to the positions' derivatives.

    `spectra` is the output of `propagate`.
    """
    count, rows, columns = gradients.shape
    for frame in range(count):
        ramp = down[frame]
        for i in range(rows):
            line, sent, own = gradients[frame, i], spectra[frame, i], response[i]
            factor, plain, weighted = across[frame, i], radians.dtype.type(0), radians.dtype.type(0)
            for j in range(columns):
                turn = line[j].real * sent[j].imag - line[j].imag * sent[j].real
                plain += turn
                weighted += turn * radians[j]
                line[j] *= own[j].conjugate() * (factor * ramp[j])
            sums[frame, BY_ROW] -= weighted
            sums[frame, BY_COLUMN] -= plain * radians[columns + i]


@compiled
def compare(
    powers: Array, data: Array, frames: Array, exposures: Array, levels: Array, sums: Array
) -> None:
    """Add each frame's squared amplitude misfit, and its derivatives, to `sums`.

    The fitted intensities in `powers` are overwritten with the factors that turn each wave into its
    gradient. `levels` holds the background, the intensity of a stored 1, and the least value that
    marks an unmeasured pixel.
    """
    background, unit, unmeasured = levels[0], levels[1], levels[2]
    real = powers.dtype.type
    for frame in range(len(powers)):
        exposure = real(exposures[frame])
        for i in range(powers.shape[1]):
            line, stored = powers[frame, i], data[frames[frame], i]
            misfit, radial, plain = real(0), real(0), real(0)
            for j in range(line.size):
                value, light = real(stored[j]), exposure * line[j]
                modulus = math.sqrt(light + background + TINY)
                measured = ONE if value < unmeasured else ZERO
                excess = measured * (modulus - math.sqrt(value * unit))
                ratio = excess / modulus
                misfit += excess * excess
                radial += ratio * light
                plain += ratio
                line[j] = ratio * exposure
            sums[frame, MISFIT] += misfit
            sums[frame, LOSS] += misfit
            sums[frame, BY_EXPOSURE] += radial
            sums[frame, BY_BACKGROUND] += plain


@compiled
def compare_counts(
    powers: Array, data: Array, frames: Array, exposures: Array, levels: Array, sums: Array
) -> None:
    """Do what `compare` does, with the Poisson likelihood as the loss.

    levels[3] is added to both the counts and their means, to stand for read noise. The loss is
    scaled so that at high counts it equals the amplitudes' misfit.
    """
    background, unit, unmeasured, offset = levels[0], levels[1], levels[2], levels[3]
    real = powers.dtype.type
    for frame in range(len(powers)):
        exposure = real(exposures[frame])
        for i in range(powers.shape[1]):
            line, stored = powers[frame, i], data[frames[frame], i]
            misfit, loss, radial, plain = real(0), real(0), real(0), real(0)
            for j in range(line.size):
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
            sums[frame, MISFIT] += misfit
            sums[frame, LOSS] += loss
            sums[frame, BY_EXPOSURE] += radial
            sums[frame, BY_BACKGROUND] += plain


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
def boost_unseen(gradients: Array, waves: Array, boosts: Array) -> None:
    """Multiply by `boosts` the part of a gradient that keeps the modes' summed intensity.

    At each pixel, that is the part orthogonal to the modes' waves.
    """
    modes, size = waves.shape
    for i in range(size):
        more = boosts[i]
        total, along = TINY * more, ZERO * more
        for mode in range(modes):
            total += power(waves[mode, i])
            along += (waves[mode, i].conjugate() * gradients[mode, i]).real
        share = (more - ONE) * along / total
        for mode in range(modes):
            gradients[mode, i] = scaled(gradients[mode, i], more) - scaled(waves[mode, i], share)
