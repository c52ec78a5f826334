"""The report's drawing of a modulator's fitted response."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from prcli.pictures.report.style import BLUE, GREY, Panel
from prcli.result import Result


def calibration_panels(result: Result) -> list[Panel]:
    """Return the panel of the modulator's phase response, if that term was fitted."""
    if not (response := result.facts.get("calibration", {}).get("response")):
        return []
    caption = (
        "The phase that the modulator really gave for each level of the masks, counted from the"
        " lowest level. One turn is 2π."
    )
    return [
        Panel("Modulator response", caption, 3.2, lambda figure: _draw_response(figure, response))
    ]


def _draw_response(figure: FigureBase, response: Mapping[str, Any]) -> None:
    """Plot the fitted phase against the stated one, and their difference beside it."""
    levels, phases = np.array(response["levels"]), np.array(response["phases"])
    phases += levels[0] - phases[0]
    curve, error = figure.subplots(1, 2)
    curve.plot(levels, levels, color=GREY, linewidth=0.8, linestyle="--", label="as stated")
    curve.plot(levels, phases, color=BLUE, label=f"fitted: depth {response['depth']:.2f} turns")
    curve.set(title="The modulator's phase (turns)", xlabel="stated phase (turns)")
    curve.legend(loc="upper left")
    error.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    error.plot(levels, phases - levels, color=BLUE)
    error.set(title="Fitted − stated (turns)", xlabel="stated phase (turns)")
