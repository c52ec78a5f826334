"""Requests to stop: obeyed at once where nothing is at stake, and else between passes."""

import _thread
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from prcli.errors import Interrupted
from prcli.stopping import Overdue, is_abortable

# A closed terminal and a limit on processor time ask too, unless ignored, as they are under nohup.
_ALSO = [getattr(signal, name) for name in ("SIGHUP", "SIGXCPU") if hasattr(signal, name)]
STOPPING = (
    signal.SIGINT,
    signal.SIGTERM,
    *(number for number in _ALSO if signal.getsignal(number) != signal.SIG_IGN),
)
_ECHO_SECONDS = 1.0  # one request often arrives twice: from the terminal, and from a parent
# Seconds after a request: to drop abortable work and save, and to give up the best field so far.
_TO_SAVE, _TO_END = 2.0, 7.0
_REMINDER_SECONDS = 0.1

_whole_process = False  # whether a request to stop ends the process, and not only a call


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        self._when, self._deferring, self._saved = 0.0, False, False
        self._deadline = math.inf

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
        """Stop here if a signal has come. The caller has saved all that needs saving."""
        if self.received:
            self._deadline, self._saved = self._when + _TO_END, True
            raise Interrupted(self.received)

    def _hear(self, number: int, _: object) -> None:
        if self.received is None:
            self.received, self._when = number, time.monotonic()
            if not self._deferring:
                raise Interrupted(number)
            self._deadline = self._when + _TO_SAVE
            threading.Thread(target=self._remind, daemon=True).start()
        elif number == signal.SIGINT and time.monotonic() > self._when + _ECHO_SECONDS:
            raise Interrupted(number)
        elif time.monotonic() > self._deadline and is_abortable():
            # Once the state is saved, any further work that can be dropped is dropped too.
            self._deadline = time.monotonic() + _ECHO_SECONDS / 2 if self._saved else math.inf
            raise Interrupted(self.received) if self._saved else Overdue(self.received)

    def _remind(self) -> None:
        """Have the main thread hear the request again and again, for as long as it defers it."""
        while self._deferring:
            if time.monotonic() > self._deadline:
                _thread.interrupt_main(signal.SIGTERM)
            time.sleep(_REMINDER_SECONDS)


def ignore_echoes() -> None:
    """Let one request count once in this process, whose parent passes on what it gets too."""
    global _whole_process
    _whole_process = True
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, Signals()._hear)
