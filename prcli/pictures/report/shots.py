"""The report's panel for a table of shots, which replaces their many convergence curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from prcli.pictures.report.style import VERDICT_INKS, Panel


def shots_panel(shots: Sequence[Mapping[str, Any]]) -> Panel:
    """Return the panel that shows each shot's residual, estimated error and verdict."""
    caption = "One dot for each shot, coloured by its verdict. A poor fit may have no estimate."
    return Panel("Shots", caption, 2.7, lambda figure: _draw_shots(figure, shots))


def _draw_shots(figure: FigureBase, shots: Sequence[Mapping[str, Any]]) -> None:
    """Plot the residual and the estimated error against the shot's number, coloured by verdict."""
    titles = {"residual": "Residual (relative)", "estimated_error": "Estimated relative error"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        values = np.array([shot[key] for shot in shots], float)
        for verdict, ink in VERDICT_INKS.items():
            places = [at for at, shot in enumerate(shots) if shot["verdict"] == verdict]
            label = f"{len(places):,} {verdict}"
            axes.plot(places, values[places], ".", color=ink, markersize=4, label=label)
        axes.set(title=title, xlabel="shot", ylim=(0, None))
    axes.legend(loc="lower right", ncols=3)
