"""The report's panels of the field: its amplitude, phase and uncertainty."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase

from prcli.arrays import Array
from prcli.pictures.ranges import Ranges, like_field
from prcli.pictures.report.style import (
    BLUE,
    PHASE_TICKS,
    UNKNOWN_INK,
    Panel,
    colour_bar,
    phase_scale,
    picture_height,
    positive_top,
)
from prcli.pictures.report.views import View, views_of
from prcli.pictures.scan_preview import value_range
from prcli.pictures.unwrapping import is_smooth, unwrapped
from prcli.pictures.words import amplitude_unit
from prcli.result import Result

_CHANNEL_INKS = ("#c2413b", "#2e8b57", BLUE)
_FAINT = 0.02  # a curve shows no phase below this fraction of the largest amplitude


class _Map(NamedTuple):
    """One quantity to draw as an image: its values in each view, and their shared colour scale."""

    title: str
    planes: list[Array]
    scale: ScalarMappable
    lightness: list[Array] | None = None


def field_panels(result: Result) -> list[Panel]:
    """Return the panels that show the field: curves if it has one axis, and otherwise images."""
    views = views_of(result)
    if len(views[0].axes) == 1:
        caption = "The band is ± 2 standard deviations." * ("uncertainty" in result.arrays)
        panels = [Panel("Field", caption, 4.2, lambda figure: _draw_curves(figure, result, views))]
    else:
        panels = [_map_panel(result, views), *_unwrapped_panels(result, views)]
    if result.facts.get("colour") and len(views[0].axes) == 2:
        height = picture_height(views[0].extent, 2)
        draw = lambda figure: _draw_in_colour(figure, result, views)  # noqa: E731
        panels.insert(0, Panel("Colour", "The amplitudes as red, green and blue.", height, draw))
    if "coefficients" in result.arrays:
        caption = "The field's coefficients in the basis where it is sparse, in their stored order."
        panels.append(Panel("Coefficients", caption, 2.3, lambda f: _draw_coefficients(f, result)))
    return panels


def _map_panel(result: Result, views: list[View]) -> Panel:
    """Return the panel with images of the amplitude, the phase and any uncertainty in each view."""
    maps, support = _maps(result, views), like_field(result, "support")
    single = len(views) == 1
    rows, columns = (1, len(maps)) if single else (len(maps), len(views))

    def draw(figure: FigureBase) -> None:
        """Draw each quantity in each view, with colour bars and the support's outline."""
        grid = figure.subplots(rows, columns, squeeze=False)
        for shown, line in zip(maps, grid.T if single else grid, strict=True):
            for place, (view, axes) in enumerate(zip(views, line, strict=True)):
                colours = shown.scale.to_rgba(shown.planes[place])[..., :3]
                if shown.lightness:
                    colours = colours * shown.lightness[place][..., None]
                _draw_image(axes, colours, view, ", ".join(filter(None, (shown.title, view.title))))
                if single and shown is not maps[0]:
                    axes.set_ylabel("")
                if support is not None and shown is maps[0]:
                    _draw_outline(axes, support[view.index], view)
            bar = colour_bar(line[-1], shown.scale)
            if shown.scale.norm.vmin == -np.pi:
                bar.set_ticks(list(PHASE_TICKS), labels=list(PHASE_TICKS.values()))

    caption = "The phase is darkened where the amplitude is low."
    caption += " The white line is the edge of the support." * (support is not None)
    caption += " The uncertainty is each pixel's standard deviation." * (len(maps) > 2)
    height = rows * max(picture_height(view.extent, columns) for view in views)
    return Panel("Field", caption, height, draw)


def _maps(result: Result, views: list[View]) -> list[_Map]:
    """Return the amplitude, phase and any uncertainty in each view, with their colour scales."""
    fields, ranges = [result.field[view.index] for view in views], _ranges(result, views)
    amplitudes = [abs(field).astype(float) for field in fields]
    phases, lightness = list(map(np.angle, fields)), list(map(ranges.lightness, fields))
    unit, scale = amplitude_unit(result), ScalarMappable(Normalize(0, ranges.top), "viridis")
    maps = [
        _Map(f"Amplitude ({unit})", amplitudes, scale),
        _Map("Phase (rad)", phases, phase_scale(ranges.phase), lightness),
    ]
    if (deviation := like_field(result, "uncertainty")) is not None:
        planes = [deviation[view.index].astype(float) for view in views]
        inks = colormaps["magma"].with_extremes(bad=UNKNOWN_INK)
        scale = ScalarMappable(_uncertainty_norm(planes), inks)
        maps.append(_Map(f"Uncertainty ({unit})", planes, scale))
    return maps


