"""Pointwise loops at the detector: misfits, gradients of the losses, and posterior means.

In the formulas, w is the wave, I the measured intensity and a the measured amplitude. The data are
signed roots, sign(I) * sqrt(abs(I)), so that small negative intensities survive for the likelihoods
that can use them. UNMEASURED marks a pixel that takes no part in the fit.

Each `*_gradient` overwrites the wave with the derivative of its loss with respect to the conjugate
wave. It returns the squared amplitude misfit, the loss, and half the loss's derivative with respect
to log(abs(w)).
"""

import math
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.pointwise import HALF, ONE, TINY, TWO, ZERO, power, scaled, singles

UNMEASURED, MEASURED_ABOVE = singles(-1e18, -1e17)
_ROOT_TINY, _LOG_TWO = singles(1e-18, math.log(2))
_FRACTION_BITS, _BIAS = 23, 127  # of a single-precision float, and the bias of its exponent
_A3, _A5, _A7, _A9, _A11, _A13 = singles(*(1 / n for n in range(3, 15, 2)))


@compiled
def signed_roots(data: Array, scale: float) -> None:
    """Replace intensities, which are NaN where unmeasured, by `scale` times their signed roots."""
    size = data.dtype.type(scale)
    for i in range(data.size):
        root = math.copysign(math.sqrt(abs(data[i])), data[i]) * size
        data[i] = root if abs(data[i]) < math.inf else UNMEASURED


@compiled
def count_and_energy(data: Array) -> tuple[float, float]:
    """Count the measured pixels, and sum their squared amplitudes."""
    count, energy = 0.0, 0.0
    for i in range(data.size):
        count += 1.0 if data[i] > MEASURED_ABOVE else 0.0
        energy += max(data[i], ZERO) * max(data[i], ZERO)
    return count, energy


@compiled
def amplitude_misfit(wave: Array, data: Array) -> tuple[float, float]:
    """Return the sums of (abs(w) - a)**2 and (abs(w) - a) * abs(w), leaving the wave unchanged."""
    misfit = radial = data.dtype.type(0)
    for i in range(wave.size):
        modulus = math.sqrt(power(wave[i]))
        excess = modulus - max(data[i], ZERO) if data[i] > MEASURED_ABOVE else ZERO
        misfit += excess * excess
        radial += excess * modulus
    return misfit, radial


@compiled
def store_moduli(wave: Array, moduli: Array) -> None:
    """Write abs(wave) into `moduli`."""
    for i in range(wave.size):
        moduli[i] = math.sqrt(power(wave[i]))


@compiled
def amplitude_gradient(wave: Array, data: Array) -> tuple[float, float, float]:
    """Replace the wave by the gradient of the amplitude loss, (abs(w) - a)**2.

    That is the wave minus its projection onto the measured amplitudes.
    """
    misfit = radial = data.dtype.type(0)
    for i in range(wave.size):
        value = wave[i] if power(wave[i]) > TINY else wave.dtype.type(_ROOT_TINY)  # phase 0
        modulus = math.sqrt(power(value))
        excess = modulus - max(data[i], ZERO) if data[i] > MEASURED_ABOVE else ZERO
        wave[i] = scaled(value, excess / modulus)
        misfit += excess * excess
        radial += excess * modulus
    return misfit, misfit, radial


@compiled
def intensity_gradient(wave: Array, data: Array) -> tuple[float, float, float]:
    """Replace the wave by the gradient of (abs(w)**2 - I)**2 / 2, the loss for Gaussian noise."""
    misfit = loss = radial = data.dtype.type(0)
    for i in range(wave.size):
        fitted, measured = power(wave[i]), data[i] > MEASURED_ABOVE
        excess = fitted - data[i] * abs(data[i]) if measured else ZERO
        gap = math.sqrt(fitted) - max(data[i], ZERO) if measured else ZERO
        wave[i] = scaled(wave[i], excess)
        misfit += gap * gap
        loss += HALF * excess * excess
        radial += excess * fitted
    return misfit, loss, radial


@inlined
def _atanh_tail(ratio: float) -> float:
    """Return atanh(ratio) - ratio by its Taylor series, for a ratio up to about a quarter."""
    s = ratio * ratio
    return ratio * s * (_A3 + s * (_A5 + s * (_A7 + s * (_A9 + s * (_A11 + s * _A13)))))


@inlined
def deviance(count: float, mean: float, excess: float) -> float:
    """Return half the Poisson deviance, mean - count + count * log(count / mean).

    `excess` is mean - count, which avoids cancellation where the two are close. A call to log would
    keep the loop from vectorising. So the count is scaled by a power of two to near the mean, and
    the logarithm of what remains of their ratio is a series.
    """
    halvings, factor = _octaves_between(count, mean)
    scaled_count = count * factor
    ratio = (scaled_count - mean if halvings else -excess) / (scaled_count + mean)
    tail = TWO * count * _atanh_tail(ratio)
    far = excess + count * (halvings * _LOG_TWO + TWO * ratio)
    total: float = tail + (far if halvings else -excess * ratio)
    return total


@inlined
def _octaves_between(first: float, second: float) -> tuple[Any, Any]:
    """Return a whole number n within 0.6 of log2(first / second), and 2**-n, in single precision.

    The bits of a positive float, read as an integer, are nearly linear in its logarithm.
    """
    apart = np.int32(np.float32(first).view(np.int32) - np.float32(second).view(np.int32))
    nearest = np.int32(np.int32(apart + (1 << _FRACTION_BITS - 1)) >> _FRACTION_BITS)
    octaves = min(max(nearest, np.int32(1 - _BIAS)), np.int32(_BIAS - 1))
    factor = np.int32((_BIAS - octaves) << _FRACTION_BITS).view(np.float32)
    return np.float32(octaves), factor


