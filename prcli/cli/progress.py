"""Progress on standard error: a live line on a terminal, and a few plain lines off it."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

from prcli.cli import console
from prcli.watcher import Watcher

_QUIET_SECONDS = 0.5  # a run shorter than this shows no progress, and loads no library for it
_FIRST_LINE_SECONDS, _LONGEST_SILENCE = 5.0, 600.0
_BAR = 24  # characters


class _Progress(Watcher):
    def __init__(self) -> None:
        self._start, self._live = time.monotonic(), sys.stderr.isatty()
        self._due = _QUIET_SECONDS if self._live else _FIRST_LINE_SECONDS
        self._status: Any = None
        self._part = ""

    def begin(self, part: str) -> None:
        self._part = f"{part}, "

    def progress(self, activity: str, passes: int, residual: float) -> None:
        self._show(f"{self._part}{activity}: pass {passes}, residual {residual:.3g}")

    def trial(self, case: str, number: int, trials: int) -> None:
        self._show(f"{case}: trial {number} of {trials}")

    def part_done(self, activity: str, done: int, total: int) -> None:
        filled = _BAR * done // max(total, 1)
        bar = f" {'━' * filled}{'┄' * (_BAR - filled)}" if self._live else ":"
        self._show(f"{activity}{bar} {done:,} of {total:,}")

    def scans(self, done: int, total: int, verdicts: Mapping[str, int]) -> None:
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
        self._show(f"{done} of {total} scans" + f" ({counts})" * bool(counts))

    def _show(self, state: str) -> None:
        seconds = time.monotonic() - self._start
        if seconds < self._due:
            return
        text = f"{state}, {seconds:.0f} s"
        if not self._live:
            self._due = seconds + min(seconds, _LONGEST_SILENCE)
            console.note(text)
        elif self._status is None:
            from rich.console import Console

            self._status = Console(stderr=True).status(text)
            self._status.start()
        else:
            self._status.update(text)

    def note(self, text: str) -> None:
        console.note(text)

    def close(self) -> None:
        if self._status is not None:
            self._status.stop()


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        console.note(record.getMessage())


@contextlib.contextmanager
def showing_progress() -> Iterator[Watcher]:
    watcher, handler, logger = _Progress(), _Notes(), logging.getLogger("prcli")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield watcher
    finally:
        logger.removeHandler(handler)
        watcher.close()
