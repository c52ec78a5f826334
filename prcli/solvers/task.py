"""The tasks that a plan gives the driver, and the fits that it gets back."""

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
    """The description of one stage: a solver, a problem, a start, and when to stop.

    `start` is a field, a fit to go on from, a name in STARTS, or None for the method's own start.
    """

    solver: type[Iteration[AnyProblem]]
    problem: AnyProblem
    start: "Array | Fit | str | None" = None
    options: Any = None
    limit: int | None = None
    tolerance: float = 0.0  # a residual at which to stop early, if it is above the run's tolerance
    progress: float = 2e-4  # the stage stalls unless its objective keeps falling by this fraction
    patience: int | None = None  # the passes allowed for that fall, in place of the solver's

    @abstractmethod
    def fingerprint(self) -> str:
        """Return a string that identifies this stage, to check that a checkpoint belongs to it.

        Numbers are rounded, so that another processor gives the same string.
        """

    def expect_memory(self, plan: MemoryPlan, aside: bool, together: int) -> None:
        """Add this stage's needs to the memory plan, for `together` such stages running at once."""

    def first_field(self, rng: np.random.Generator) -> Array | None:
        """Return the field to start from, or None for the method's own."""
        return self.start if isinstance(self.start, np.ndarray) else None


@dataclass(frozen=True, eq=False)
class Task(AnyTask[Problem]):
    """A stage on a problem whose operator is known."""

    def expect_memory(self, plan: MemoryPlan, aside: bool, together: int) -> None:
        """Add this fit's needs to the memory plan, with calibration and parallel stages counted."""
        problem, more = self.problem, footprints.SECOND_FIT if aside else footprints.NOTHING
        more = footprints.CALIBRATION if problem.terms else more
        for _ in range(1, together):
            more = more.plus(footprints.SIDE_BY_SIDE)
        own = self.solver.memory(problem, self.options or self.solver.Options())
        expect_fit(plan, problem.operator, problem.operator.dtype, more, own)

    def first_field(self, rng: np.random.Generator) -> Array | None:
        """Return the starting field, computed if `start` is a name, or None for the default."""
        if isinstance(self.start, str):
            return STARTS[self.start](self.problem, rng)
        return super().first_field(rng)

    def fingerprint(self) -> str:
        """Identify the stage by its start, limits, options, calibration terms and sampled data."""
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
    """The outcome of a stage: its field, that field's exact residual, and why it stopped."""

    method: str
    field: Array
    residual: float
    stop: str
    passes: int
    extras: dict[str, Any]


def expect_fit(
    plan: MemoryPlan, operator: Operator, dtype: Any, more: Footprint, own: int = 0
) -> None:
    """Add a fit's estimated peak memory to the plan, which raises an error if it is too much.

    The estimate is the operator's basic footprint, plus the footprint `more`, plus `own` bytes.
    """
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
    remedy = "Allow more memory, or use less data with --crop, --bin or --frames."
    plan.expect(needed, f"{what} {shape_text(operator.data_shape)} intensities", remedy)
