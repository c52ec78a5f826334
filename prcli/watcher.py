"""The callbacks through which a run reports its progress."""

from collections.abc import Callable, Mapping
from typing import Any


class Watcher:
    """Receives reports of a run's progress, and ignores them. Subclasses display them."""

    # Called after every pass with its number, the field and the residual.
    after_pass: Callable[[int, Any, float], object] | None = None

    def in_stage(self, stage: int | None, activity: str, passes: int, limit: float) -> None:
        """Report the stage about to make more passes. `stage` is None for an auxiliary fit."""

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Report the passes made so far and the residual, a few times a second."""

    def stage_ended(self, activity: str) -> None:
        """Report that a stage has ended, and what the run does until the next one."""

    def begin(self, part: str) -> None:
        """Report that the run starts on a shot or colour channel, such as "shot 3 of 8"."""

    def trial(self, case: str, number: int, trials: int) -> None:
        """Report that a study starts one trial of a case."""

    def part_done(self, activity: str, done: int, total: int) -> None:
        """Report that `done` of the `total` parts of an activity are finished."""

    def frames_done(self, done: int, total: int) -> None:
        """Report how many frames the current pass over a large scan has visited."""

    def turn_to(self, activity: str) -> None:
        """Report that the run starts an activity outside any solver, such as packing frames."""

    def scans(self, done: int, total: int, verdicts: Mapping[str, int]) -> None:
        """Report how many inputs of a batch are finished, and the count of each verdict."""

    def note(self, text: str) -> None:
        """Pass on a message that the user may want to see."""
