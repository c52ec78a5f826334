"""Joins the separate results of colour channels, or of a matrix's many shots, into one."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.result import FAILED, INTERRUPTED, RECOVERED, VERDICTS, Result

CHANNELS = ("red", "green", "blue")
_PER_PIXEL_ARRAYS = ("uncertainty", "coefficients", "pupil")  # stacked as the fields are
_UNSOLVED_REASONS = {
    FAILED: "It has no measured value above zero.",
    INTERRUPTED: "A signal stopped the run before it.",
}


def joined(results: Sequence[Result], energies: Sequence[float], shots: bool) -> Result:
    """Join the results of channels or shots into one, whose fields are stacked on a first axis.

    Its verdict is the worst of theirs. `energies`, the parts' total intensities, weight the
    residuals.
    """
    order = (*VERDICTS, INTERRUPTED)
    place = max(range(len(results)), key=lambda at: order.index(results[at].verdict))
    worst, solved = results[place], [each for each in results if each.iterations]
    typical = worst if worst.iterations or not solved else solved[0]
    errors = [result.estimated_error for result in results]
    powers = [float(np.linalg.norm(result.field.astype(complex))) ** 2 for result in results]
    facts = (
        typical.facts | {"stop": INTERRUPTED}
        if worst.verdict == INTERRUPTED
        else dict(typical.facts)
    )
    facts["corrected_residual"] = _quadratic_mean(
        [each.facts["corrected_residual"] for each in results], energies
    )
    contrasts = [each.facts["contrast"] or 0 for each in results]
    facts["contrast"] = _quadratic_mean(contrasts, powers)
    if shots:
        reason, facts = _reason_for_shots(results, place), facts | _shot_facts(results)
    else:
        alike = all(result.verdict == worst.verdict for result in results)
        reason = worst.reason if alike else f"In the {CHANNELS[place]} channel: {worst.reason}"
        facts |= {"colour": True, "channels": [result.summary() for result in results]}
    return Result(
        field=np.stack([result.field for result in results]),
        verdict=worst.verdict,
        reason=reason,
        method=worst.method,
        iterations=sum(result.iterations for result in results),
        residual=_quadratic_mean([result.residual for result in results], energies),
        estimated_error=None
        if None in errors
        else _quadratic_mean([e or 0 for e in errors], powers),
        seconds=sum(result.seconds for result in results),
        history=_history(results),
        facts=facts,
        arrays=_arrays(results, typical),
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
        warnings=tuple(dict.fromkeys(text for result in results for text in result.warnings)),
    )


def part_name(place: int, count: int, shots: bool) -> str:
    """Return the name of a shot or a colour channel for the progress display."""
    return f"shot {place + 1:,} of {count:,}" if shots else f"{CHANNELS[place]} channel"


def unsolved(sibling: Result, verdict: str) -> Result:
    """Return a placeholder result with a field of zeros, shaped like that of `sibling`.

    It stands for a channel or shot that has no data, or that an interrupted run never reached.
    """
    return replace(
        sibling,
        field=np.zeros_like(sibling.field),
        verdict=verdict,
        reason=_UNSOLVED_REASONS[verdict],
        iterations=0,
        residual=1.0,
        estimated_error=None,
        seconds=0.0,
        history={name: column[:0] for name, column in sibling.history.items()},
        facts=sibling.facts | {"stop": verdict, "stages": [], "checks": []},
        arrays={},
    )


def _history(results: Sequence[Result]) -> dict[str, Array]:
    """Concatenate the parts' convergence logs, and add a column that numbers the part."""
    history = {
        name: np.concatenate([r.history[name] for r in results]) for name in results[0].history
    }
    channel = np.repeat(np.arange(len(results)), [result.iterations for result in results])
    history["seconds"] += np.cumsum([0, *(result.seconds for result in results)])[channel]
    return history | {"iteration": np.arange(1, len(channel) + 1), "channel": channel}


def _arrays(results: Sequence[Result], typical: Result) -> dict[str, Array]:
    """Stack the parts' per-pixel arrays, with NaN for any missing. Take the rest from `typical`."""
    arrays = {
        name: values for name, values in typical.arrays.items() if name not in _PER_PIXEL_ARRAYS
    }
    for name in _PER_PIXEL_ARRAYS:
        if some := [result.arrays[name] for result in results if name in result.arrays]:
            unknown = np.full_like(some[0], np.nan)
            arrays[name] = np.stack([result.arrays.get(name, unknown) for result in results])
    return arrays


def _reason_for_shots(results: Sequence[Result], worst: int) -> str:
    """Return a reason that counts the shots by verdict, and quotes the worst shot's reason."""
    counts = Counter(result.verdict for result in results)
    if counts[RECOVERED] == len(results):
        return f"All {len(results):,} shots are recovered."
    tally = ", ".join(
        f"{counts[name]:,} {name}" for name in (*VERDICTS, INTERRUPTED) if counts[name]
    )
    reason = f"Shot {worst}, counting from 0: {results[worst].reason}"
    return f"Of {len(results):,} shots: {tally}. {reason}"


def _shot_facts(results: Sequence[Result]) -> dict[str, Any]:
    """Return each shot's verdict and errors, each method's total passes, and the usual noise."""
    passes: Counter[str] = Counter()
    for stage in (stage for result in results for stage in result.facts["stages"]):
        passes[stage["method"]] += stage["iterations"]
    shots = [
        {
            "verdict": each.verdict,
            "residual": each.residual if each.iterations else None,
            "estimated_error": each.estimated_error,
            "reason": each.reason,
            "gain": each.facts["gain"] if each.iterations else None,
        }
        for each in results
    ]
    stages = [{"method": method, "iterations": count} for method, count in passes.items()]
    return {"shots": shots, "stages": stages, **_usual_noise(results)}


def _usual_noise(results: Sequence[Result]) -> dict[str, Any]:
    """Return the noise model that most shots have, and the median of their levels."""
    if not (solved := [each.facts for each in results if each.iterations]):
        return {}
    usual = {"noise": Counter(facts["noise"] for facts in solved).most_common(1)[0][0]}
    alike = [facts for facts in solved if facts["noise"] == usual["noise"]]
    for name in ("gain", "read_noise", "excess_misfit"):
        levels = [facts[name] for facts in alike if facts[name] is not None]
        usual[name] = float(np.median(levels)) if levels else None
    return usual


def _quadratic_mean(values: Sequence[float], weights: Sequence[float]) -> float:
    """Return the weighted root mean square of the values; unweighted if all weights are zero."""
    return math.sqrt(np.average(np.square(values), weights=weights if any(weights) else None))
