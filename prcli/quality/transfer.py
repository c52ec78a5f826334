"""How well independent starts agree at each spatial frequency, and the resolution that follows."""

import math
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array, squared

_LIMIT = 1 / math.e
_MOST_SHELLS = 64


def transfer_function(fields: Sequence[Array], measured: Array) -> tuple[Array, Array]:
    """Return frequencies, in cycles a pixel, and the PRTF of two or more aligned fields there.

    The PRTF is the length of the starts' mean phasor (Chapman et al., 2006). That of n random
    phasors is 1 / sqrt(n), so it is estimated here by its limit for many starts: the root of the
    mean cosine between pairs.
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
    """Return the period, in pixels, at which the PRTF falls below 1/e and stays there a while.

    The dark rings of a round object make dips of a shell or two, which do not count.
    """
    low = np.append(prtf < _LIMIT, [True, True])
    first = int(np.argmax(np.append(low[:-2] & low[1:-1] & low[2:], True)))
    highest = float(frequencies[first - 1]) if first else 0.0
    return 1 / highest if highest else None
