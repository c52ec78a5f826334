"""Draws the plots of a sweep or a study: panels of curves or bars in one picture."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

_COLUMNS = 3
_MARKERS = "os^vD<>p"
_MOST_MARKED = 25  # a curve with more points is drawn without markers


class CurvePanel(Protocol):
    """One panel of a plot.

    `curves` maps each label to its x and y values, `log` names the logarithmic axes ("", "y" or
    "xy"), and `bars` asks for a bar chart.
    """

    @property
    def title(self) -> str: ...
    @property
    def x_label(self) -> str: ...
    @property
    def y_label(self) -> str: ...
    @property
    def curves(self) -> Mapping[str, tuple[Sequence[Any], Sequence[Any]]]: ...
    @property
    def log(self) -> str: ...
    @property
    def bars(self) -> bool: ...


def write_panels(
    path: Path, panels: Sequence[CurvePanel], one_scale: bool = False, level: float | None = None
) -> None:
    """Draw the panels into a PNG file, giving each label the same colour in all of them.

    A label that ends in "paper" or "unrefined" is dashed. With `one_scale` the panels share their
    vertical axis. `level` draws a line across each at the wanted relative error.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((5.2 * columns, 3.9 * rows), layout="constrained")
    labels = list(dict.fromkeys(_base_label(label) for panel in panels for label in panel.curves))
    for place, panel in enumerate(panels, 1):
        first = figure.axes[0] if one_scale and figure.axes else None
        axes = figure.add_subplot(rows, columns, place, sharey=first)
        if level:
            axes.axhline(level, color="0.3", linestyle=":", label=f"wanted: {100 * level:g}%")
        (_draw_bars if panel.bars else _draw_curves)(axes, panel, labels)
        axes.set_title(textwrap.fill(panel.title, 58), fontsize=10)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
        for name in panel.log:
            axes.set(**{f"{name}scale": "log"})
        if "x" not in panel.log and not panel.bars and _has_integer_x(panel):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_axisbelow(True)
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(fontsize=8)
    figure.savefig(path, format="png", dpi=110)


def _has_integer_x(panel: CurvePanel) -> bool:
    """Return whether all of a panel's x values are integers, so that its ticks should be too."""
    return all(isinstance(place, int) for x, _ in panel.curves.values() for place in x)


def _base_label(label: str) -> str:
    """Strip "paper" or "unrefined" from a label, so that a method's curves share one colour."""
    return label.removesuffix("paper").removesuffix("unrefined").rstrip(", ") or label


def _numbers(cells: Sequence[Any]) -> list[float]:
    """Convert a table's cells to floats, with NaN for those that are empty or hold text."""
    return [math.nan if cell is None or isinstance(cell, str) else float(cell) for cell in cells]


def _draw_curves(axes: Any, panel: CurvePanel, labels: list[str]) -> None:
    """Draw a panel's curves. A label's place in `labels` decides its colour and marker."""
    for label, (x, y) in panel.curves.items():
        number = labels.index(_base_label(label))
        marker = _MARKERS[number % len(_MARKERS)] if len(x) <= _MOST_MARKED else None
        line = "--" if label.endswith(("paper", "unrefined")) else "-"
        # Earlier curves are drawn larger, so that they show behind others that coincide.
        size = 1 + (len(labels) - 1 - number) / len(labels)
        style = {"color": f"C{number}", "marker": marker, "ms": 4 * size**1.5, "lw": 1.2 * size**2}
        axes.plot(x, _numbers(y), line, label=label, **style)


def _draw_bars(axes: Any, panel: CurvePanel, labels: list[str]) -> None:
    """Draw a panel as grouped bars, with the paper's values in a paler colour."""
    width = 0.8 / len(panel.curves)
    for place, (label, (x, y)) in enumerate(panel.curves.items()):
        middles = np.arange(len(x)) - 0.4 + (place + 0.5) * width
        colour, alpha = (
            f"C{labels.index(_base_label(label))}",
            0.4 if label.endswith("paper") else 1,
        )
        axes.bar(middles, _numbers(y), width, color=colour, alpha=alpha, label=label)
        axes.set_xticks(range(len(x)), [textwrap.fill(str(name), 12) for name in x])
