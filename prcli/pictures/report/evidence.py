"""The report's panels on the quality of the fit: the frames, the resolution and the convergence."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from prcli.arrays import Array
from prcli.pictures.report.shots import shots_panel
from prcli.pictures.report.style import (
    BLUE,
    FREQUENCY_LABEL,
    GREY,
    ORANGE,
    UNKNOWN_INK,
    Panel,
    colour_bar,
    picture_height,
    positive_top,
)
from prcli.result import Result

_METHOD_INKS = (BLUE, ORANGE, "#2e8b57", "#8b5fbf", "#c2413b")
_WIDE_RANGE = 30  # amplitudes whose maximum is this many times their median get a logarithmic scale
_UNIT = "√counts"  # of a measured amplitude, where counts are the detector's own units


def evidence_panels(result: Result) -> list[Panel]:
    """Return those panels on the fit and the convergence for which the result has the data."""
    panels = [_frames_panel(result)] if "measured_amplitudes" in result.arrays else []
    if "prtf" in result.arrays and "prtf_frequency" in result.arrays:
        caption = (
            "The fraction of the measured amplitude that survives when independent starts are"
            " averaged. The resolution is the period at which it falls below 1/e."
        )
        panels.append(Panel("Resolution", caption, 2.7, lambda figure: _draw_prtf(figure, result)))
    if "shots" in result.facts:
        panels.append(shots_panel(result.facts["shots"]))
    elif result.iterations:
        caption = (
            "The residual, which is the relative misfit of the amplitudes, after each pass over the"
            " data. It rises where a new start begins."
        )
        if "background" in result.facts.get("calibration", {}) and "probe" not in result.arrays:
            caption += " A stage that fits the background counts it as signal, and so ends lower."
        panels.append(
            Panel("Convergence", caption, 2.7, lambda figure: _draw_convergence(figure, result))
        )
    return panels


def _frames_panel(result: Result) -> Panel:
    """Return the panel that compares measured with fitted amplitudes, as images or as plots."""
    title = "Measured against fitted"
    measured, fitted = (
        result.arrays[f"{name}_amplitudes"].astype(float) for name in ("measured", "fitted")
    )
    labels = [f"frame {number}" for number in result.arrays["shown_frames"]]
    caption = "Amplitudes, the square roots of the intensities, in the detector's own counts."
    if result.facts.get("calibration") and "probe" not in result.arrays:
        caption += " They are shown after the calibration's corrections."
    if measured.ndim == 2:
        scatter = result.facts.get("model") == "matrix"
        draw = _draw_scatter if scatter else _draw_lines
        height = 3.2 if scatter else 0.5 + 1.5 * len(labels)
        return Panel(title, caption, height, lambda figure: draw(figure, measured, fitted, labels))
    if measured.ndim == 4:
        measured, fitted = (values[:, values.shape[1] // 2] for values in (measured, fitted))
        labels = [f"{label}, middle slice" for label in labels]
    caption += (
        " Only the middle of a large frame is shown. After a good fit the difference looks like"
        " noise, and any structure in it is something that the model lacks. Only in nearly dark"
        " regions, where most pixels count no photon, is it mostly negative by nature."
    )
    caption += " Grey pixels were not measured." * bool(np.isnan(measured).any())
    height = len(labels) * picture_height((0, measured.shape[2], 0, measured.shape[1]), 3) * 0.92
    return Panel(
        title, caption, height, lambda figure: _draw_frames(figure, measured, fitted, labels)
    )


def _draw_frames(figure: FigureBase, measured: Array, fitted: Array, labels: list[str]) -> None:
    """Draw a row for each frame: its measured amplitudes, the fitted ones, and the difference."""
    grid = figure.subplots(len(labels), 3, squeeze=False)
    greyed = [colormaps[name].with_extremes(bad=UNKNOWN_INK) for name in ("viridis", "RdBu_r")]
    for row, label, seen, fit in zip(grid, labels, measured, fitted, strict=True):
        top, largest = positive_top([seen]), positive_top([seen], 1.0)
        norm, floor = Normalize(0, top), 0.0
        if largest > _WIDE_RANGE * positive_top([seen], 0.5):
            floor = max(positive_top([seen], 0.02), 1e-5 * largest)
            norm = LogNorm(floor, largest)
        reach = positive_top([abs(seen - fit)], 0.995)
        scale = ScalarMappable(norm, greyed[0])
        shown = (
            (f"Measured, {label}", np.maximum(seen, floor), scale),
            ("Fitted", np.maximum(fit, floor), scale),
            ("Measured − fitted", seen - fit, ScalarMappable(Normalize(-reach, reach), greyed[1])),
        )
        for axes, (title, values, own) in zip(row, shown, strict=True):
            axes.imshow(values, own.cmap, own.norm, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[], frame_on=False)
            colour_bar(axes, own, _UNIT)
    rows, columns = measured.shape[1:]
    grid[-1, 0].set_xlabel(f"{rows} × {columns} detector pixels")


def _draw_lines(figure: FigureBase, measured: Array, fitted: Array, labels: list[str]) -> None:
    """Plot each one-dimensional frame's measured amplitudes as dots, over the fitted curve."""
    column = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for axes, label, seen, fit in zip(column, labels, measured, fitted, strict=True):
        axes.plot(seen, ".", color=ORANGE, markersize=3.5, label="measured")
        axes.plot(fit, color=BLUE, linewidth=0.8, label="fitted")
        axes.set(title=label.capitalize(), ylabel=f"amplitude ({_UNIT})")
        if positive_top([seen], 1.0) > _WIDE_RANGE * positive_top([seen], 0.5):
            axes.set_yscale("log")
    column[0].legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2)
    column[-1].set_xlabel("detector pixel")


