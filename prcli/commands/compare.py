"""Compares a result with the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.output.result import is_result, read_result, read_summary
from prcli.files.reading import Loaded, read_array
from prcli.files.spec import split_spec
from prcli.quality.alignment import matched
from prcli.result import Result
from prcli.scan.verdict.alignment import placed


def compare_files(result: str, truth: str, free_scale: bool = False) -> tuple[float, list[str]]:
    """Return a result's relative error from the truth, and the ambiguities that it ignores."""
    field, reference = read_array(result, "field"), read_array(truth, "field")
    if not np.isfinite(reference.values).all() or not reference.values.any():
        raise InputError(
            f"{reference.name} is all zero or not finite, so the relative error is undefined."
        )
    path = split_spec(result)[0]
    summary = read_summary(path) if is_result(path) else {}
    if "ramp" in summary.get("ambiguities", ()):
        return _error_where_lit(read_result(path), reference), summary["ambiguities"]
    return _error(field, summary, reference, free_scale)


def error_of_result(result: Result, truth: Loaded) -> float:
    """Return the relative error of a result in memory, as `prcli compare` would compute it."""
    if "ramp" in result.facts["ambiguities"]:
        return _error_where_lit(result, truth)
    return _error(Loaded(result.field, "The field", ()), result.facts, truth, False)[0]


def _error(
    field: Loaded, summary: Mapping[str, Any], reference: Loaded, free_scale: bool
) -> tuple[float, list[str]]:
    """Align a field with the reference, and return its relative error and the ambiguities.

    Each colour channel or shot is aligned separately. `free_scale` also fits a complex factor.
    """
    ambiguities = summary.get("ambiguities", ["phase"])
    fields, truths = field.values.astype(complex)[None], reference.values.astype(complex)[None]
    if (field.colour or summary.get("colour")) and len(reference.values) == 3:
        fields, truths = fields[0], truths[0]
    elif (shots := len(summary.get("shots", ()))) > 1:
        fields, truths = fields[0], _one_row_a_shot(reference, shots, field)
    try:
        nearest = np.stack(
            [matched(*pair, ambiguities) for pair in zip(fields, truths, strict=True)]
        )
    except InputError as error:
        raise InputError(f"{field.name} and {reference.name} differ. {error}") from error
    if free_scale:
        for each, true in zip(nearest, truths, strict=True):
            each *= np.vdot(each, true) / (np.vdot(each, each) or 1)
        ambiguities = [*ambiguities, "scale"]
    return float(np.linalg.norm(nearest - truths) / np.linalg.norm(truths)), ambiguities


def _one_row_a_shot(truth: Loaded, shots: int, field: Loaded) -> Array:
    """Return the truth with one row for each shot, transposing a table that has one a column."""
    values = truth.values.astype(complex)
    values = values.T if len(values) != shots and values.ndim == 2 else values
    if len(values) != shots:
        raise InputError(
            f"{field.name} has {shots} shots, but {truth.name} is {shape_text(truth.values.shape)}."
            " It needs one row for each."
        )
    return values


def _error_where_lit(result: Result, truth: Loaded) -> float:
    """Return the relative error of a scan's field, over the pixels that the probe lit."""
    if truth.values.ndim != 2:
        raise InputError(
            f"{truth.name} is {shape_text(truth.values.shape)}, but a scan has 2 axes."
        )
    twin = "twin" in result.facts["ambiguities"]
    error = placed(result.field, result.arrays["lit"] != 0, truth.values, twin).error
    if not np.isfinite(error):
        raise InputError(f"{truth.name} is empty where the scan is lit, or does not reach there.")
    return error