@compiled
def poisson_gradient(wave: Array, data: Array, offset: float) -> tuple[float, float, float]:
    """Replace the wave by the gradient of the Poisson loss.

    The loss is `deviance`, for a count of I + offset and a mean of abs(w)**2 + offset. The offset
    stands for read noise.
    """
    shift = data.dtype.type(offset)
    misfit = loss = radial = data.dtype.type(0)
    for i in range(wave.size):
        fitted, measured = power(wave[i]), data[i] > MEASURED_ABOVE
        intensity = max(data[i] * abs(data[i]), -shift) if measured else fitted
        slope = (fitted - intensity) / (fitted + shift)
        gap = math.sqrt(fitted) - max(data[i], ZERO) if measured else ZERO
        wave[i] = scaled(wave[i], slope)
        misfit += gap * gap
        loss += deviance(intensity + shift, fitted + shift, fitted - intensity)
        radial += slope * fitted
    return misfit, loss, radial


@inlined
def bessel_gap(kappa: float) -> float:
    """Return 1 - I1(kappa) / I0(kappa), where I0 and I1 are modified Bessel functions.

    It uses a rational fit in t = 1 / (1 + kappa), which is exact at both ends.
    """
    t = ONE / (ONE + kappa)
    above = HALF + t * (_P1 + t * (_P2 + t * (_P3 + t * (_P4 + t * (_P5 + t * _P6)))))
    below = ONE + t * (_Q1 + t * (_Q2 + t * (_Q3 + t * (_Q4 + t * (_Q5 + t * _Q6)))))
    return t * above / below


_P1, _P2, _P3, _P4, _P5, _P6 = singles(
    -3.34748177, 14.59738046, -22.79431257, 27.50121465, 75.41723467, 22.63421207
)
_Q1, _Q2, _Q3, _Q4, _Q5, _Q6 = singles(
    -7.9466247, 37.5052455, -84.6380516, 146.0459785, -104.9919284, 127.5336283
)


@compiled
def posterior_shift(wave: Array, data: Array, cavity: float, noise: float) -> tuple[float, float]:
    """Replace a predicted wave by its posterior mean, given the amplitude, minus the prediction.

    The prediction has precision `cavity` and the amplitude has variance `noise`, so the unknown
    phase follows a von Mises distribution. Return the squared misfit, and the posterior variance
    summed over the measured pixels.
    """
    spread = 1 / cavity + 2 * noise
    trust, sharpness = data.dtype.type(1 / (cavity * spread)), data.dtype.type(2 / spread)
    radial_doubt = data.dtype.type(2 * noise / (cavity * spread))
    misfit = doubt = data.dtype.type(0)
    for i in range(wave.size):
        measured, amplitude = data[i] > MEASURED_ABOVE, max(data[i], ZERO)
        modulus = math.sqrt(power(wave[i]) + TINY)
        gap = bessel_gap(sharpness * modulus * amplitude)
        lack = amplitude - modulus if measured else ZERO
        wave[i] = scaled(wave[i], trust * (lack - amplitude * gap) / modulus)
        misfit += lack * lack
        pull = trust * amplitude
        doubt += pull * pull * gap * (TWO - gap) + (radial_doubt if measured else ZERO)
    return misfit, doubt


@compiled
def real_posterior_shift(
    wave: Array, data: Array, cavity: float, noise: float
) -> tuple[float, float]:
    """Do what `posterior_shift` does for a real wave, of which only the sign is unknown."""
    spread = 1 / cavity + noise
    trust = 1 / (cavity * spread)
    misfit = doubt = 0.0
    for i in range(wave.size):
        value, amplitude = wave[i].real, max(data[i], ZERO)
        wave[i] = 0
        if data[i] > MEASURED_ABOVE:
            odds = math.exp(-2 * abs(value) * amplitude / spread)
            gap = 2 * odds / (1 + odds)  # 1 - tanh
            lack = amplitude - abs(value)
            wave[i] = trust * (lack - amplitude * gap) * (1 if value >= 0 else -1)
            misfit += lack * lack
            doubt += (trust * amplitude) ** 2 * gap * (2 - gap) + trust * noise
    return misfit, doubt


@compiled
def weigh(wave: Array, weights: Array) -> tuple[float]:
    """Multiply the wave by real weights, and return the weighted sum of its intensities."""
    total = weights.dtype.type(0)
    for i in range(wave.size):
        total += weights[i] * power(wave[i])
        wave[i] = scaled(wave[i], weights[i])
    return (total,)


@compiled
def store_intensities(wave: Array, intensities: Array) -> None:
    """Write abs(wave)**2 into `intensities`."""
    for i in range(wave.size):
        intensities[i] = power(wave[i])


@compiled
def floored_roots(intensities: Array, moduli: Array, floor: float) -> None:
    """Write sqrt(max(intensities, floor)) into `moduli`."""
    least = intensities.dtype.type(floor)
    for i in range(intensities.size):
        moduli[i] = math.sqrt(max(intensities[i], least))


@compiled
def slope_by_intensity(slopes: Array, intensities: Array, result: Array, floor: float) -> None:
    """Apply the chain rule through `floored_roots`, from the moduli back to the intensities.

    The gradient is 0 where an intensity is at or below the floor.
    """
    least = intensities.dtype.type(floor)
    for i in range(intensities.size):
        root = math.sqrt(max(intensities[i], least))
        result[i] = HALF * slopes[i].real / root if intensities[i] > least else ZERO


@compiled
def slope_by_wave(waves: Array, by_intensities: Array, result: Array) -> None:
    """Apply the chain rule through abs(waves)**2, from the intensities back to the waves."""
    for i in range(waves.size):
        result[i] = scaled(waves[i], TWO * by_intensities[i])
