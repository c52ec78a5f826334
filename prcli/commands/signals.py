"""Requests to stop: obeyed at once where nothing is at stake, and else between passes."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator

from prcli.errors import Interrupted

# A closed terminal and a limit on processor time ask too, unless ignored, as they are under nohup.
_ALSO = [getattr(signal, name) for name in ("SIGHUP", "SIGXCPU") if hasattr(signal, name)]
STOPPING = (
    signal.SIGINT,
    signal.SIGTERM,
    *(number for number in _ALSO if signal.getsignal(number) != signal.SIG_IGN),
)
_ECHO_SECONDS = 1.0  # one request often arrives twice: from the terminal, and from a parent

_whole_process = False  # whether a request to stop ends the process, and not only a call


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        self._when, self._deferring = 0.0, False

    @contextlib.contextmanager
    def listening(self) -> Iterator["Signals"]:
        numbers = STOPPING if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._hear) for number in numbers}
        try:
            yield self
        finally:
            if not (self.received and _whole_process):  # or else its echo may be yet to come
                for number, handler in before.items():
                    signal.signal(number, handler)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note a signal, for the work to find. A second Ctrl-C still ends it at once."""
        before, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = before

    def check(self) -> None:
        if self.received:
            raise Interrupted(self.received)

    def _hear(self, number: int, _: object) -> None:
        if self.received is None:
            self.received, self._when = number, time.monotonic()
            if not self._deferring:
                raise Interrupted(number)
        elif number == signal.SIGINT and time.monotonic() > self._when + _ECHO_SECONDS:
            raise Interrupted(number)


def ignore_echoes() -> None:
    """Let one request count once in this process, whose parent passes on what it gets too."""
    global _whole_process
    _whole_process = True
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, Signals()._hear)
