"""The report: one HTML page that needs no other file, or one figure."""

import base64
import html
import io
import string
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from prcli.pictures.report.calibration import calibration_panels
from prcli.pictures.report.evidence import evidence_panels
from prcli.pictures.report.facts import Facts, details, headline
from prcli.pictures.report.field import field_panels
from prcli.pictures.report.pupil import pupil_panels
from prcli.pictures.report.scan import scan_panels
from prcli.pictures.report.style import GREY, STYLE, VERDICT_INKS, WIDTH, Panel
from prcli.result import Result

_PAGE_DPI, _FIGURE_DPI = 160, 130
_LINE, _LETTERS = 0.17, 140  # a line of the heading: its height in inches, and its length


@dataclass(frozen=True)
class Record:
    """Where a result came from, in words."""

    name: str
    commands: Facts
    settings: Facts
    checksums: Facts


def page(result: Result, record: Record) -> str:
    with _drawing():
        figures = "".join(map(_section, _panels(result)))
    remarks = [("warning", text) for text in result.warnings] + [("note", t) for t in result.notes]
    folder = files("prcli.pictures.report")
    return string.Template((folder / "report.html").read_text("utf-8")).substitute(
        style=(folder / "report.css").read_text("utf-8"),
        ink=VERDICT_INKS.get(result.verdict, GREY),
        name=_text(record.name),
        verdict=_text(result.verdict),
        reason=_text(_account(result)),
        headline=_pairs(headline(result)),
        remarks="".join(f'<li class="{kind}">{_text(text)}</li>' for kind, text in remarks),
        figures=figures,
        details=_pairs(details(result)),
        settings=_pairs(record.settings),
        commands=_pairs(record.commands),
        checksums=_pairs(record.checksums),
    )


def figure(result: Result, name: str) -> bytes:
    """Return all the drawings as one PNG, under the verdict."""
    with _drawing():
        panels = _panels(result)
        account = textwrap.wrap(_account(result), _LETTERS)
        # Spaces that do not break keep each label with its value.
        pairs = (f"{label}: {value}".replace(" ", "\xa0") for label, value in headline(result))
        numbers = textwrap.wrap("    ".join(pairs), _LETTERS)
        heading = _LINE * (len(account) + len(numbers) + 3.5)
        heights = [heading, *(panel.height for panel in panels)]
        whole = Figure((WIDTH, sum(heights)), layout="constrained")
        top, *parts = whole.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        ink = VERDICT_INKS.get(result.verdict, GREY)
        for line, text, style in (
            (0.5, f"{result.verdict.capitalize()}: {name}", {"size": 15, "color": ink}),
            (2.5, "\n".join(account), {"size": 9.5}),
            (3 + len(account), "\n".join(numbers).replace("\xa0", " "), {"color": GREY}),
        ):
            y = 1 - line * _LINE / heading
            top.text(0.01, y, _printable(text), va="top", parse_math=False, **style)
        for panel, part in zip(panels, parts, strict=True):
            panel.draw(part)
        return _png(whole, _FIGURE_DPI)


def _account(result: Result) -> str:
    terms = result.facts.get("calibration_text")
    return f"{result.reason} Calibrated: {terms}." if terms else result.reason


@contextmanager
def _drawing() -> Iterator[None]:
    """The user's own style is left aside. A failed field may be all zero, or overflow."""
    with (
        matplotlib.style.context(["default", STYLE]),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        yield


def _panels(result: Result) -> list[Panel]:
    field = scan_panels(result) if "probe" in result.arrays else field_panels(result)
    return [*field, *pupil_panels(result), *calibration_panels(result), *evidence_panels(result)]


def _section(panel: Panel) -> str:
    drawing = Figure((WIDTH, panel.height), layout="constrained")
    panel.draw(drawing)
    source = f"data:image/png;base64,{base64.b64encode(_png(drawing, _PAGE_DPI)).decode()}"
    return (
        f"<section><h2>{panel.title}</h2><p>{panel.caption}</p>"
        f'<img alt="{panel.title}" src="{source}"></section>\n'
    )


def _png(drawing: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _pairs(facts: Iterable[tuple[str, str]]) -> str:
    return "".join(f"<div><dt>{_text(k)}</dt><dd>{_text(v)}</dd></div>\n" for k, v in facts)


def _text(text: str) -> str:
    return html.escape(_printable(text))


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
