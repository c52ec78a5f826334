"""The report's drawings of a scan: its lit part, its probe, its positions and its resolution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from prcli.pictures.colours import phase_colours
from prcli.pictures.report.style import BLUE, GREY, ORANGE, Panel, colour_bar, picture_height
from prcli.pictures.report.views import View, views_of
from prcli.pictures.scan_preview import moves, value_range
from prcli.pictures.unwrapping import unwrapped
from prcli.result import Result

_MOST_MODES = 6


def scan_panels(result: Result) -> list[Panel]:
    view = views_of(result)[0]
    field = "The part that the scan has lit, less the phase ramp. The phase is unwrapped."
    probe = "Brightness is amplitude and hue is phase. Each mode has its share of the light."
    stage = "Lines run from the given positions towards the fitted ones."
    stage += " The ring correlation is that of two halves of the scan." * (
        "ring_correlation" in result.arrays
    )
    panels = [
        Panel("Field", field, picture_height(view.extent, 2), lambda f: _field(f, result, view)),
        Panel("Probe", probe, 2.1, lambda figure: _modes(figure, result)),
        Panel("Scan", stage, 3.8, lambda figure: _scan(figure, result)),
    ]
    if "pointing" in result.arrays:
        caption = "How far the beam's drift has moved each frame on the detector."
        panels.append(Panel("Pointing", caption, 2.4, lambda figure: _pointing(figure, result)))
    return panels


def _field(figure: FigureBase, result: Result, view: View) -> None:
    lit = result.arrays["lit"] != 0
    maps = {
        "Amplitude": np.where(lit, abs(result.field), np.nan),
        "Phase (rad)": unwrapped(result.field, lit),
    }
    for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        scale = ScalarMappable(Normalize(*value_range(values)), "gray")
        axes.imshow(values[view.index], scale.cmap, scale.norm, extent=view.extent)
        axes.set(title=title, ylabel=view.axes[0][0], xlabel=view.axes[1][0], facecolor="#e9eef6")
        colour_bar(axes, scale)


def _modes(figure: FigureBase, result: Result) -> None:
    row = figure.subplots(1, _MOST_MODES)
    for axes in row:
        axes.set_axis_off()
    modes = zip(
        row, np.nan_to_num(result.arrays["probe"]), result.facts["mode_shares"], strict=False
    )
    for place, (axes, mode, share) in enumerate(modes, 1):
        brightness = (abs(mode) / value_range(abs(mode))[1]).clip(0, 1)
        axes.imshow(phase_colours(np.angle(mode), brightness))
        axes.set_title(f"Mode {place}: {share:.1%}")


def _scan(figure: FigureBase, result: Result) -> None:
    left, right = figure.subplots(1, 2)
    places, moved, factor = moves(result)
    rows, columns = np.stack([places, places + factor * moved]).transpose(2, 0, 1)
    left.plot(columns, rows, color=ORANGE, linewidth=0.8)
    left.plot(columns[0], rows[0], ".", color=BLUE, markersize=2)
    title = f"Positions, with moves {factor:g} times longer" if moved.any() else "Positions"
    left.set(title=title, xlabel="column (pixels)", ylabel="row (pixels)", aspect="equal")
    left.invert_yaxis()
    if "ring_correlation" in result.arrays:
        _rings(right, result)
    else:
        right.set_axis_off()


def _rings(axes: Axes, result: Result) -> None:
    frequencies, correlation, threshold = result.arrays["ring_correlation"].T
    axes.plot(frequencies, correlation, color=BLUE)
    axes.plot(frequencies, threshold, color=GREY, linewidth=0.7, linestyle="--", label="half a bit")
    axes.set(title="Fourier ring correlation", xlabel="cycles a pixel", xlim=(0, 0.5))
    axes.set_ylim(min(0, correlation.min()), 1.02)
    if pixels := result.facts.get("resolution_pixels"):
        label = f"half period of {pixels:.3g} pixels"
        axes.axvline(0.5 / pixels, color=ORANGE, linewidth=0.8, label=label, clip_on=False)
    axes.legend(loc="lower left")


def _pointing(figure: FigureBase, result: Result) -> None:
    axes, shifts = figure.subplots(), result.arrays["pointing"]
    fitted = np.flatnonzero(shifts.any(axis=1))  # a frame that was left out has zeros
    for values, colour, name in zip(shifts.T, (BLUE, ORANGE), ("rows", "columns"), strict=True):
        axes.plot(fitted, values[fitted], color=colour, label=name)
    axes.set(xlabel="frame", ylabel="shift (detector pixels)")
    axes.legend()
