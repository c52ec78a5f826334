"""Compares fields, less what no measurement of their model can tell apart."""

import cmath
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array, aligned, distance, shape_text
from prcli.errors import InputError
from prcli.fourier import registered


def with_fixed_phase(field: Array, real: bool) -> Array:
    """Choose the global phase that makes the field's sum real and positive."""
    total = complex(field.sum(dtype=complex))
    if real:
        return -field if total.real < 0 else field
    return field * cmath.exp(-1j * cmath.phase(total))


def matched(field: Array, truth: Array, ambiguities: Sequence[str] = ()) -> Array:
    """Return the equivalent of a field that is nearest to the truth."""
    if field.shape != truth.shape:
        if field.size != truth.size or min(field.ndim, truth.ndim) > 1:
            raise InputError(
                f"The field is {shape_text(field.shape)}, but the truth is"
                f" {shape_text(truth.shape)}. They must have one shape."
            )
        field = field.reshape(truth.shape)
    if "shift" in ambiguities:  # which never comes without the twin
        return registered(field, truth)
    candidates = [field, field.conj()] if "conjugate" in ambiguities else [field]
    return aligned(min(candidates, key=lambda candidate: distance(candidate, truth)), truth)


def error_of(field: Array, truth: Array, ambiguities: Sequence[str] = ()) -> float:
    return distance(matched(np.asarray(field, complex), truth, ambiguities), truth)
