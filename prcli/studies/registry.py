"""The list of studies. It imports none of them, so that --help starts at once."""

import difflib
import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from prcli.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from prcli.studies.base import Findings, Run


@dataclass(frozen=True)
class Study:
    name: str
    location: str  # module.function, in this package
    trials: int  # by default
    summary: str
    takes_image: bool = False

    def load(self) -> "Callable[[Run], Findings]":
        module, name = self.location.split(".")
        study: Callable[[Run], Findings] = getattr(
            importlib.import_module(f"prcli.studies.{module}"), name
        )
        return study


STUDIES = (
    Study("altmin-decay", "altmin.decay", 20, "AltMin, Fig. 3b: the error falls geometrically"),
    Study("verdict", "verdict.verdicts", 600, "How often prcli's verdict is right"),
)


def find_study(name: str) -> Study:
    for study in STUDIES:
        if study.name == name:
            return study
    close = difflib.get_close_matches(name, [study.name for study in STUDIES], 1)
    hint = f"Did you mean {close[0]}?" if close else "List them with: prcli study"
    raise InputError(f"There is no study '{name}'. {hint}")
