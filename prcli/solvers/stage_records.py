"""What lets a run be resumed.

A plan depends only on the seed and on the fits that the driver returns. So a run is resumed by
running its plan again, with a driver that answers from records until they run out.
"""

import contextlib
import operator
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.solvers.base import Iteration

Record = dict[str, Any]  # of one stage: arrays, numbers and words, in lists and dictionaries

_FIRST_JUDGING = 10**9


class PlanChanged(Exception):
    """A stage is not the one that was recorded in its place, so the later records are stale."""


class StageRecords:
    """Keeps nothing, and never stops a run. prcli.commands.checkpoints has one that does."""

    def __init__(self) -> None:
        self.stages = 0  # so far; the count runs on through the drivers of a colour object
        self._judging = _FIRST_JUDGING

    @contextlib.contextmanager
    def counted_apart(self) -> Iterator[None]:
        """Number the stages that judge one of several jobs in a series of their own.

        The next job's stages then have the same numbers, however many the verdict took.
        """
        solving, self.stages = self.stages, self._judging
        try:
            yield
        finally:
            self._judging, self.stages = self.stages, solving

    def recall(self, number: int, kind: str, task: str) -> Record | None:
        """Return what an earlier run recorded of this stage, or raise PlanChanged."""
        return None

    def start_again(self, first: int, choose: Callable[[Iterable[Array]], Array | None]) -> None:
        """Drop the records from this stage on, but keep a field that is chosen from them.

        `choose` gets each stage's unknowns as one flat array, which begins with the field.
        """

    def kept_start(self, first: int) -> Array | None:
        """Return the field that `start_again` kept for the stages from this one."""
        return None

    def keep(self, number: int, record: Record) -> None:
        """Take a copy of a finished stage's record."""

    @property
    def due(self) -> bool:
        return False

    def save(self, running: dict[int, Record]) -> None:
        """Make all records last. Raise Interrupted if the run is to stop here."""


class Carried:
    """Reads and restores what a solver carries from pass to pass.

    An array that the solver updates in place is restored in place, since there may be views of it.
    One that it has replaced is replaced, since the first may belong to someone else.
    """

    def __init__(self, solver: Iteration[Any]) -> None:
        self._solver = solver
        self._first = {
            path: weakref.ref(value)
            for path, value in self._values().items()
            if isinstance(value, np.ndarray)
        }

    def _values(self) -> dict[str, Any]:
        return {path: operator.attrgetter(path)(self._solver) for path in self._solver.carried}

    def read(self) -> Record:
        values = self._values()
        arrays = {path: first() for path, first in self._first.items()}
        in_place = [k for k, v in arrays.items() if v is not None and v is values[k]]
        return {"values": values, "in_place": in_place, "rng": self._solver.rng.bit_generator.state}

    def can_restore(self, state: Record) -> bool:
        """Say whether each array that is restored in place still has its shape."""
        values, stored = self._values(), state["values"]
        return all(np.shape(values[path]) == stored[path].shape for path in state["in_place"])

    def restore(self, state: Record) -> None:
        """This uses the state up, so that its arrays and the solver's are not all held twice."""
        self._solver.rng.bit_generator.state = state["rng"]
        for path in list(state["values"]):
            value = state["values"].pop(path)
            *owners, name = path.split(".")
            owner = operator.attrgetter(".".join(owners))(self._solver) if owners else self._solver
            if path not in state["in_place"]:
                setattr(owner, name, value)
            elif getattr(owner, name).flags.writeable:
                getattr(owner, name)[...] = value
