"""The Fourier ring correlation of two fields, and the resolution that it shows."""

import math

import numpy as np

from prcli.arrays import Array, squared
from prcli.fourier import radii, smoothed
from prcli.scan.verdict.alignment import Match

# The signal-to-noise ratio of each half at which the whole holds half a bit of information a pixel.
_HALF_BIT_SNR = 0.2071


def ring_correlation(match: Match) -> Array:
    """Return two fields' Fourier ring correlation, with its half-bit threshold.

    Each row holds a frequency in cycles a pixel, the correlation and the threshold. The fields'
    gradients are compared, and not their values. That changes no ring's correlation, but keeps
    strong, coarse detail from leaking through the window into the rings of fine detail.
    """
    window = smoothed(match.common.astype(float), 2.0).real ** 4 * match.common
    count = max(int(math.sqrt(window.sum()) / 3), 4)
    rings = np.rint(2 * count * radii(window.shape)).astype(int).ravel()

    def by_ring(values: Array) -> Array:
        """Sum a spectrum's values over each ring, leaving out zero frequency."""
        return np.bincount(rings, values.ravel(), count + 1)[1 : count + 1]

    shared, powers = np.zeros(count), np.zeros((2, count))
    for axis in (0, 1):
        slopes = [each - np.roll(each, 1, axis) for each in (match.field, match.reference)]
        spectra = [np.fft.fft2((s - np.average(s, weights=window)) * window) for s in slopes]
        shared += by_ring((spectra[0] * spectra[1].conj()).real)
        powers += [by_ring(squared(each)) for each in spectra]
    independent = np.maximum(by_ring(np.ones(window.shape)) * window.mean(), 1)
    # The correlation that is expected at that ratio (van Heel and Schatz, 2005).
    chance = 1 / np.sqrt(independent)
    signal = _HALF_BIT_SNR + 2 * math.sqrt(_HALF_BIT_SNR) * chance
    threshold = (signal + chance) / (signal + 1)
    correlation = shared / np.sqrt(powers[0] * powers[1] + 1e-60)
    return np.stack([np.arange(1, count + 1) / (2 * count), correlation, threshold], axis=1)


def resolution(rings: Array) -> float | None:
    """Return the half period, in pixels, at which the ring correlation falls below its threshold.

    In the near field the correlation dips at low frequencies and recovers, so the crossing is the
    one that leaves the most rings on their proper sides. Return None if a quarter of the rings are
    still on the wrong side.
    """
    frequencies, margins = rings[:, 0], rings[:, 1] - rings[:, 2]
    tally = np.cumsum(np.sign(margins))
    last = int(np.argmax(tally))
    astray = np.sum(margins[: last + 1] < 0) + np.sum(margins[last + 1 :] > 0)
    if tally[last] <= 0 or 4 * astray >= len(margins):
        return None
    if last == len(margins) - 1:
        return 1.0
    crossing = np.interp(0, -margins[last : last + 2], frequencies[last : last + 2])
    return float(0.5 / crossing)
