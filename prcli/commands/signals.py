"""Handles signals to stop: at once if no work would be lost, and otherwise between passes."""

import _thread
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from prcli.errors import Interrupted
from prcli.stopping import Overdue, is_abortable

# A closed terminal and a limit on CPU time also stop a run, unless ignored, as under nohup.
_ALSO = [getattr(signal, name) for name in ("SIGHUP", "SIGXCPU") if hasattr(signal, name)]
STOPPING = (
    signal.SIGINT,
    signal.SIGTERM,
    *(number for number in _ALSO if signal.getsignal(number) != signal.SIG_IGN),
)
_ECHO_SECONDS = 1.0  # one request often arrives twice: from the terminal, and from a parent
# Seconds after a signal at which abortable work is abandoned: first in order to save a checkpoint,
# and later in order to exit, even without writing the best field so far.
_TO_SAVE, _TO_END = 2.0, 7.0
_REMINDER_SECONDS = 0.1

_whole_process = False  # whether a request to stop ends the process, and not only a call


class Signals:
    """The handler of the signals that stop a run. `received` is the first one's number."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._when, self._deferring, self._saved = 0.0, False, False
        self._deadline = math.inf

    @contextlib.contextmanager
    def listening(self) -> Iterator["Signals"]:
        """Install the handler for the duration of a block, if this is the main thread."""
        numbers = STOPPING if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            if not (self.received and _whole_process):  # otherwise the signal may yet come again
                for number, handler in before.items():
                    signal.signal(number, handler)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Within this block, only record a signal, so that the work can stop at a safe point.

        A second Ctrl-C still stops it at once.
        """
        before, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = before

    def check(self) -> None:
        """Raise Interrupted if a signal has come, and allow the run a little more time to end.

        The caller must have saved its state.
        """
        if self.received:
            self._deadline, self._saved = self._when + _TO_END, True
            raise Interrupted(self.received)

    def _handle(self, number: int, _: object) -> None:
        """Handle a signal: raise Interrupted, or record the signal if it is deferred.

        A later call interrupts the work if it is a second Ctrl-C, or if the deadline has passed and
        the work is abortable.
        """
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
        """Once the deadline has passed, keep signalling the main thread while it defers."""
        while self._deferring:
            if time.monotonic() > self._deadline:
                _thread.interrupt_main(signal.SIGTERM)
            time.sleep(_REMINDER_SECONDS)


def ignore_echoes() -> None:
    """Count a signal that arrives twice only once, since this process's parent forwards it too."""
    global _whole_process
    _whole_process = True
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, Signals()._handle)
