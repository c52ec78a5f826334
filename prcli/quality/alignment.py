"""Compares two fields after removing the ambiguities that no measurement can resolve."""

import cmath
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array, aligned, distance, shape_text
from prcli.errors import InputError
from prcli.fourier import registered


def with_fixed_phase(field: Array, real: bool) -> Array:
    """Return the field with the global phase that makes its sum real and positive."""
    total = complex(field.sum(dtype=complex))
    if real:
        return -field if total.real < 0 else field
    return field * cmath.exp(-1j * cmath.phase(total))


def matched(field: Array, truth: Array, ambiguities: Sequence[str] = ()) -> Array:
    """Return the field aligned to the truth in global phase and in the named `ambiguities`.

    With "conjugate" the complex conjugate is tried too, and with "shift" all translations of the
    field and of its twin image.
    """
    if field.shape != truth.shape:
        if field.size != truth.size or min(field.ndim, truth.ndim) > 1:
            raise InputError(
                f"The field is {shape_text(field.shape)}, but the truth is"
                f" {shape_text(truth.shape)}. They must have one shape."
            )
        field = field.reshape(truth.shape)
    if "shift" in ambiguities:  # a model that loses the position also has a twin image
        return registered(field, truth)
    candidates = [field, field.conj()] if "conjugate" in ambiguities else [field]
    return aligned(min(candidates, key=lambda candidate: distance(candidate, truth)), truth)


def error_of(field: Array, truth: Array, ambiguities: Sequence[str] = ()) -> float:
    """Return the field's relative error against the truth, after aligning it by `matched`."""
    return distance(matched(np.asarray(field, complex), truth, ambiguities), truth)