def _uncertainty_norm(planes: list[Array]) -> Normalize:
    """Return the uncertainty's colour scale: logarithmic if a few pixels are far above the rest."""
    top, typical = positive_top(planes), positive_top(planes, 0.5)
    return LogNorm(typical / 3, top, clip=True) if top > 20 * typical else Normalize(0, top)


def _ranges(result: Result, views: list[View]) -> Ranges:
    """Return the colour ranges of the amplitude and the phase, shared by all the views."""
    deviation = like_field(result, "uncertainty")
    deviations = [] if deviation is None else [deviation[view.index] for view in views]
    return Ranges.of([result.field[view.index] for view in views], deviations)


def _unwrapped_panels(result: Result, views: list[View]) -> list[Panel]:
    """Return a panel of the unwrapped phase, if the phase wraps and is smooth enough to unwrap."""
    fields = [result.field[view.index] for view in views]
    if _ranges(result, views).phase or not all(map(is_smooth, fields)):
        return []
    phases = list(map(unwrapped, fields))
    scale = phase_scale(value_range(np.concatenate([phase.ravel() for phase in phases])))

    def draw(figure: FigureBase) -> None:
        """Draw the unwrapped phase in each view, with one colour bar for all."""
        row = figure.subplots(1, len(views), squeeze=False)[0]
        for axes, view, phase in zip(row, views, phases, strict=True):
            title = ", ".join(filter(None, ("Unwrapped phase (rad)", view.title)))
            _draw_image(axes, scale.to_rgba(phase)[..., :3], view, title)
        colour_bar(row[-1], scale)

    caption = "Dark pixels are left out. Parts that they separate may be off by multiples of 2π."
    height = max(picture_height(view.extent, max(len(views), 2)) for view in views)
    return [Panel("Unwrapped phase", caption, height, draw)]


def _draw_image(axes: Axes, colours: Array, view: View, title: str) -> None:
    """Draw an RGB image on a view's labelled axes, to scale unless it is very long and thin."""
    rows, columns = colours.shape[:2]
    aspect: Any = view.aspect if 1 / 6 < rows / columns < 6 else "auto"
    axes.imshow(np.nan_to_num(colours), extent=view.extent, aspect=aspect, interpolation="nearest")
    axes.set(title=title, ylabel=view.axes[0][0], xlabel=view.axes[1][0])


def _draw_outline(axes: Axes, support: Array, view: View) -> None:
    """Draw the edge of the support as a white line."""
    if min(support.shape) > 1 and support.any() and not support.all():
        y, x = (positions for _, positions in view.axes)
        axes.contour(x, y, support.astype(float), [0.5], colors="white", linewidths=0.6)


def _draw_in_colour(figure: FigureBase, result: Result, views: list[View]) -> None:
    """Draw the amplitudes of the three colour channels as one RGB image."""
    planes = [abs(result.field[view.index]).astype(float) for view in views]
    colours = (np.stack(planes, axis=-1) / positive_top(planes)).clip(0, 1)
    _draw_image(figure.subplots(), colours, views[0], "")


def _draw_curves(figure: FigureBase, result: Result, views: list[View]) -> None:
    """Plot a one-dimensional field's amplitude, with its error band, above its phase."""
    upper, lower = figure.subplots(2, sharex=True)
    deviation = like_field(result, "uncertainty")
    ((name, at),) = views[0].axes
    for view, ink in zip(views, _CHANNEL_INKS[-len(views) :], strict=True):
        values = result.field[view.index]
        amplitude, lit = abs(values), abs(values) > _FAINT * abs(values).max()
        upper.plot(at, amplitude, color=ink)
        if deviation is not None:
            band = 2 * deviation[view.index]
            upper.fill_between(at, (amplitude - band).clip(0), amplitude + band, fc=ink, alpha=0.25)
        lower.plot(at[lit], np.angle(values[lit]), ".", color=ink, markersize=3)
    upper.set(title=f"Amplitude ({amplitude_unit(result)})", ylim=(0, None))
    lower.set(title="Phase (rad)", xlabel=name)
    if span := _ranges(result, views).phase:
        margin = 0.1 * (span[1] - span[0])
        lower.set_ylim(span[0] - margin, span[1] + margin)
    else:
        lower.set_ylim(-3.4, 3.4)
        lower.set_yticks(list(PHASE_TICKS), list(PHASE_TICKS.values()))


def _draw_coefficients(figure: FigureBase, result: Result) -> None:
    """Plot the magnitudes of a sparse field's coefficients as vertical lines."""
    magnitudes, axes = abs(result.arrays["coefficients"]).ravel(), figure.subplots()
    at = np.flatnonzero(magnitudes > 1e-5 * magnitudes.max())
    axes.vlines(at, 0, magnitudes[at], color=BLUE)
    axes.set(title=f"Magnitude ({amplitude_unit(result)})", xlabel="index of the coefficient")
    axes.set(xlim=(-1, magnitudes.size), ylim=(0, None))
