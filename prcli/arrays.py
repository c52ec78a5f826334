"""Names for arrays and shapes, shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


def shape_text(shape: Shape) -> str:
    """Write a shape as messages show it: 4x128x128."""
    return "x".join(map(str, shape)) or "a single value"


def real_type(dtype: Any) -> np.dtype[Any]:
    """Return the floating type with the precision of a real or complex type."""
    return np.dtype(np.finfo(dtype).dtype)


def squared(values: Array) -> Array:
    """Return abs(values)**2 without taking a root."""
    result: Array = values.real**2
    if np.iscomplexobj(values):
        result += values.imag**2
    return result
