"""A result's error and resolution in words, which the terminal and the report share."""

from prcli.quality.checks import percent
from prcli.result import RECOVERED, Result

_LENGTHS = ((1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))


def length_unit(metres: float) -> tuple[float, str]:
    return next((pair for pair in _LENGTHS if metres >= pair[0]), _LENGTHS[-1])


def length_text(metres: float) -> str:
    scale, unit = length_unit(metres)
    return f"{metres / scale:.3g} {unit}"


def error_text(result: Result) -> str | None:
    if (error := result.estimated_error) is None:
        return None
    if share := result.facts.get("error_over_contrast"):
        return f"{percent(error)} of the field, or {percent(share)} of its contrast"
    return percent(error) if error >= 1e-4 else f"{error:.2g} (relative)"


def resolution_text(result: Result) -> str | None:
    facts = result.facts
    if not (pixels := facts.get("resolution_pixels")):
        is_due = "resolution_pixels" in facts and result.verdict == RECOVERED
        return "unknown" if is_due else None
    # Results of earlier releases do not hold the kind.
    kind = (
        facts.get("resolution_kind") or f"{'half' if 'probe' in result.arrays else 'full'} period"
    )
    metres = f", or {length_text(facts['resolution'])}" if facts.get("resolution") else ""
    return f"{pixels:.3g} pixel{'s' * (pixels != 1)}{metres} ({kind})"
