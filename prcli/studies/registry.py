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
    """A study's entry in the list: its name, where its function is, and a line for --help."""

    name: str
    location: str  # module.function, in this package
    trials: int  # the default number of trials
    summary: str
    takes_image: bool = False

    def load(self) -> "Callable[[Run], Findings]":
        """Import the study's module, and return the function that runs it."""
        module, name = self.location.split(".")
        study: Callable[[Run], Findings] = getattr(
            importlib.import_module(f"prcli.studies.{module}"), name
        )
        return study


STUDIES = (
    Study("altmin-samples", "altmin.samples", 20, "AltMin, Figs. 1, 2: measurements and time"),
    Study("altmin-noise", "altmin.noise", 5, "AltMin, Fig. 3a: error against noise"),
    Study("altmin-decay", "altmin.decay", 20, "AltMin, Fig. 3b: the error falls geometrically"),
    Study("kaczmarz-recovery", "kaczmarz_recovery.recovery", 5, "Kaczmarz, Fig. 1: recovery rates"),
    Study("kaczmarz-starts", "kaczmarz_recovery.starts", 5, "Kaczmarz, Fig. 2: random starts"),
    Study("kaczmarz-speed", "kaczmarz.speed", 10, "Kaczmarz, Table 1: passes to high accuracy"),
    Study("kaczmarz-images", "kaczmarz.images", 3, "Kaczmarz, Table 2: pictures", takes_image=True),
    Study("kaczmarz-noise", "kaczmarz.noise", 3, "Kaczmarz, Fig. 3: error against noise"),
    Study("kaczmarz-relaxation", "kaczmarz.relaxation", 50, "Kaczmarz, Fig. 5: longer steps"),
    Study("phasecut-tables", "phasecut.tables", 30, "PhaseCut, Tables 1 to 3: three models", True),
    Study("phasecut-trace", "phasecut.trace", 20, "PhaseCut, Fig. 3: trace against weak PhaseLift"),
    Study("phasecut-noise", "phasecut.noise", 6, "PhaseCut, Figs. 4 and 5: noise", True),
    Study("cprl-simple", "cprl.simple", 40, "CPRL, §5.1: two values in 64; the coherence bound"),
    Study("cprl-image", "cprl.image", 1, "CPRL, §5.2: a 20×20 image from 400 intensities"),
    Study("cprl-phantom", "cprl.phantom", 1, "CPRL, §5.3: the 30×30 Shepp-Logan phantom"),
    Study("verdict", "verdict.verdicts", 600, "How often prcli's verdict is right"),
    Study("scan-verdict", "scan_verdict.verdicts", 200, "The same for ptychographic scans"),
)


def find_study(name: str) -> Study:
    """Return the study of this name, or raise an InputError that suggests the nearest name."""
    for study in STUDIES:
        if study.name == name:
            return study
    close = difflib.get_close_matches(name, [study.name for study in STUDIES], 1)
    hint = f"Did you mean {close[0]}?" if close else "List them with: prcli study"
    raise InputError(f"There is no study '{name}'. {hint}")
