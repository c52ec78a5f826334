"""Arrays that start on a cache line."""

import math
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape

ALIGNMENT = 64  # bytes: a cache line, and the widest vector


def aligned_zeros(shape: Shape, dtype: Any) -> Array:
    """Return an array of zeros that starts on a cache line, as vector instructions prefer."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return np.ndarray(shape, dtype, memory, start)
