"""The report's panels for a scan: its field, probe, scan positions and resolution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from prcli.pictures.colours import phase_colours
from prcli.pictures.report.style import (
    BLUE,
    FREQUENCY_LABEL,
    GREY,
    ORANGE,
    PHASE_TICKS,
    Panel,
    colour_bar,
    phase_scale,
    picture_height,
)
from prcli.pictures.report.views import View, views_of
from prcli.pictures.scan_preview import position_corrections, value_range
from prcli.pictures.unwrapping import unwrapped
from prcli.pictures.words import resolution_text
from prcli.result import Result

_MOST_MODES = 6


def scan_panels(result: Result) -> list[Panel]:
    """Return a scan's panels: the field, the probe, the positions, and any drift of the beam."""
    view = views_of(result)[0]
    field = "The part of the sample that the probe lit. The phase is unwrapped, less a linear ramp."
    rows, columns = result.arrays["probe"].shape[1:]
    probe = (
        f"Each mode, {rows} × {columns} pixels of the field in size, with its share of the probe's"
        " intensity. Brightness shows amplitude, and hue shows phase."
    )
    stage = "Dots mark the given scan positions, and any lines point towards the fitted ones."
    if "ring_correlation" in result.arrays:
        stage += " The ring correlation compares separate fits to two halves of the frames."
    panels = [
        Panel(
            "Field", field, picture_height(view.extent, 2), lambda f: _draw_field(f, result, view)
        ),
        Panel("Probe", probe, 2.1, lambda figure: _draw_modes(figure, result)),
        Panel(
            "Positions and resolution", stage, 3.8, lambda figure: _draw_positions(figure, result)
        ),
    ]
    if "pointing" in result.arrays:
        caption = "How far the beam's drift has moved each frame on the detector."
        panels.append(
            Panel("Pointing", caption, 2.4, lambda figure: _draw_pointing(figure, result))
        )
    return panels


def _draw_field(figure: FigureBase, result: Result, view: View) -> None:
    """Draw the amplitude and the unwrapped phase of the lit part of the field, in grey."""
    lit = result.arrays["lit"] != 0
    maps = {
        "Amplitude (relative)": np.where(lit, abs(result.field), np.nan),
        "Phase (rad)": unwrapped(result.field, lit),
    }
    for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        scale = ScalarMappable(Normalize(*value_range(values)), "gray")
        axes.imshow(values[view.index], scale.cmap, scale.norm, extent=view.extent)
        axes.set(title=title, ylabel=view.axes[0][0], xlabel=view.axes[1][0], facecolor="#e9eef6")
        colour_bar(axes, scale)


def _draw_modes(figure: FigureBase, result: Result) -> None:
    """Draw the probe's strongest modes, with amplitude as brightness and phase as hue."""
    row = figure.subplots(1, _MOST_MODES)
    for axes in row:
        axes.set_axis_off()
    modes = zip(
        row, np.nan_to_num(result.arrays["probe"]), result.facts["mode_shares"], strict=False
    )
    for place, (axes, mode, share) in enumerate(modes, 1):
        brightness = (abs(mode) / value_range(abs(mode))[1]).clip(0, 1)
        axes.imshow(phase_colours(np.angle(mode), brightness))
        axes.set_title(f"Probe mode {place}: {share:.1%}")
    bar = colour_bar(axes, phase_scale(None), "phase (rad)")
    bar.set_ticks(list(PHASE_TICKS), labels=list(PHASE_TICKS.values()))


def _draw_positions(figure: FigureBase, result: Result) -> None:
    """Plot the scan positions with their fitted corrections, beside the ring correlation."""
    left, right = figure.subplots(1, 2)
    places, moved, factor = position_corrections(result)
    rows, columns = np.stack([places, places + factor * moved]).transpose(2, 0, 1)
    left.plot(columns, rows, color=ORANGE, linewidth=0.8)
    left.plot(columns[0], rows[0], ".", color=BLUE, markersize=2)
    title = "Scan positions" + f"; corrections magnified {factor:g} times" * bool(moved.any())
    left.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)", aspect="equal")
    left.invert_yaxis()
    if "ring_correlation" in result.arrays:
        _draw_ring_correlation(right, result)
    else:
        right.set_axis_off()


def _draw_ring_correlation(axes: Axes, result: Result) -> None:
    """Plot the Fourier ring correlation, its half-bit threshold and the stated resolution."""
    frequencies, correlation, threshold = result.arrays["ring_correlation"].T
    axes.plot(frequencies, correlation, color=BLUE)
    axes.plot(frequencies, threshold, "--", color=GREY, linewidth=0.7, label="half-bit threshold")
    axes.set(title="Fourier ring correlation", xlabel=FREQUENCY_LABEL, xlim=(0, 0.5))
    axes.set_ylim(min(0, correlation.min()), 1.02)
    if pixels := result.facts.get("resolution_pixels"):
        label = f"resolution: {resolution_text(result)}"
        axes.axvline(0.5 / pixels, color=ORANGE, linewidth=0.8, label=label, clip_on=False)
    axes.legend(loc="lower left")


def _draw_pointing(figure: FigureBase, result: Result) -> None:
    """Plot how far the beam's drift has shifted each frame, along the rows and the columns."""
    axes, shifts = figure.subplots(), result.arrays["pointing"]
    fitted = np.flatnonzero(shifts.any(axis=1))  # a frame that was left out has zeros
    for values, colour, name in zip(shifts.T, (BLUE, ORANGE), ("rows", "columns"), strict=True):
        axes.plot(fitted, values[fitted], color=colour, label=name)
    axes.set(xlabel="frame", ylabel="shift (detector pixels)")
    axes.legend()
