"""Progress on standard error: one live line on a terminal, or occasional lines in a log."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

from prcli.cli import console
from prcli.watcher import Watcher

_QUIET_SECONDS = 0.5  # a run shorter than this shows no progress, and loads no library for it
# Off a terminal, the first line comes after this time, and the intervals then double.
_FIRST_LINE_SECONDS = 5.0
_LONGEST_SILENCE = 600.0  # seconds between lines at most, in a batch, a sweep or a study
_RUN_SILENCE = 60.0  # the same within one reconstruction
_STAGE_SILENCE = 10.0  # the same once a reconstruction has come to a new stage
_BAR = 24  # the progress bar's width in characters


class _Progress(Watcher):
    """The watcher that shows a run's progress on standard error."""

    def __init__(self) -> None:
        self._start, self._live = time.monotonic(), sys.stderr.isatty()
        self._due = _QUIET_SECONDS if self._live else _FIRST_LINE_SECONDS
        self._status: Any = None
        self._part = self._activity = ""
        self._pass, self._limit = 0, math.inf
        self._residual: float | None = None
        self._last_line, self._logged_activity = 0.0, ""

    def begin(self, part: str) -> None:
        """Put the shot's or colour channel's name before every later activity."""
        self._part = f"{part}, "

    def in_stage(self, stage: int | None, activity: str, passes: int, limit: float) -> None:
        """Record the stage, its next pass and its limit of passes, for the next line."""
        self._activity = self._part + (f"stage {stage}, {activity}" if stage else activity)
        self._pass, self._limit = passes + 1, limit

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Show the current activity with this pass and residual."""
        self._pass, self._residual = passes, residual
        self._show_run()

    def stage_ended(self, activity: str) -> None:
        """Record the next activity, and clear the ended stage's pass and residual."""
        self._activity, self._pass, self._residual = self._part + activity, 0, None

    def turn_to(self, activity: str) -> None:
        """Show an activity outside any solver, without a pass or a residual."""
        self.stage_ended(activity)
        self._show_run()

    def frames_done(self, done: int, total: int) -> None:
        """Show how many of a scan's frames the current pass has visited."""
        self._show_run(f"{done:,} of {total:,} frames")

    def _show_run(self, frames: str = "") -> None:
        """Show a reconstruction's activity, pass and residual. A log gets a new stage sooner."""
        if not self._live:
            is_new = self._activity != self._logged_activity
            silence = _STAGE_SILENCE if is_new else _RUN_SILENCE
            self._due = min(self._due, self._last_line + silence)
        limit = f" of at most {self._limit:.0f}" if self._limit < math.inf else ""
        passes = f"pass {self._pass}{limit}" if self._pass else ""
        residual = "" if self._residual is None else f"residual {self._residual:.3g}"
        details = ", ".join(filter(None, (passes, frames, residual)))
        self._show(f"{self._activity}: {details}" if details else self._activity)

    def trial(self, case: str, number: int, trials: int) -> None:
        """Show which case and which trial a study has reached."""
        self._show(f"{case}: trial {number} of {trials}")

    def part_done(self, activity: str, done: int, total: int) -> None:
        """Show the count of finished parts, with a progress bar on a terminal."""
        filled = _BAR * done // max(total, 1)
        bar = f" {'━' * filled}{'┄' * (_BAR - filled)}" if self._live else ":"
        self._show(f"{activity}{bar} {done:,} of {total:,}")

    def scans(self, done: int, total: int, verdicts: Mapping[str, int]) -> None:
        """Show how many scans of a batch are finished, and the count of each verdict."""
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        self._show(f"{done} of {total} scans" + f" ({counts})" * bool(counts))

    def _show(self, state: str) -> None:
        """Show `state` and the elapsed time, unless it is too soon for another line."""
        seconds = time.monotonic() - self._start
        if seconds < self._due:
            return
        text = f"{state}, {seconds:.0f} s"
        if not self._live:
            self._due = seconds + min(seconds, _LONGEST_SILENCE)
            self._last_line, self._logged_activity = seconds, self._activity
            console.note(text)
        elif self._status is None:
            from rich.console import Console

            self._status = Console(stderr=True).status(text)
            self._status.start()
        else:
            self._status.update(text)

    def note(self, text: str) -> None:
        """Print a message on standard error."""
        console.note(text)

    def close(self) -> None:
        """Remove the live line from the terminal."""
        if self._status is not None:
            self._status.stop()


class _Notes(logging.Handler):
    """A logging handler that prints prcli's log records as notes on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one log record's message on standard error."""
        console.note(record.getMessage())


@contextlib.contextmanager
def showing_progress() -> Iterator[Watcher]:
    """Yield a watcher that shows progress, and print prcli's log records meanwhile."""
    watcher, handler, logger = _Progress(), _Notes(), logging.getLogger("prcli")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield watcher
    finally:
        logger.removeHandler(handler)
        watcher.close()
