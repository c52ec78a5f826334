"""The report's drawing of a lens's pupil."""

import numpy as np
from matplotlib.figure import FigureBase

from prcli.arrays import Array
from prcli.pictures.report.style import BLUE, GREY, Panel, colour_bar, positive_top
from prcli.pictures.wavefront import TERMS, Wavefront
from prcli.result import Result

_FIRST_INDEX = 4  # Noll's index of the first of TERMS
_VIEW = 1.08  # the images' half width, in aperture radii


def pupil_panels(result: Result) -> list[Panel]:
    """Return the panel of the lens's pupil, if the result has one that looks like a point's."""
    pupil, radii = result.arrays.get("pupil"), result.facts.get("pupil_radius", ())
    if pupil is None or pupil.ndim != 2 or len(radii) != 2:
        return []
    if (wavefront := Wavefront.of(pupil, radii)) is None:
        return []
    caption = (
        "The lens's pupil, assuming that the object is a point. The wavefront is unwrapped, with"
        f" piston and tilt removed, and its error is {np.nanstd(wavefront.waves):.3f} waves rms."
        " The Zernike terms have Noll's numbers, and the defocus is that at distance 0."
    )
    return [Panel("Pupil", caption, 3.2, lambda figure: _draw_pupil(figure, pupil, wavefront))]


def _draw_pupil(figure: FigureBase, pupil: Array, wavefront: Wavefront) -> None:
    """Draw the pupil's amplitude, its wavefront, and a bar for each Zernike coefficient."""
    left, middle, bars = figure.subplots(1, 3, width_ratios=(1, 1, 0.8))
    reach, amplitude = positive_top([abs(wavefront.waves)], 0.99), abs(pupil)
    for axes, title, values, colours, low, high in (
        (left, "Amplitude (relative)", amplitude / positive_top([amplitude]), "viridis", 0, 1),
        (middle, "Wavefront (waves)", wavefront.waves, "RdBu_r", -reach, reach),
    ):
        mesh = axes.pcolormesh(wavefront.x, wavefront.y, values, cmap=colours, vmin=low, vmax=high)
        axes.set(title=title, xlabel="x (aperture radii)", aspect="equal")
        axes.set(xlim=(-_VIEW, _VIEW), ylim=(_VIEW, -_VIEW), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
        colour_bar(axes, mesh)
    left.set_ylabel("y (aperture radii)")

    names = [f"{index} {term[0]}" for index, term in enumerate(TERMS, _FIRST_INDEX)]
    drawn = bars.barh(names, wavefront.coefficients, color=BLUE)
    bars.bar_label(drawn, fmt="{:z.3f}", padding=2, color=GREY, fontsize=7.5)
    bars.axvline(0, color=GREY, linewidth=0.6)
    span = 1.9 * max(abs(wavefront.coefficients).max(), 1e-3)
    bars.set(title="Zernike terms (waves rms)", xlim=(-span, span), ylim=(len(TERMS), -1))
