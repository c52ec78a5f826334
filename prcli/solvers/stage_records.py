"""The records of stages from which a run can be resumed.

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

_FIRST_JUDGING = 10**9  # the verdict's stages are numbered from here, above any stage of a solve


class PlanChanged(Exception):
    """Raised when a stage differs from the one in the checkpoint, so later records are stale."""


class StageRecords:
    """The interface through which the driver saves and recalls stages. This base saves nothing.

    The subclass in prcli.commands.checkpoints writes checkpoints, and stops a run on a signal.
    """

    def __init__(self) -> None:
        self.stages = 0  # the stages so far, counted on through the drivers of all colour channels
        self._judging = _FIRST_JUDGING

    @contextlib.contextmanager
    def counted_apart(self) -> Iterator[None]:
        """Number the stages in this block, which judge a job, in a separate series.

        The next job's stages then have the same numbers, however many stages the verdict took.
        """
        solving, self.stages = self.stages, self._judging
        try:
            yield
        finally:
            self._judging, self.stages = self.stages, solving

    def recall(self, number: int, kind: str, task: str) -> Record | None:
        """Return an earlier run's record of this stage, if any. Raise PlanChanged on a mismatch."""
        return None

    def start_again(self, first: int, choose: Callable[[Iterable[Array]], Array | None]) -> None:
        """Drop the records from stage `first` on, but keep one of their fields as a new start.

        `choose` picks it. It gets each stage's unknowns as one flat array, which begins with the
        field.
        """

    def kept_start(self, first: int) -> Array | None:
        """Return the starting field that `start_again` kept for stage `first`, or None."""
        return None

    def keep(self, number: int, record: Record) -> None:
        """Store a copy of a finished stage's record, for the next checkpoint."""

    @property
    def due(self) -> bool:
        """Whether a checkpoint should be written now."""
        return False

    def save(self, running: dict[int, Record]) -> None:
        """Write a checkpoint, with these running stages. Raise Interrupted if the run must stop."""


class Carried:
    """Reads and restores the state that a solver lists in `carried`, for checkpoints.

    An array that the solver updates in place is restored in place, since there may be views of it.
    One that the solver has rebound is rebound again, since the original may belong to someone else.
    """

    def __init__(self, solver: Iteration[Any]) -> None:
        """Note which arrays the solver holds now, to tell later which it has updated in place."""
        self._solver = solver
        self._first = {
            path: weakref.ref(value)
            for path, value in self._values().items()
            if isinstance(value, np.ndarray)
        }

    def _values(self) -> dict[str, Any]:
        """Return the current value of each carried attribute, keyed by its path."""
        return {path: operator.attrgetter(path)(self._solver) for path in self._solver.carried}

    def read(self) -> Record:
        """Return the solver's state and that of its random generator, without copying arrays."""
        values = self._values()
        arrays = {path: first() for path, first in self._first.items()}
        in_place = [k for k, v in arrays.items() if v is not None and v is values[k]]
        return {"values": values, "in_place": in_place, "rng": self._solver.rng.bit_generator.state}

    def can_restore(self, state: Record) -> bool:
        """Say whether the saved arrays that are restored in place still have the right shapes."""
        values, stored = self._values(), state["values"]
        return all(np.shape(values[path]) == stored[path].shape for path in state["in_place"])

    def restore(self, state: Record) -> None:
        """Put a saved state back into the solver, emptying `state` to save memory."""
        self._solver.rng.bit_generator.state = state["rng"]
        for path in list(state["values"]):
            value = state["values"].pop(path)
            *owners, name = path.split(".")
            owner = operator.attrgetter(".".join(owners))(self._solver) if owners else self._solver
            if path not in state["in_place"]:
                setattr(owner, name, value)
            elif getattr(owner, name).flags.writeable:
                getattr(owner, name)[...] = value
