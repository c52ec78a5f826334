"""Builds the Result of a finished job, with the facts that all models share."""

from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.job import Presented, Solved
from prcli.problem.resampling import even_sample
from prcli.result import RECOVERED, Result
from prcli.solvers.driver import Driver


def assembled(solved: Solved[Any], presented: Presented) -> Result:
    """Build the Result from a solved job and its presented field, verdict and facts."""
    driver, judgement = solved.driver, presented.judgement
    return Result(
        field=presented.field,
        verdict=judgement.verdict,
        reason=_reason(presented),
        method=str(solved.job.settings.solver.method),
        iterations=len(driver.rows),
        residual=presented.residual,
        estimated_error=judgement.estimated_error,
        seconds=solved.seconds,
        history=_history(driver, presented),
        facts=_with_lengths(_facts(driver, presented), presented.pixel_size),
        arrays={**presented.arrays, **judgement.arrays},
        notes=tuple(presented.notes),
        warnings=(*presented.warnings, *judgement.warnings),
    )


def _reason(presented: Presented) -> str:
    """Return the verdict's reason. For `recovered`, add the assumptions that it rests on."""
    judgement = presented.judgement
    if judgement.verdict != RECOVERED:
        return judgement.reason
    if presented.guesses:
        judgement = judgement.with_clause(f", if {' and '.join(presented.guesses)}")
    return f"{judgement.reason} {presented.caveat}".strip()


def _facts(driver: Driver, presented: Presented) -> dict[str, Any]:
    """Return the entries of the result's JSON summary that describe the run and its data."""
    reports = {name: term.report for name, term in presented.terms.items()}
    return {
        "stop": presented.stop,
        "stages": driver.stages,
        "model": presented.operator.model,
        "ambiguities": list(presented.ambiguities),
        "precision": "double" if presented.double else "single",
        "tolerance": driver.tolerance,
        "threads": presented.threads,
        "origin": presented.origin,
        "orientation": presented.orientation,
        "measurements": presented.measurements,
        "unknowns": presented.unknowns,
        "unlit_pixels": presented.unlit_pixels,
        "noise": presented.noise.model,
        "gain": presented.noise.gain,
        "read_noise": presented.noise.read_noise,
        "excess_misfit": presented.noise.excess_misfit,
        "contrast": _contrast(presented),
        "hot_pixels": presented.hot_pixels,
        "exposures": reports.get("exposures", {}).get("factors"),
        "calibration": reports,
        "calibration_text": "; ".join(term.text for term in presented.terms.values()) or None,
        "corrected_residual": presented.corrected_residual,
        "checks": [check.summary() for check in presented.judgement.checks],
        **presented.facts,
        **presented.judgement.facts,
    }


def _contrast(presented: Presented) -> float | None:
    """Return the field's standard deviation over its root mean square, where it is lit."""
    lit = presented.arrays.get("lit", presented.field) != 0
    values = even_sample(presented.field[lit])
    if not values.any() or not np.isfinite(values).all():
        return None
    values = values / abs(values).max()  # or the squares might overflow
    return float(values.std() / np.sqrt(squared(values).mean()))


def _with_lengths(facts: dict[str, Any], sizes: list[float] | None) -> dict[str, Any]:
    """Add the field's pixel size to the facts, and convert the resolution to metres.

    Where the pixels are not square, the resolution is that along the coarsest axis.
    """
    facts = facts | {"field_pixel_size": sizes}
    if "resolution_pixels" in facts:
        pixels = facts["resolution_pixels"]
        facts["resolution"] = pixels * max(sizes) if pixels and sizes else None
    return facts


def _history(driver: Driver, presented: Presented) -> dict[str, Array]:
    """Return the columns of the convergence log, which has one row for each pass."""
    rows = driver.rows
    if rows:  # whichever stage ran last, the log ends on the field that is returned
        errors = driver.score(presented.scored) if driver.score else ()
        rows = [*rows[:-1], rows[-1]._replace(residual=presented.residual, errors=errors)]
    history = {"iteration": np.arange(1, len(rows) + 1)}
    for name in ("seconds", "residual", "stage", "method"):
        history[name] = np.array([getattr(row, name) for row in rows])
    if driver.score:
        history["error"] = np.array([row.errors[presented.error_column] for row in rows])
    return history
