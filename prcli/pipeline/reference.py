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

_DIM = 0.01  # the quotient is damped where the beam has under this fraction of its usual intensity


def require_usable(reference: Result, name: str) -> None:
    """Raise an InputError if the reference failed, or if its position or tilt is ambiguous."""
    if reference.verdict in (FAILED, INTERRUPTED):
        raise InputError(
            f"{name} is marked {reference.verdict}. Give a reference that fits its data."
        )
    if {"shift", "ramp"} & {*reference.facts["ambiguities"]}:
        raise InputError(
            f"The model of {name} cannot determine a field's position or tilt, so its fields"
            " cannot be divided. Leave out --reference."
        )


def undivided(result: Result) -> Array:
    """Return a result's field as it was before any division by a reference."""
    return result.arrays.get("undivided", result.field)


def divided(result: Result, reference: Result) -> Result:
    """Divide a result's field by the reference's, which gives the sample's transmission.

    The errors of both fields are propagated to the quotient, and its verdict is checked again.
    """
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
        variances = (
            _undivided_variances(result) + squared(quotient) * _undivided_variances(reference)
        ) / light.clip(floor)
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
    return _with_reference_check(result, reference) if result.verdict == RECOVERED else result


def _undivided_variances(result: Result) -> Array | float:
    """Return each pixel's variance before any division, or one value if there is no error map."""
    if "uncertainty" in result.arrays and "undivided" not in result.arrays:
        return np.asarray(result.arrays["uncertainty"].astype(float) ** 2)
    return (result.estimated_error or 0) ** 2 * float(
        squared(undivided(result).astype(complex)).mean()
    )


def _with_reference_check(result: Result, reference: Result) -> Result:
    """Make a recovered result `uncertain` if its reference is, or if the quotient is too noisy."""
    error = result.estimated_error or 0
    reason = f"It fits, but the division leaves a relative error of about {percent(error)}."
    if reference.verdict != RECOVERED:
        error, reason = 1, f"It fits, but the reference is uncertain: {reference.reason}"
    check = at_most("reference", error, LARGEST_ERROR, reason)
    result = replace(
        result, facts=result.facts | {"checks": [*result.facts["checks"], check.summary()]}
    )
    return result if check.passed else replace(result, verdict=UNCERTAIN, reason=reason)
