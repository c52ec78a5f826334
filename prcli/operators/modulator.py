"""Converts the values sent to a spatial light modulator into the masks that it should show."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.operators.base import as_complex


def nominal_masks(
    values: Array, what: str, phase_levels: float | None = None, cell: int = 1, repeats: int = 1
) -> tuple[Array, Array | None]:
    """Convert a modulator's stored values to complex masks, and their phases in turns (or None).

    With `phase_levels`, the values are phases with that many levels to 2π. Each mask is repeated
    `repeats` times, and each value is enlarged to `cell` pixels along each axis.
    """
    values = np.asarray(values)
    if min(cell, repeats) < 1 or not 0 < (1 if phase_levels is None else phase_levels) < math.inf:
        raise InputError(
            "The phase levels must be above 0, and the cell and the repeats at least 1."
        )
    for axis, count in enumerate([repeats, *[cell] * values.ndim][: values.ndim]):
        values = values.repeat(count, axis) if count > 1 else values
    if phase_levels is None:
        return as_complex(values, what), None
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"The {what} are not real numbers, so they are not phases."
            " Leave out --phase-masks and --phase-levels."
        )
    turns = values.astype(np.result_type(values, np.float32)) / phase_levels
    return as_complex(phasors(2 * np.pi * turns), what), turns


def phasors(phases: Array) -> Array:
    """Return exp(i phases). NumPy's sine and cosine are vectorised, and its complex exp is not."""
    result = np.empty(phases.shape, np.result_type(phases, np.complex64))
    result.real, result.imag = np.cos(phases), np.sin(phases)
    return result