def _draw_scatter(figure: FigureBase, measured: Array, fitted: Array, labels: list[str]) -> None:
    """Plot measured against fitted amplitudes, for a matrix, whose measurements have no order."""
    left, right = figure.subplots(1, 2)
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.6)
    right.axhline(0, color=GREY, linewidth=0.6)
    for axes, values, name in (
        (left, measured, "Measured"),
        (right, measured - fitted, "Measured − fitted"),
    ):
        axes.plot(fitted.ravel(), values.ravel(), ".", color=BLUE, markersize=3, alpha=0.6)
        axes.set(title=f"{name} ({_UNIT})", xlabel=f"fitted amplitude ({_UNIT})")


def _draw_prtf(figure: FigureBase, result: Result) -> None:
    """Plot the phase retrieval transfer function against spatial frequency, with the level 1/e."""
    axes = figure.subplots()
    axes.plot(result.arrays["prtf_frequency"], result.arrays["prtf"], color=BLUE)
    axes.axhline(1 / np.e, color=GREY, linewidth=0.7, linestyle="--", label="1/e")
    axes.set(title="Phase retrieval transfer function", xlabel=FREQUENCY_LABEL)
    axes.set(xlim=(0, None), ylim=(0, max(1.05, axes.get_ylim()[1])))
    axes.legend(loc="lower left")


def _draw_convergence(figure: FigureBase, result: Result) -> None:
    """Plot the residual after each pass, in one colour for each method."""
    axes, history = figure.subplots(), dict(result.history)
    if result.facts.get("calibration"):  # the log ends on the residual without the terms
        history["residual"] = np.append(
            history["residual"][:-1], result.facts["corrected_residual"]
        )
    for place, method in enumerate(dict.fromkeys(history["method"].tolist())):
        residuals = np.where(history["method"] == method, history["residual"], np.nan)
        _plot_by_stage(axes, history, residuals, method, _METHOD_INKS[place % len(_METHOD_INKS)])
    if "error" in history:
        _plot_by_stage(axes, history, history["error"], "relative error against the truth", GREY)
    if (np.isfinite(history["residual"]) & (history["residual"] > 0)).any():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="pass", ylabel="residual (relative)")
    axes.grid(axis="y", color="#e6e9ee", linewidth=0.6)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6)


def _plot_by_stage(
    axes: Axes, history: dict[str, Array], values: Array, label: str, ink: str
) -> None:
    """Plot `values` against the pass, with a gap wherever a stage or a colour channel ends."""
    parts = history["stage"] + 1j * history.get("channel", np.zeros(len(values)))
    breaks = np.flatnonzero(np.diff(parts)) + 1
    x, y = (np.insert(v.astype(float), breaks, np.nan) for v in (history["iteration"], values))
    marker = "." if len(values) < 120 else ""
    axes.plot(x, np.where(np.isfinite(y), y, np.nan), color=ink, marker=marker, ms=4, label=label)
