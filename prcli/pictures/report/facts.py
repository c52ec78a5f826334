"""The report's tables of figures, as labels and texts."""

from prcli.arrays import shape_text
from prcli.pictures.report.views import CHANNELS
from prcli.pictures.words import (
    error_text,
    labelled_fact,
    length_text,
    residual_text,
    resolution_text,
    value_text,
)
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
_MOST_HOT_PIXELS = 100  # more than a list shows, so that it ends in an ellipsis


def headline(result: Result) -> Facts:
    """Return the few figures that stand under the verdict at the top of the report."""
    facts = result.facts
    lines = [
        ("Estimated error", error_text(result) or "unknown"),
        ("Residual", residual_text(result)),
    ]
    if resolution := resolution_text(result):
        lines.append(("Resolution", resolution))
    if facts.get("starts_tried") and "shots" not in facts:
        lines.append(
            ("Starts agreeing", f"{facts.get('starts_agreeing')} of {facts['starts_tried']}")
        )
    unit = "" if "shots" in facts else " pixels"
    passes = f"{result.iterations:,} in {result.seconds:.3g} s"
    return [
        *lines,
        ("Field", shape_text(result.field.shape).replace("x", " × ") + unit),
        ("Passes", passes),
    ]


def details(result: Result) -> Facts:
    """Return every fact of the result that the report shows nowhere else, as a label and a text."""
    facts = {k: v for k, v in result.facts.items() if k not in _SHOWN_ELSEWHERE}
    if sizes := facts.get("field_pixel_size"):
        facts["field_pixel_size"] = " × ".join(map(length_text, sizes))
    if (hot := result.arrays.get("hot_pixels")) is not None:
        places = [f"({', '.join(map(str, place))})" for place in hot[:_MOST_HOT_PIXELS].tolist()]
        facts["hot_pixels"] = f"{len(hot):,}, at {value_text(places)}"
    for name, channel in zip(CHANNELS, result.facts.get("channels", ()), strict=False):
        facts[f"{name} channel"] = f"{channel['verdict']}, residual {channel['residual']:.3g}"
    stages = [
        f"{stage['iterations']} of {stage['method']}" for stage in result.facts.get("stages", ())
    ]
    if text := result.facts.get("calibration_text"):
        facts = {"calibration_text": text, **facts}
    facts = {"method": result.method, "passes by stage": stages, **facts}
    return [labelled_fact(key, value) for key, value in facts.items() if value not in (None, [])]
