"""A run's estimate of its peak memory, which --max-memory bounds."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from prcli.errors import InputError
from prcli.memory import COMPILER, PROCESS, OverLimit, available_memory, own_memory, size_text
from prcli.stopping import is_abortable

_running: list["MemoryPlan"] = []


class MemoryPlan:
    """Adds the process, what the run holds throughout, and the most that one of its steps needs.

    Each step revises the estimate before it allocates. An estimate may be twice the truth, so only
    --max-memory refuses a run. Without that option, the job's own limit gives a warning.
    """

    def __init__(self, limit: int | None = None, note: Callable[[str], None] | None = None) -> None:
        self._is_promised, self._note, self._noted = limit is not None, note, set[str]()
        self._limit = available_memory() + own_memory() if limit is None else limit
        self._process = PROCESS + COMPILER * ("numba" in sys.modules)
        self._held = self._step = 0

    @property
    def estimate(self) -> int:
        return self._process + self._held + self._step

    @property
    def can_be_kept(self) -> bool:
        """Whether the limit is above the process's own size."""
        return self._limit > self._process

    @property
    def free(self) -> int:
        """The bytes that a step may plan with. They leave room to compile, which may come later."""
        return self._limit - PROCESS - COMPILER - self._held

    def allows(self, size: int) -> bool:
        """Say whether one step may take so many bytes, as things stand."""
        return self._process + self._held + size <= self._limit or not self.can_be_kept

    def hold(self, size: int, what: str, remedy: str) -> None:
        """Count bytes that last until the run ends."""
        self._held += size
        self._check(what, remedy)

    def expect(self, size: int, what: str, remedy: str) -> None:
        """Count bytes that one step is about to take, and will give back."""
        self._step = max(self._step, size)
        self._check(what, remedy)

    def note(self, topic: str, text: str) -> None:
        """Tell the user, once for each topic."""
        if self._note and topic not in self._noted:
            self._note(text)
        self._noted.add(topic)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Have `expect_compiling` revise this plan."""
        _running.append(self)
        try:
            yield
        finally:
            _running.remove(self)

    def _check(self, what: str, remedy: str) -> None:
        if self.estimate <= self._limit:
            return
        step = 10 ** (len(str(self.estimate)) - 3)  # round up, so that the figure shown is enough
        needed, limit = size_text(-(-self.estimate // step) * step), size_text(self._limit)
        if not self._is_promised:
            text = f"{what} may take {needed} of memory, and this job has {limit}. {remedy}"
        elif not self.can_be_kept:
            own = size_text(self._process)
            text = f"--max-memory {limit} cannot be kept, since prcli itself may take {own}."
        else:
            cause = f"{what} needs {needed} of memory, but --max-memory is {limit}."
            raise OverLimit(f"{cause}\n{remedy}")
        self.note("limit", f"Warning: {text}")

    def _expect_compiling(self) -> None:
        self._process = PROCESS + COMPILER
        try:
            self._check("A first run, which compiles loops,", "Allow that much once.")
        except OverLimit as error:
            if is_abortable():
                raise
            # A solver may be in the middle of a pass, so its state cannot be saved.
            raise InputError(str(error)) from None


def expect_compiling() -> None:
    """Count the compiler in the estimate of each run that is under way."""
    for plan in _running:
        plan._expect_compiling()
