"""The phase retrieval transfer function (PRTF), and the resolution that follows from it."""

import math
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array, squared

_CUTOFF = 1 / math.e  # the PRTF at which the resolution is read off, by convention
_MOST_SHELLS = 64  # of frequency; on a large array, thinner shells would only be noisier


def transfer_function(fields: Sequence[Array], measured: Array) -> tuple[Array, Array]:
    """Return frequencies, in cycles per pixel, and the PRTF of two or more aligned fields there.

    The PRTF is the length of the starts' mean phasor (Chapman et al., 2006), averaged over shells
    of frequency. For n random phasors that length is 1 / sqrt(n) and not zero. To remove this bias,
    its limit for many starts is estimated: the square root of the mean cosine of the phase
    difference between pairs of starts.
    """
    total = np.zeros_like(fields[0])
    for field in fields:
        spectrum = np.fft.fftn(field, norm="ortho")
        total += spectrum / np.maximum(abs(spectrum), 1e-30)
    count = len(fields)
    cosines = (squared(total) - count) / (count * (count - 1))

    shells = min(max(min(measured.shape) // 2, 1), _MOST_SHELLS)
    axes = np.meshgrid(*map(np.fft.fftfreq, measured.shape), indexing="ij", sparse=True)
    shell = np.rint(2 * shells * np.sqrt(sum(axis**2 for axis in axes))).astype(int)
    used = measured & (shell <= shells)
    pixels, sums = np.bincount(shell[used]), np.bincount(shell[used], cosines[used])
    filled = np.flatnonzero(pixels)
    return filled / (2 * shells), np.sqrt(np.clip(sums[filled] / pixels[filled], 0, 1))


def resolution(frequencies: Array, prtf: Array) -> float | None:
    """Return the full period, in pixels, at which the PRTF falls below 1/e for three shells.

    The dark rings of a round object make dips of a shell or two, which do not count. The result is
    None if no frequency above zero is resolved.
    """
    low = np.append(prtf < _CUTOFF, [True, True])
    first = int(np.argmax(np.append(low[:-2] & low[1:-1] & low[2:], True)))
    highest = float(frequencies[first - 1]) if first else 0.0
    return 1 / highest if highest else None
