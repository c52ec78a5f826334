"""--reference: divides a field by one that was reconstructed without the sample."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, squared
from prcli.errors import InputError
from prcli.quality.alignment import with_fixed_phase
from prcli.quality.checks import at_most, percent
from prcli.quality.thresholds import LARGEST_ERROR
from prcli.result import FAILED, INTERRUPTED, RECOVERED, UNCERTAIN, Result

_DIM = 0.01  # of the typical intensity: a quotient is damped where the beam is weaker


def require_usable(reference: Result, name: str) -> None:
    if reference.verdict in (FAILED, INTERRUPTED):
        raise InputError(
            f"{name} is marked {reference.verdict}. Give a reference that fits its data."
        )
    if {"shift", "ramp"} & {*reference.facts["ambiguities"]}:
        raise InputError(
            f"The model of {name} leaves the field's place or tilt open, so two of its fields"
            " cannot be divided. Leave out --reference."
        )


def undivided(result: Result) -> Array:
    return result.arrays.get("undivided", result.field)


def divided(result: Result, reference: Result) -> Result:
    """Return the result with the sample's transmission as its field, and that quotient's error."""
    beam, field = undivided(reference).astype(complex), result.field.astype(complex)
    light = squared(beam)
    floor = _DIM * float(np.vdot(light, light) / light.sum())
    inverse = beam.conj() / np.maximum(light, floor)
    quotient = field * inverse
    rows = quotient if "shots" in result.facts or "colour" in result.facts else quotient[None]
    for row in rows:
        row[...] = with_fixed_phase(row, real=False)

    arrays = {k: v for k, v in result.arrays.items() if k != "uncertainty"}
    arrays["undivided"] = result.field
    lit, error = np.broadcast_to(light >= floor, quotient.shape), None
    if result.estimated_error is not None and reference.estimated_error is not None:
        variances = (_variances(result) + squared(quotient) * _variances(reference)) / light.clip(
            floor
        )
        arrays["uncertainty"] = np.where(lit, np.sqrt(variances), np.nan).astype(np.float32)
        power = max(float(squared(quotient[lit]).sum()), 1e-300)
        error = math.sqrt(np.nansum(variances[lit]) / power)
    warnings = result.warnings
    if dim := np.count_nonzero(~lit):
        warnings += (f"The reference is too dim to divide by at {dim:,} pixels, which are damped.",)
    contrast = quotient[lit].std() / max(math.sqrt(squared(quotient[lit]).mean()), 1e-300)
    result = replace(
        result,
        field=quotient.astype(result.field.dtype),
        estimated_error=error,
        arrays=arrays,
        facts=result.facts | {"contrast": float(contrast)},
        warnings=warnings,
    )
    return _judged(result, reference) if result.verdict == RECOVERED else result


def _variances(result: Result) -> Array | float:
    """Return each pixel's variance before any division. Without a map, it is taken to be even."""
    if "uncertainty" in result.arrays and "undivided" not in result.arrays:
        return np.asarray(result.arrays["uncertainty"].astype(float) ** 2)
    return (result.estimated_error or 0) ** 2 * float(
        squared(undivided(result).astype(complex)).mean()
    )


def _judged(result: Result, reference: Result) -> Result:
    """A quotient is only as sure as its reference, and noisier where the beam is dim."""
    error = result.estimated_error or 0
    reason = f"It fits, but the division leaves a relative error of about {percent(error)}."
    if reference.verdict != RECOVERED:
        error, reason = 1, f"It fits, but the reference is uncertain: {reference.reason}"
    check = at_most("reference", error, LARGEST_ERROR, reason)
    result = replace(
        result, facts=result.facts | {"checks": [*result.facts["checks"], check.summary()]}
    )
    return result if check.passed else replace(result, verdict=UNCERTAIN, reason=reason)
