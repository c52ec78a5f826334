"""Detects that a library has crashed or hung on a damaged file, and names that file.

On some damaged files the HDF5 library, its filters and SciPy's MATLAB reader crash or loop for ever
in compiled code, where no exception or signal handler can reach them. So the process that reads
notes the file's name in memory that it shares with its parent, and the parent watches it.
"""

import contextlib
import mmap
import os
import select
import signal
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from prcli.errors import InputError

PATIENCE = 4.0  # seconds of computing in one library call with no progress; a slow disk costs none
_LONGEST_CALL = 300.0  # seconds, even with progress: a loop may leak memory
_PROGRESS_BYTES = 2**20  # growth of memory, in bytes, that counts as progress
_POLLS = 8  # how often the parent checks the child within PATIENCE

_STEPS = struct.Struct("Q?")  # a count of the signs of life, and whether a file is being read
_TEXT = 4096  # bytes for a name
# The byte offsets in a note of the names of the file being read and of the locked output.
_READ, _HELD = _STEPS.size, _STEPS.size + _TEXT
NOTE_BYTES = _STEPS.size + 2 * _TEXT
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL", "SIGTRAP")


class Note:
    """Shared memory in which a process tells its parent which file it is reading.

    It is shared by a fork, or through a file of NOTE_BYTES.
    """

    def __init__(self, descriptor: int = -1) -> None:
        """Map the file with this descriptor, or by default anonymous shared memory."""
        self._memory = mmap.mmap(descriptor, NOTE_BYTES)

    @property
    def state(self) -> tuple[int, bool]:
        """The heartbeat counter, and whether a file is being read."""
        steps, active = _STEPS.unpack_from(self._memory)
        return steps, active

    def step(self, active: bool) -> None:
        """Increment the heartbeat counter, and record whether a file is being read."""
        _STEPS.pack_into(self._memory, 0, self.state[0] + 1, active)

    def write(self, place: int, name: str | Path) -> None:
        """Store a file name in the shared memory, at the byte offset `place`."""
        text = os.fsencode(name)[: _TEXT - 1] + b"\0"
        self._memory[place : place + len(text)] = text

    def read(self, place: int) -> str:
        """Return the file name that is stored at the byte offset `place`."""
        return os.fsdecode(self._memory[place : place + _TEXT].partition(b"\0")[0])


class Ending(NamedTuple):
    """How a watched process ended."""

    code: int  # negative for a signal
    file: str  # the last that it read, if any
    damage: InputError | None  # if reading that file is what ended it

    @property
    def crashed(self) -> bool:
        """Whether a signal of a crash, such as a segmentation fault, ended the process."""
        return any(self.code == -getattr(signal, name) for name in _CRASHES)


_note: Note | None = None
_names: dict[int, str] = {}  # by thread
_lock = threading.Lock()


def report_to(note: Note) -> None:
    """Make this process record what it reads in `note`, and answer its parent's `Guard`."""
    global _note
    _note = note
    # Python runs a handler only between library calls, so an answer is a sign of life.
    signal.signal(signal.SIGURG, lambda *_: note.step(active=bool(_names)))
    signal.siginterrupt(signal.SIGURG, False)


@contextlib.contextmanager
def reading(name: str | Path) -> Iterator[None]:
    """Record that this file is being read, so that a crash or a hang is blamed on it.

    The contexts may be nested.
    """
    if _note is None:
        yield
        return
    outer = _names.get(threading.get_ident())
    try:
        _set_name(_note, str(name))
        yield
    finally:
        _set_name(_note, outer)


def _set_name(note: Note, name: str | None) -> None:
    """Record in the note which file this thread is reading, or with None that it reads none."""
    with _lock:
        _names.pop(threading.get_ident(), None)
        if name is not None:
            _names[threading.get_ident()] = name
        if _names:
            note.write(_READ, " or ".join(dict.fromkeys(_names.values())))
        note.step(active=bool(_names))


@contextlib.contextmanager
def holding(output: Path) -> Iterator[None]:
    """Record that this output is locked, so that the parent can unlock it after a crash."""
    if _note is None:
        yield
        return
    outer = _note.read(_HELD)
    try:
        _note.write(_HELD, output.absolute())
        yield
    finally:
        _note.write(_HELD, outer)


class Guard:
    """The parent's watchdog for a child process that called `report_to` with the same note."""

    def __init__(self, child: int, note: Note) -> None:
        self._child, self._note = child, note
        self._looped = False

    def wait(self, descriptor: int) -> None:
        """Wait until the child writes to a pipe, or closes it by dying. Kill it if it loops."""
        pipe, interval = select.poll(), PATIENCE / _POLLS
        pipe.register(descriptor, select.POLLIN)
        seen, call = None, None
        while not pipe.poll(1000 * interval):
            steps, active = self._note.state
            if steps != seen or not active:
                seen, call = steps, None
                continue
            call = call or _Call(self._child)
            self._looped = self._looped or call.is_endless(interval)
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._child, signal.SIGKILL if self._looped else signal.SIGURG)

    def ending(self, code: int) -> Ending:
        """Say how the child ended. If a damaged input was the cause, unlock the child's output."""
        ending, (_, active) = Ending(code, self._note.read(_READ), None), self._note.state
        if not (self._looped or (active and ending.crashed)):
            return ending
        from prcli.files.output.locks import free_abandoned
        from prcli.files.source import damaged

        if held := self._note.read(_HELD):
            free_abandoned(Path(held))
        fault = "never finishes reading it" if self._looped else "crashes on it"
        return ending._replace(damage=damaged(ending.file, f"the format's library {fault}"))


class _Usage(NamedTuple):
    """The processor time, memory and file input that a process has used so far."""

    clock: float = 0.0  # seconds of processor time
    memory: int = 0  # resident bytes
    read: int | None = None  # bytes from files, if the system counts them


class _Call:
    """Follows a library call that has not returned for a while, to tell slow from stuck.

    A call that makes progress either fills memory or reads on in its file. A small crop of many
    compressed frames does only the second.
    """

    def __init__(self, process: int) -> None:
        self._process = process
        self._last = self._at_progress = _usage(process)
        self._seconds = self._fruitless = 0.0

    def is_endless(self, interval: float) -> bool:
        """Say whether the call seems to hang: it has computed too long, or long without progress.

        `interval` is the time in seconds since this was last asked.
        """
        now, before = _usage(self._process), self._at_progress
        # Idle threads of BLAS or OpenMP spin, and must not make the time run faster.
        spent = min(max(now.clock - self._last.clock, 0), interval)
        self._last = now
        self._seconds += spent
        self._fruitless += spent
        if (
            now.memory > before.memory + _PROGRESS_BYTES
            or now.read is None
            or now.read != before.read
        ):
            self._at_progress, self._fruitless = now, 0.0
        return self._fruitless > PATIENCE or self._seconds > _LONGEST_CALL


def _usage(process: int) -> _Usage:
    """Measure the resource usage of a process. All is zero if the process cannot be examined."""
    import psutil  # type: ignore[import-untyped, unused-ignore]

    try:
        found = psutil.Process(process)
        counters = found.io_counters() if hasattr(found, "io_counters") else None
        read = getattr(counters, "read_chars", None)
        return _Usage(sum(found.cpu_times()[:2]), found.memory_info().rss, read)
    except psutil.Error:
        return _Usage()
