"""Type aliases and small array functions, shared by every layer."""

import cmath
import math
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


def aligned(field: Array, reference: Array) -> Array:
    """Give a field the global phase that brings it nearest to a reference."""
    return field * cmath.exp(1j * cmath.phase(np.vdot(field, reference)))


def distance(field: Array, reference: Array) -> float:
    """Return norm(field - reference) / norm(reference), after removing the global phase offset."""
    field, reference = np.asarray(field, complex), np.asarray(reference, complex)
    size = float(np.linalg.norm(reference))
    return float(np.linalg.norm(aligned(field, reference) - reference)) / size if size else math.inf


def participation(weights: Array) -> float:
    """Return the participation ratio mean(w)² / mean(w²), which measures how even weights are.

    It is 1 for equal weights, and k / n if k of n are equal and the rest are zero.
    """
    weights = np.asarray(weights, float)
    return float(weights.mean() ** 2 / max(np.mean(weights**2), 1e-300))
