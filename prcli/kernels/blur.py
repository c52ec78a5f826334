"""Convolution with a short symmetric filter along one axis.

SciPy's works in double precision, and is many times slower.
"""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined


def filtered(values: Array, axis: int, taps: Array, wrap: bool) -> Array:
    """Convolve along an axis with a symmetric filter, whose weight at a distance k is taps[k].

    The boundary is periodic if `wrap` is set, and otherwise reflecting.
    """
    values, result = np.ascontiguousarray(values), np.empty(values.shape, values.dtype)
    length, inner = values.shape[axis], math.prod(values.shape[axis + 1 :])
    loop, shape = (_across, (-1, length, inner)) if inner > 1 else (_along, (-1, length))
    loop(values.reshape(shape), taps.astype(values.dtype), wrap, result.reshape(shape))
    return result


@inlined
def _folded(place: int, length: int, wrap: bool) -> int:
    """Map an index beyond either end into the array, by wrapping or by reflection."""
    place %= length if wrap else 2 * length
    return place if place < length else 2 * length - 1 - place


@compiled
def _across(values: Array, taps: Array, wrap: bool, result: Array) -> None:
    """Filter along the second of three axes."""
    planes, length, inner = values.shape
    for plane in range(planes):
        for at in range(length):
            row, total = values[plane, at], result[plane, at]
            for i in range(inner):
                total[i] = taps[0] * row[i]
            for k in range(1, taps.size):
                before = values[plane, _folded(at - k, length, wrap)]
                after = values[plane, _folded(at + k, length, wrap)]
                for i in range(inner):
                    total[i] += taps[k] * (before[i] + after[i])


@compiled
def _along(values: Array, taps: Array, wrap: bool, result: Array) -> None:
    """Filter along the last of two axes."""
    rows, length = values.shape
    for at in range(rows):
        row, total = values[at], result[at]
        for i in range(length):
            total[i] = taps[0] * row[i]
        for k in range(1, taps.size):
            middle, after = total[k:], row[2 * k :]
            for i in range(after.size):
                middle[i] += taps[k] * (row[i] + after[i])
            # The k values at each end have a neighbour beyond it.
            for first, stop in ((0, min(k, length)), (max(k, length - k), length)):
                for i in range(first, stop):
                    pair = row[_folded(i - k, length, wrap)] + row[_folded(i + k, length, wrap)]
                    total[i] += taps[k] * pair
