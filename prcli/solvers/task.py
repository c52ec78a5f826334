"""What a plan asks of the driver, and what it gets back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from prcli import footprints
from prcli.arrays import Array, shape_text
from prcli.footprints import Footprint
from prcli.memory_plan import MemoryPlan
from prcli.operators.base import Operator
from prcli.operators.matrix import Matrix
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

    def expect_memory(self, plan: MemoryPlan, aside: bool, together: int) -> None:
        """Revise the estimate of the run's peak, for so many such stages side by side."""

    def first_field(self, rng: np.random.Generator) -> Array | None:
        """Return the field to start from, or None for the method's own."""
        return self.start if isinstance(self.start, np.ndarray) else None


@dataclass(frozen=True, eq=False)
class Task(AnyTask[Problem]):
    """A stage on a problem whose operator is known."""

    def expect_memory(self, plan: MemoryPlan, aside: bool, together: int) -> None:
        problem, more = self.problem, footprints.SECOND_FIT if aside else footprints.NOTHING
        more = footprints.CALIBRATION if problem.terms else more
        for _ in range(1, together):
            more = more.plus(footprints.SIDE_BY_SIDE)
        own = self.solver.memory(problem, self.options or self.solver.Options())
        expect_fit(plan, problem.operator, problem.operator.dtype, more, own)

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


def expect_fit(
    plan: MemoryPlan, operator: Operator, dtype: Any, more: Footprint, own: int = 0
) -> None:
    """Count a fit with this operator, and `more`, and a method's `own` bytes."""
    double, traits = np.dtype(dtype) == np.complex128, operator.traits
    shape = operator.frames, max(operator.data_size // operator.frames, operator.field_size)
    first = footprints.MASKS if traits.diagonal_in == "pixels" else footprints.FILTERS
    if traits.needs_support:
        first = footprints.PATTERN
    needed = first.plus(more).size(shape, double) + own
    if isinstance(operator, Matrix):
        entries = operator.matrix.shape
        needed += footprints.GRAM.size((min(entries),) * 2, double)
        if operator.turns is not None:  # a modulator's terms and faults are tried on copies of it
            needed += more.size(entries, double)
        elif more is not footprints.NOTHING:
            needed += footprints.MATRIX_COPY.size(entries, double)
    what = "Calibrating" if more is footprints.CALIBRATION else "Solving for"
    remedy = "Allow more, or use less of them with --crop, --bin or --frames."
    plan.expect(needed, f"{what} {shape_text(operator.data_shape)} intensities", remedy)
