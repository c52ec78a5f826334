"""Locks an output's name, so that only one job writes it, even on a shared file system."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from prcli.errors import InputError
from prcli.files.output.atomic import hidden_beside, write_fault

if sys.platform != "win32":
    import fcntl


class Taken(InputError):
    """The error that another job holds the lock on this output's name."""


class Marked(Taken):
    """The error that a marker file claims this name. The job that made it may have died since."""


@contextlib.contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Lock an output's name, whatever its suffix. Yield whether its last holder was killed.

    The kernel frees a lock when its holder dies, so a killed job blocks nobody.
    """
    lock = hidden_beside(path.with_suffix(""), "lock")
    with contextlib.ExitStack() as stack:
        try:
            abandoned = _acquire(path, lock, stack)
        except OSError as error:
            raise write_fault(path, error) from error
        yield abandoned


def free_abandoned(path: Path) -> None:
    """Remove the lock or the marker of a name whose holder is known to have died."""
    try:
        with locked(path):
            pass
    except Marked:
        _remove(hidden_beside(path.with_suffix(""), "busy"))
    except (Taken, OSError):  # whoever holds it next removes it
        return


def _acquire(path: Path, lock: Path, stack: contextlib.ExitStack) -> bool:
    """Take the lock file of an output until `stack` closes, or raise `Taken`.

    Return whether a killed job may have left files behind.
    """
    while True:
        abandoned = lock.exists()
        file = stack.enter_context(lock.open("ab"))
        try:
            _lock(file.fileno())
        except BlockingIOError:
            raise Taken(f"Another job is writing {path}. Choose another name.") from None
        except OSError:
            file.close()
            lock.unlink(missing_ok=True)
            return _acquire_without_locks(path, lock.with_suffix(".busy"), stack)
        # The holder before us may have removed the file between our opening and locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                stack.callback(_remove, lock)
                return abandoned


def _lock(descriptor: int) -> None:
    """Take an exclusive lock on an open file without waiting. Raise OSError if that fails."""
    if sys.platform == "win32":
        raise OSError
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire_without_locks(path: Path, marker: Path, stack: contextlib.ExitStack) -> bool:
    """Claim an output's name by creating a marker file, on a file system that has no locks.

    Unlike a lock, the marker outlives a killed job. Always return True, since nothing shows whether
    an earlier job left files behind.
    """
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        raise Marked(f"Another job is writing {path}. If there is none, delete {marker}") from None
    stack.callback(_remove, marker)
    return True


def _remove(path: Path) -> None:
    """Delete a file, ignoring any failure."""
    with contextlib.suppress(OSError):
        path.unlink()
