"""The report's numbers, in words."""

from typing import Any

from prcli.arrays import shape_text
from prcli.pictures.report.views import CHANNELS
from prcli.pictures.words import error_text, length_text, resolution_text
from prcli.result import Result

Facts = list[tuple[str, str]]

_SHOWN_ELSEWHERE = (
    "stages",
    "channels",
    "colour",
    "resolution",
    "resolution_pixels",
    "resolution_kind",
    "error_over_contrast",
    "checks",
    "calibration",
    "calibration_text",
    "shots",
    "exposures",
)
_MOST_LISTED = 12


def headline(result: Result) -> Facts:
    facts = result.facts
    residual = f"{result.residual:.3g}"
    if facts.get("calibration"):
        residual += f", or {facts['corrected_residual']:.3g} as calibrated"
    lines = [
        ("Residual", residual),
        ("Estimated error", error_text(result) or "unknown"),
    ]
    if resolution := resolution_text(result):
        lines.append(("Resolution", resolution))
    if facts.get("starts_tried") and "shots" not in facts:
        lines.append(
            ("Starts agreeing", f"{facts.get('starts_agreeing')} of {facts['starts_tried']}")
        )
    passes = f"{result.iterations:,} in {result.seconds:.3g} s"
    return [
        *lines,
        ("Field", shape_text(result.field.shape).replace("x", " × ")),
        ("Passes", passes),
    ]


def details(result: Result) -> Facts:
    """List every fact that the result holds, whichever method added it."""
    facts = {k: v for k, v in result.facts.items() if k not in _SHOWN_ELSEWHERE}
    if sizes := facts.get("field_pixel_size"):
        facts["field_pixel_size"] = " × ".join(map(length_text, sizes))
    if (hot := result.arrays.get("hot_pixels")) is not None:
        places = [f"({', '.join(map(str, place))})" for place in hot[: _MOST_LISTED + 1].tolist()]
        facts["hot_pixels"] = f"{len(hot):,}, at {_words(places)}"
    for name, channel in zip(CHANNELS, result.facts.get("channels", ()), strict=False):
        facts[f"{name} channel"] = f"{channel['verdict']}, residual {channel['residual']:.3g}"
    stages = [
        f"{stage['method']} {stage['iterations']}" for stage in result.facts.get("stages", ())
    ]
    if text := result.facts.get("calibration_text"):
        facts = {"calibration": text, **facts}
    facts = {"method": result.method, "stages": stages, **facts}
    return [(k.replace("_", " "), _words(v)) for k, v in facts.items() if v not in (None, [])]


def _words(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_words, value[:_MOST_LISTED])) + ", …" * (len(value) > _MOST_LISTED)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
    return str(value)
