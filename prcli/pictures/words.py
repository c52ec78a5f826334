"""A result's figures in words, so that the terminal, the preview and the report agree."""

from typing import Any

from prcli.quality.checks import percent
from prcli.result import RECOVERED, Result

_LENGTH_UNITS = ((1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))
_SMALLEST_PERCENTAGE = 1e-4  # a smaller relative error is easier to read with an exponent
_MOST_LISTED = 12  # items of a list; the rest become an ellipsis

# Why a run stopped, by the value of the JSON key `stop`.
STOPS = {
    "tolerance": "the residual reached the tolerance",
    "stall": "the residual levelled off",
    "limit": "the limit on passes was reached",
    "non-finite": "a value overflowed",
    "interrupted": "interrupted",
    "as given": "the field was judged as given",
}
# Labels for those JSON keys that do not explain themselves, or that lack their unit.
_LABELS = {
    "iterations": "passes",
    "corrected_residual": "residual after calibration",
    "estimated_error": "estimated relative error",
    "calibration_text": "calibrated",
    "unknowns": "real unknowns",
    "barely_lit": "barely lit pixels",
    "gain": "gain per photon",
    "read_noise": "read noise (rms)",
    "excess_misfit": "residual over noise",
    "contrast": "contrast (std over rms)",
    "estimated_memory": "estimated memory (bytes)",
    "resolution": "resolution (m)",
    "resolution_pixels": "resolution (pixels)",
    "scan_rotation": "scan rotation (degrees)",
    "mode_shares": "probe modes' shares",
    "na": "numerical aperture",
    "pupil_radius": "pupil radius (pixels)",
    "centre_offset": "centre offset (pixels)",
}


def length_unit(metres: float) -> tuple[float, str]:
    """Return the size in metres and the symbol of the unit that suits a length."""
    return next((pair for pair in _LENGTH_UNITS if metres >= pair[0]), _LENGTH_UNITS[-1])


def length_text(metres: float) -> str:
    """Format a length to three significant digits with a suitable unit, as in `179 nm`."""
    scale, unit = length_unit(metres)
    return f"{metres / scale:.3g} {unit}"


def relative_text(error: float) -> str:
    """Format a relative error as a fraction, followed by the percentage unless it is tiny."""
    text = f"{error:.3g} (relative)"
    return text if error < _SMALLEST_PERCENTAGE else f"{text}, or {percent(error)}"


def short_error_text(error: float) -> str:
    """Format a relative error as a percentage or, if it is tiny, as a fraction."""
    return f"{error:.2g} (relative)" if error < _SMALLEST_PERCENTAGE else percent(error)


def error_text(result: Result) -> str | None:
    """Describe the estimated relative error, for a scan also against the sample's contrast."""
    if (error := result.estimated_error) is None:
        return None
    if share := result.facts.get("error_over_contrast"):
        return f"{percent(error)} of the field, or {percent(share)} of its contrast"
    return short_error_text(error)


def residual_text(result: Result) -> str:
    """Describe the residual, with and without the calibration terms if those change it."""
    stated = f"{result.residual:.3g}"
    if not result.facts.get("calibration"):
        return stated
    calibrated = f"{result.facts['corrected_residual']:.3g}"
    return stated if calibrated == stated else f"{calibrated} after calibration, {stated} without"


def resolution_text(result: Result) -> str | None:
    """Describe the resolution in pixels and as a length. Return None if the model states none."""
    facts = result.facts
    if not (pixels := facts.get("resolution_pixels")):
        is_expected = "resolution_pixels" in facts and result.verdict == RECOVERED
        return "unknown" if is_expected else None
    # Results of earlier releases do not hold the kind.
    kind = (
        facts.get("resolution_kind") or f"{'half' if 'probe' in result.arrays else 'full'} period"
    )
    metres = f", or {length_text(facts['resolution'])}" if facts.get("resolution") else ""
    return f"{pixels:.3g} pixel{'s' * (pixels != 1)}{metres} ({kind})"


def amplitude_unit(result: Result) -> str:
    """Name the unit of the field's amplitude.

    A scan's field, and one that was divided by a reference, is a relative transmission. Any other
    is scaled to give the data back, so its unit depends on the detector's and on the operator's.
    """
    return "relative" if {"probe", "undivided"} & {*result.arrays} else "arb. units"


def labelled_fact(key: str, value: Any) -> tuple[str, str]:
    """Return a readable label and text for one key of a result's JSON and its value."""
    text = STOPS.get(value, value) if key == "stop" else value_text(value)
    return _LABELS.get(key, key.replace("_", " ")), text


def value_text(value: Any) -> str:
    """Format a number, a truth value or a list for a reader. A long list is cut short."""
    if isinstance(value, list):
        listed = ", ".join(map(value_text, value[:_MOST_LISTED]))
        return listed + ", …" * (len(value) > _MOST_LISTED)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
    return str(value)
