"""How many cores a run may use, and a team of threads that shares tiles between them."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Value = TypeVar("Value")

_helpers: dict[tuple[int, int], ThreadPoolExecutor] = {}
_helpers_lock = threading.Lock()


def available_cores() -> int:
    """Count the cores of this process's affinity, capped by a SLURM allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    # SLURM sets the first only for a job that gave --cpus-per-task.
    allocated = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(allocated)) if allocated.isdecimal() and int(allocated) else cores


def share(work: Callable[[int, int], None], tasks: int, threads: int) -> None:
    """Call work(task, thread) for every task, on several threads. The caller is thread 0."""
    remaining = iter(range(tasks))

    def drain(thread: int) -> None:
        """Take tasks and do them until none is left."""
        for task in remaining:
            work(task, thread)

    pending = [_team(threads).submit(drain, thread) for thread in range(1, min(threads, tasks))]
    try:
        drain(0)
    finally:
        deque(remaining, maxlen=0)  # after an exception, the helpers take no further task
        for future in pending:
            if not future.cancel():
                future.result()


class Turns:
    """Makes tasks that run in parallel do one part of their work in the order of their indices."""

    def __init__(self) -> None:
        self._next, self._finished = 0, set[int]()
        self._changed = threading.Condition()

    def wait_for(self, index: int) -> None:
        """Block until all tasks before this one have finished."""
        with self._changed:
            while self._next != index:
                self._changed.wait()

    def finish(self, index: int) -> None:
        """Mark a task as finished, and wake the tasks that are waiting."""
        with self._changed:
            self._finished.add(index)
            while self._next in self._finished:
                self._next += 1
            self._changed.notify_all()


@contextlib.contextmanager
def in_background(work: Callable[[], Value]) -> Iterator[Future[Value]]:
    """Run `work` on another thread while the block runs, and wait for it when the block ends."""
    with ThreadPoolExecutor(1, "prcli") as helper:
        yield helper.submit(work)


def _team(threads: int) -> ThreadPoolExecutor:
    """Return this process's pool of `threads` - 1 helper threads, making it on first use."""
    key = (os.getpid(), threads)  # threads do not survive a fork
    with _helpers_lock:
        if key not in _helpers:
            _helpers[key] = ThreadPoolExecutor(threads - 1, "prcli")
        return _helpers[key]
