"""What a plan asks of the driver, and what it gets back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.solvers.base import AnyProblem, Iteration
from prcli.solvers.starts import STARTS

# Why a stage ended. None of these says that the field is right.
TOLERANCE, STALL, LIMIT, NON_FINITE = "tolerance", "stall", "limit", "non-finite"
AS_GIVEN = "as given"  # for a field that no method has changed


@dataclass(frozen=True, eq=False)
class AnyTask(ABC, Generic[AnyProblem]):
    """One stage to run.

    `start` is a field, a fit to go on from, a name in STARTS, or None for the method's own start.
    """

    solver: type[Iteration[AnyProblem]]
    problem: AnyProblem
    start: "Array | Fit | str | None" = None
    options: Any = None
    limit: int | None = None
    tolerance: float = 0.0  # stop here already, if this is above the run's own
    progress: float = 2e-4  # the relative fall that counts as such, within the solver's patience
    patience: int | None = None  # in place of the solver's

    @abstractmethod
    def fingerprint(self) -> str:
        """Describe the stage, roughly enough that another processor's rounding changes nothing."""

    def first_field(self, rng: np.random.Generator) -> Array | None:
        """Return the field to start from, or None for the method's own."""
        return self.start if isinstance(self.start, np.ndarray) else None


@dataclass(frozen=True, eq=False)
class Task(AnyTask[Problem]):
    """A stage on a problem whose operator is known."""

    def first_field(self, rng: np.random.Generator) -> Array | None:
        if isinstance(self.start, str):
            return STARTS[self.start](self.problem, rng)
        return super().first_field(rng)

    def fingerprint(self) -> str:
        problem, start = (
            self.problem,
            "a field" if isinstance(self.start, np.ndarray) else self.start,
        )
        sample = problem.data.ravel()[:: problem.data.size // 7 + 1].tolist()
        options = vars(self.options or self.solver.Options()).values()
        parts = [
            start,
            self.limit,
            self.progress,
            *options,
            problem.count,
            problem.constraints.real,
            *(term.name for term in problem.terms),
            *sample,
        ]
        return " ".join(f"{part:.2g}" if isinstance(part, float) else str(part) for part in parts)


@dataclass(frozen=True, eq=False)
class Fit:
    """How a stage ended. The residual is exactly that of the field."""

    method: str
    field: Array
    residual: float
    stop: str
    passes: int
    extras: dict[str, Any]
