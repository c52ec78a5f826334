"""Assembles the report as one self-contained HTML page, or as one PNG figure."""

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
    """A result's provenance as labels and texts: its commands, settings and inputs' checksums."""

    name: str
    commands: Facts
    settings: Facts
    checksums: Facts


def page(result: Result, record: Record) -> str:
    """Return the report as HTML, with its figures and style sheet embedded."""
    with _drawing():
        figures = "".join(map(_section, _panels(result)))
    remarks = [("warning", text) for text in result.warnings] + [("note", t) for t in result.notes]
    folder = files("prcli.pictures.report")
    return string.Template((folder / "report.html").read_text("utf-8")).substitute(
        style=(folder / "report.css").read_text("utf-8"),
        ink=VERDICT_INKS.get(result.verdict, GREY),
        name=_escaped(record.name),
        verdict=_escaped(result.verdict),
        reason=_escaped(_reason_and_calibration(result)),
        headline=_definition_list(headline(result)),
        remarks="".join(f'<li class="{kind}">{_escaped(text)}</li>' for kind, text in remarks),
        figures=figures,
        details=_definition_list(details(result)),
        settings=_definition_list(record.settings),
        commands=_definition_list(record.commands),
        checksums=_definition_list(record.checksums),
    )


def figure(result: Result, name: str) -> bytes:
    """Return the report's panels as the bytes of one PNG image, headed by the verdict."""
    with _drawing():
        panels = _panels(result)
        account = textwrap.wrap(_reason_and_calibration(result), _LETTERS)
        # Non-breaking spaces keep each label with its value.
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


def _reason_and_calibration(result: Result) -> str:
    """Return the verdict's reason, followed by the calibration terms that were fitted."""
    terms = result.facts.get("calibration_text")
    return f"{result.reason} Calibrated: {terms}." if terms else result.reason


@contextmanager
def _drawing() -> Iterator[None]:
    """Draw in prcli's own Matplotlib style, and silence numerical warnings meanwhile.

    A failed field may be all zero or may overflow, and must still be drawn.
    """
    with (
        matplotlib.style.context(["default", STYLE]),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        yield


def _panels(result: Result) -> list[Panel]:
    """Return all the panels that apply to a result, in the report's order."""
    field = scan_panels(result) if "probe" in result.arrays else field_panels(result)
    return [*field, *pupil_panels(result), *calibration_panels(result), *evidence_panels(result)]


def _section(panel: Panel) -> str:
    """Draw a panel, and return it as an HTML section with its title and caption."""
    drawing = Figure((WIDTH, panel.height), layout="constrained")
    panel.draw(drawing)
    source = f"data:image/png;base64,{base64.b64encode(_png(drawing, _PAGE_DPI)).decode()}"
    return (
        f"<section><h2>{panel.title}</h2><p>{panel.caption}</p>"
        f'<img alt="{panel.title}" src="{source}"></section>\n'
    )


def _png(drawing: Figure, dpi: int) -> bytes:
    """Render a figure as PNG bytes."""
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def _definition_list(facts: Iterable[tuple[str, str]]) -> str:
    """Return labels and values as the items of an HTML definition list."""
    return "".join(f"<div><dt>{_escaped(k)}</dt><dd>{_escaped(v)}</dd></div>\n" for k, v in facts)


def _escaped(text: str) -> str:
    """Escape text for HTML, so that a file's name cannot add markup."""
    return html.escape(_printable(text))


def _printable(text: str) -> str:
    """Replace characters that cannot be printed by their escape sequences."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
