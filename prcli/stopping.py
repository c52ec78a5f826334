"""Marks the work that may be dropped at any moment, when a request to stop has waited too long.

A run answers a signal between passes, where its state is whole. On large data the next such place
may be a minute away, so work that changes nothing of that state is marked as abortable.
"""

import contextlib
import threading
from collections.abc import Iterator

from prcli.errors import Interrupted

_this_thread = threading.local()


class Overdue(Interrupted):
    """Abortable work was dropped, and the run's state has yet to be saved."""


@contextlib.contextmanager
def abortable(allowed: bool = True) -> Iterator[None]:
    before, _this_thread.abortable = is_abortable(), allowed
    try:
        yield
    finally:
        _this_thread.abortable = before


def is_abortable() -> bool:
    return bool(getattr(_this_thread, "abortable", False))
