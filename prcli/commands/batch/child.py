"""A child process that serves calls of one function, so that a crash ends only that process.

Neither loky nor Pebble serves here. Both start processes through `multiprocessing`, which forbids
that in a Dask worker under a nanny, because such a worker is a daemon. And neither tells which
process is running which call. The crash guard needs to know that, and so does a signal that asks
for a checkpoint.
"""

import contextlib
import os
import pickle
import pkgutil
import select
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from prcli.commands.signals import STOPPING, Signals
from prcli.errors import Interrupted
from prcli.files.crash_guard import NOTE_BYTES, Ending, Guard, Note, report_to

_BOOT = (
    "import sys; function, parent, note, *sys.path[:] = sys.argv[1:];"
    "from prcli.commands.batch.child import serve; serve(function, int(parent), int(note))"
)
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_IDLE_SECONDS = 600  # on a cluster, a worker may outlive the batch that it served


class Died(Exception):
    """Raised when the child process ends before it has answered. `ending` says how it ended."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Child:
    """The parent's handle on a child process that serves calls of `function`.

    `function` is given as module:name. It takes a Parent, and then a call's arguments.
    """

    def __init__(self, function: str, home: Path, threads: int) -> None:
        search_path = [str(Path(folder).absolute()) for folder in sys.path]
        with contextlib.ExitStack() as stack:
            note = _shared_file()
            stack.callback(os.close, note)
            os.write(note, bytes(NOTE_BYTES))
            # The child inherits these blocked signals, and unblocks them once it can handle them.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOT, function, str(os.getpid()), str(note), *search_path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[note],
                cwd=home,
                env=os.environ | dict.fromkeys(_THREAD_LIMITS, str(threads)),
            )
            self._guard = Guard(self.process.pid, Note(note))

    def call(self, *arguments: Any) -> Any:
        """Call the function in the child and return its answer. Raise Died if the child ends."""
        requests, answers = self.process.stdin, self.process.stdout
        assert requests and answers
        try:
            pickle.dump(arguments, requests)
            requests.flush()
            self._guard.wait(answers.fileno())
            return pickle.load(answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise Died(self._guard.ending(self._release())) from None

    def close(self) -> None:
        """Kill the child, and wait until it has ended."""
        self.process.kill()
        self._release()

    def _release(self) -> int:
        """Close the pipes, wait for the child to end, and return its exit code."""
        with contextlib.suppress(BrokenPipeError), self.process:  # closes the pipes
            pass
        return self.process.wait()


def _shared_file() -> int:
    """Open a nameless file for the crash guard's note, and return its descriptor."""
    if hasattr(os, "memfd_create"):  # which needs no room on any disk
        return os.memfd_create("prcli")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class _Orphaned(BaseException):
    """Raised in the child when its parent has died, so that nobody waits for the answer."""


class Parent:
    """The child's view of its parent: whether it is alive, and which signal has come."""

    def __init__(self, process: int) -> None:
        self._process, self.signals = process, Signals()

    def require_alive(self) -> None:
        """Raise _Orphaned if the parent has died."""
        if os.getppid() != self._process:
            raise _Orphaned


def serve(function: str, process: int, note: int) -> None:
    """Answer pickled calls on standard input, until it closes, falls idle, or a signal comes."""
    requests, replies = sys.stdin.buffer, os.dup(1)
    os.dup2(2, 1)  # whatever a library prints must not get among the replies
    report_to(Note(note))
    answer, parent = pkgutil.resolve_name(function), Parent(process)
    with (
        contextlib.suppress(EOFError, BrokenPipeError, Interrupted, _Orphaned),
        parent.signals.listening(),
        os.fdopen(replies, "wb") as answers,
    ):
        try:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING)
            while select.select([requests], [], [], _IDLE_SECONDS)[0]:
                pickle.dump(answer(parent, *pickle.load(requests)), answers)
                answers.flush()
                parent.signals.check()
        finally:
            signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
