"""A run's estimate of its peak memory, which --max-memory bounds."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from prcli.errors import InputError
from prcli.memory import COMPILER, PROCESS, OverLimit, available_memory, own_memory, size_text
from prcli.stopping import is_abortable

_running: list["MemoryPlan"] = []


class MemoryPlan:
    """A run's estimated peak memory: the process, what the run holds, and its largest step.

    Each step revises the estimate before it allocates. An estimate may be twice the true peak, so a
    run is refused only if it exceeds --max-memory. Without that option, exceeding the job's own
    limit gives a warning.
    """

    def __init__(self, limit: int | None = None, note: Callable[[str], None] | None = None) -> None:
        self._has_user_limit, self._note, self._noted = limit is not None, note, set[str]()
        self._limit = available_memory() + own_memory() if limit is None else limit
        self._process = PROCESS + COMPILER * ("numba" in sys.modules)
        self._held = self._step = 0

    @property
    def estimate(self) -> int:
        """The estimated peak memory so far, in bytes."""
        return self._process + self._held + self._step

    @property
    def can_be_kept(self) -> bool:
        """Whether the limit can be met at all, which needs it to be above the process's size."""
        return self._limit > self._process

    @property
    def free(self) -> int:
        """The bytes that a step may plan to use, leaving room for a later run of the compiler."""
        return self._limit - PROCESS - COMPILER - self._held

    def allows(self, size: int) -> bool:
        """Say whether a step of this many bytes is within the limit, or the limit is unusable."""
        return self._process + self._held + size <= self._limit or not self.can_be_kept

    def hold(self, size: int, what: str, remedy: str) -> None:
        """Add bytes that stay allocated until the run ends, and check the limit."""
        self._held += size
        self._check(what, remedy)

    def expect(self, size: int, what: str, remedy: str) -> None:
        """Count bytes that one step is about to allocate and will free, and check the limit."""
        self._step = max(self._step, size)
        self._check(what, remedy)

    def note(self, topic: str, text: str) -> None:
        """Show the user a note, but only the first one on each topic."""
        if self._note and topic not in self._noted:
            self._note(text)
        self._noted.add(topic)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Register this plan for the duration of a block, so that `expect_compiling` revises it."""
        _running.append(self)
        try:
            yield
        finally:
            _running.remove(self)

    def _check(self, what: str, remedy: str) -> None:
        """Raise OverLimit if the estimate exceeds --max-memory, or warn about other limits."""
        if self.estimate <= self._limit:
            return
        step = 10 ** (len(str(self.estimate)) - 3)  # round up, so that the figure shown is enough
        needed, limit = size_text(-(-self.estimate // step) * step), size_text(self._limit)
        if not self._has_user_limit:
            text = f"{what} may take {needed} of memory, and this job has {limit}. {remedy}"
        elif not self.can_be_kept:
            own = size_text(self._process)
            text = f"--max-memory {limit} cannot be kept, since prcli itself may take {own}."
        else:
            cause = f"{what} needs {needed} of memory, but --max-memory is {limit}."
            raise OverLimit(f"{cause}\n{remedy}")
        self.note("limit", f"Warning: {text}")

    def _expect_compiling(self) -> None:
        """Add the compiler's memory to the estimate, and check the limit."""
        self._process = PROCESS + COMPILER
        try:
            self._check("A first run, which compiles loops,", "Allow that much for one run.")
        except OverLimit as error:
            if is_abortable():
                raise
            # A solver may be in the middle of a pass, so its state cannot be saved.
            raise InputError(str(error)) from None


def expect_compiling() -> None:
    """Add the compiler's memory to the estimate of each run that is under way."""
    for plan in _running:
        plan._expect_compiling()
