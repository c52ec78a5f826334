"""Marks the work that may be abandoned at any moment, if a request to stop has waited too long.

A run normally answers a signal between passes, where its state is consistent. On large data that
may be a minute away, so work that does not change the state is marked as abortable.
"""

import contextlib
import threading
from collections.abc import Iterator

from prcli.errors import Interrupted

_this_thread = threading.local()


class Overdue(Interrupted):
    """Raised inside abortable work to abandon it. The run's state has yet to be saved."""


@contextlib.contextmanager
def abortable(allowed: bool = True) -> Iterator[None]:
    """Mark a block as one that a signal may abandon midway, or (with False) may not."""
    before, _this_thread.abortable = is_abortable(), allowed
    try:
        yield
    finally:
        _this_thread.abortable = before


def is_abortable() -> bool:
    """Say whether the current thread is inside a block that a signal may abandon."""
    return bool(getattr(_this_thread, "abortable", False))
