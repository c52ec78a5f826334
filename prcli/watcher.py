"""How a run tells whoever started it what is going on."""

from collections.abc import Callable, Mapping
from typing import Any


class Watcher:
    """Hears nothing. The command line's watchers show progress."""

    # Called after every pass with its number, the field and the residual.
    after_pass: Callable[[int, Any, float], object] | None = None

    def in_stage(self, stage: int | None, activity: str, passes: int, limit: float) -> None:
        """Called before a stage goes on. One that does not lead to the result has no number."""

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Called between passes, a few times a second."""

    def stage_ended(self, activity: str) -> None:
        """Called with what the run does until its next stage."""

    def begin(self, part: str) -> None:
        """Called as a run turns to one of its shots or colour channels, such as "shot 3 of 8"."""

    def trial(self, case: str, number: int, trials: int) -> None:
        """Called as a study begins a trial."""

    def part_done(self, activity: str, done: int, total: int) -> None:
        """Called as work of a known length goes on."""

    def frames_done(self, done: int, total: int) -> None:
        """Called during a pass over a large scan, with the number of frames that it has visited."""

    def turn_to(self, activity: str) -> None:
        """Called as a run begins work that is no stage of a solver, such as packing frames."""

    def scans(self, done: int, total: int, verdicts: Mapping[str, int]) -> None:
        """Called a few times a second during a batch."""

    def note(self, text: str) -> None:
        """Called with a fact that the user may want to know."""
