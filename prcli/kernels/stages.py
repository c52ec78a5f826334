"""The stages of an FFT that transforms 8 sequences at once.

The sequences lie side by side in a *panel*, where one vector instruction does the same step for all
of them. The algorithm is Cooley and Tukey's, by decimation in frequency. It leaves the frequencies
in digit-reversed order, which the copy out of the panel undoes.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.butterflies import RADICES, stage
from prcli.kernels.compile import compiled
from prcli.kernels.vectors import WIDTH

# The rows of a table of places. Numba would compile a loop again for each plain integer constant.
FORWARD, INVERSE = cast(list[int], list(np.arange(2)))


class Stages(NamedTuple):
    """The tables of an unnormalised FFT of one length."""

    radices: Array
    twiddles: Array  # a row for each stage
    places: Array  # for each direction, the index in a panel at which each frequency is left


def can_split(length: int) -> bool:
    """Say whether a length is a product of RADICES."""
    return math.prod(_radices(length)) == length


def stages_of(length: int, dtype: Any) -> Stages:
    """Return the tables for a length of 2 or more that is a product of RADICES."""
    radices = _radices(length)
    twiddles, size = np.ones((len(radices), length), dtype), length
    for row, radix in zip(twiddles, radices, strict=True):
        turns = np.outer(np.arange(size // radix), np.arange(radix)) / size
        row[:size] = np.exp(-2j * np.pi * turns).ravel()
        size //= radix
    order = np.arange(length).reshape(radices).T.ravel()
    return Stages(np.array(radices), twiddles, places_of(order))


def places_of(order: Array) -> Array:
    """Return the places for both directions, given the line that holds each frequency.

    The inverse transform is the forward one, read at the negated frequencies.
    """
    return np.array([WIDTH * order, WIDTH * order[-np.arange(len(order))]])


def _radices(length: int) -> list[int]:
    """Return the radices of the stages. Their product is the length, if RADICES can split it."""
    radices: list[int] = []
    for radix in RADICES:
        while length % radix == 0 and (radix, length % 32) != (8, 16):  # 4 × 4 beats 8 × 2
            radices.append(radix)
            length //= radix
    return radices[::-1]  # the last stage needs no twiddle factors, so it gets the largest radix


@compiled
def apply_stages(source: Array, panel: Array, radices: Array, twiddles: Array) -> None:
    """Transform a source into a panel, which may be the same array.

    Each stage splits each block of lines into `radix` blocks.
    """
    blocks, step = 1, twiddles.shape[1]
    for k in range(len(radices)):
        step //= radices[k]
        stage(panel if k else source, panel, blocks, radices[k], step, twiddles[k])
        blocks *= radices[k]
