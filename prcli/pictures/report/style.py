"""The colours, sizes and helpers that the report's panels share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import FigureBase

from prcli.arrays import Array
from prcli.pictures.colours import phase_ramp, phase_wheel
from prcli.result import FAILED, RECOVERED, UNCERTAIN

WIDTH = 10.4  # inches
BLUE, ORANGE, INK, GREY = "#2563a8", "#d9822b", "#1f2630", "#667080"
VERDICT_INKS = {RECOVERED: "#1d7a4c", UNCERTAIN: "#a86a00", FAILED: "#b3261e"}
UNKNOWN_INK = "#b9bec6"
PHASE_TICKS = {-np.pi: "−π", 0: "0", np.pi: "π"}
FREQUENCY_LABEL = "spatial frequency (cycles per pixel)"

STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "text.color": INK,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#aab1bb",
    "axes.labelcolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


class Panel(NamedTuple):
    """One section of the report: its title, caption and height, and the function that draws it."""

    title: str
    caption: str
    height: float  # inches
    draw: Callable[[FigureBase], None]


def picture_height(extent: Sequence[float], columns: int) -> float:
    """Return the height in inches of a row of `columns` images of this extent, with labels."""
    left, right, bottom, top = extent
    shape = abs(bottom - top) / abs(right - left)
    return min(max((WIDTH / columns - 1.1) * shape, 1.0), 4.0) + 0.8


def colour_bar(axes: Axes, scale: ScalarMappable, label: str = "") -> Colorbar:
    """Add a slim colour bar to the right of an image, and return it."""
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)
    bar.outline.set_visible(False)
    bar.ax.yaxis.set_offset_position("left")
    return bar


def phase_scale(span: tuple[float, float] | None) -> ScalarMappable:
    """Return the colour scale for a phase within `span`, or the cyclic one if `span` is None."""
    inks = phase_ramp() if span else phase_wheel()
    return ScalarMappable(Normalize(*span or (-np.pi, np.pi)), ListedColormap(inks[-1] / 255))


def positive_top(arrays: Sequence[Array], share: float = 0.999) -> float:
    """Return a quantile of the positive, finite values, or 1 if there are none."""
    values = np.concatenate([array[np.isfinite(array) & (array > 0)] for array in arrays])
    return float(np.quantile(values, share)) if values.size else 1.0
