"""The base classes of the lifted methods: their cost estimates and their final refinement."""

import functools
import logging
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from threadpoolctl import ThreadpoolController

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.memory import require_memory
from prcli.operators.abilities import rows_of
from prcli.operators.matrix import THREADED_ENTRIES
from prcli.problem.problem import Problem
from prcli.solvers.altmin import alternate
from prcli.solvers.base import Solver
from prcli.solvers.options import setting

_OPERATIONS_PER_SECOND = 4e10  # a nominal core's speed, so that no decision depends on the machine
_LONG_SECONDS = 300  # a run that is estimated to take longer than this gets a warning
REFINED_CHANGE = 1e-6  # the relative change of the residual at which refinement by altmin ends
# ADMM's penalty ρ is changed if its primal and dual residuals differ by more than this factor.
ADMM_IMBALANCE = 4


class Cost(NamedTuple):
    """The estimated memory and arithmetic of a lifted method's run."""

    memory: float  # in bytes
    operations: float  # of a typical run

    @property
    def seconds(self) -> float:
        """The estimated running time on one nominal core."""
        return self.operations / _OPERATIONS_PER_SECOND


class Lifted(Solver):
    """A solver that builds dense matrices, and so checks its cost in memory and time beforehand."""

    patience: ClassVar[int | None] = None  # a relaxation's progress does not show in the residual
    remedy = "Use --method auto, whose cost grows in proportion to the data."

    @dataclass(frozen=True)
    class Options(Solver.Options):
        hours: float = setting(1.0, "Refuse a problem that would take longer than this", above=0)

    @classmethod
    @abstractmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate a run's memory and operations from the problem's sizes alone."""

    @classmethod
    def memory(cls, problem: Problem, options: Any) -> int:
        """Return the bytes of memory that `cost` estimates for the run."""
        return int(cls.cost(problem, options).memory)

    @classmethod
    def is_matrix_free(cls, problem: Problem, options: Any) -> bool:
        """Say whether the run needs only the operator's forward and adjoint."""
        return False

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse a problem that needs too much memory or time, and warn of a long run."""
        if not cls.is_matrix_free(problem, options):
            rows_of(problem.operator, cls.name)
        cost, operator = cls.cost(problem, options), problem.operator
        what = f"{cls.name} on {operator.field_size:,} pixels and {problem.count:,} measurements"
        require_memory(int(cost.memory), what, cls.remedy, problem.max_memory)
        hours = cost.seconds / 3600
        if hours > options.hours:
            raise InputError(
                f"{what} would take about {hours:,.1f} hours"
                f" (--set hours={math.ceil(hours)} allows that).\n{cls.remedy}"
            )
        if cost.seconds > _LONG_SECONDS:
            minutes = round(60 * hours)
            logging.getLogger("prcli").warning(f"{what} may take {minutes} minutes. {cls.remedy}")

    @classmethod
    def require_support(cls, problem: Problem) -> None:
        """Raise InputError for a single pattern without a support.

        A convex program would return the mean of all the shifted fields that fit.
        """
        if "shift" in problem.operator.ambiguities and problem.constraints.support is None:
            raise InputError(
                f"{cls.name} cannot find the support of a single pattern."
                " Give --support FILE, or use --method auto."
            )

    def own_start(self) -> Array:
        """Return a field of zeros, since a convex problem needs no start."""
        return self.problem.new_field()

    def step(self) -> float:
        """Call `advance`, with several BLAS threads only if the matrices are large."""
        operator = self.operator
        large = operator.data_size * operator.field_size > THREADED_ENTRIES
        with _blas_controller().limit(limits=operator.threads if large else 1, user_api="blas"):
            return self.advance()

    @abstractmethod
    def advance(self) -> float:
        """Make one iteration, and return the residual."""

    def adopt(self, field: Array) -> float:
        """Project a field onto the constraints, make it the estimate, and return its residual."""
        self.field[...] = field
        self.constraints.turn(self.field)
        self.constraints.project(self.field)
        return self.exact_residual()

    def readings(self, columns: Array) -> list[Array]:
        """Return the candidate fields for a lifted matrix Y Yᴴ, given Y's columns, largest last.

        The first is the leading column. A real operator sees only the real part of x xᴴ, which has
        rank two if x is complex. The two leading columns then also serve as real and imaginary
        parts.
        """
        if len(columns) > 1 and sees_real_part(self.problem) and not self.constraints.real:
            return [columns[-1], columns[-1] + 1j * columns[-2]]
        return [columns[-1]]


class Refined(Lifted):
    """A solver that solves a convex relaxation, and then refines its field by altmin.

    This follows Waldspurger, d'Aspremont and Mallat (2015), section 4.7.
    """

    passes = 10000
    carried: tuple[str, ...] = ("field", "relaxed", "refinements", "residual", "settled")

    @dataclass(frozen=True)
    class Options(Lifted.Options):
        refine: int = setting(1000, "The most passes of altmin after the relaxation", at_least=0)

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse a single pattern without a support, and a problem that is too large."""
        cls.require_support(problem)
        super().check(problem, options)

    def prepare(self, given_start: bool) -> None:
        """Mark the relaxation as unsolved, and the refinement as not yet begun."""
        self.relaxed = self.settled = False
        self.refinements, self.residual = 0, math.inf

    @abstractmethod
    def relax(self) -> Array:
        """Make one iteration of the relaxation, and return its field. The last sets `relaxed`."""

    def leading(self, fields: Array) -> Array:
        """Return the leading column of a lifted factor as the field.

        For a real operator, return the complex field made of the top two if that fits far better.
        """
        plain, *others = (each.astype(self.operator.dtype) for each in self.readings(fields))
        residual = self.problem.residual
        return others[0] if others and residual(others[0]) < residual(plain) / 3 else plain

    def alternate(self, field: Array) -> float:
        """Make one step of altmin in place, and return the residual."""
        return self.problem.relative(alternate(self.problem, field, self.problem.new_field()))

    def advance(self) -> float:
        """Make one iteration of the relaxation or, once that is solved, of altmin."""
        if not self.relaxed:
            return self.adopt(self.relax())
        before, self.residual = self.residual, self.alternate(self.field)
        self.settled = abs(before - self.residual) < REFINED_CHANGE * self.residual
        self.refinements += 1
        return self.residual

    @property
    def finished(self) -> bool:
        """Whether the relaxation is solved, and the refinement has converged or used its passes."""
        return self.relaxed and (self.settled or self.refinements >= self.options.refine)


def sees_real_part(problem: Problem) -> bool:
    """Say whether the lifted matrix is real: the field is, or its conjugate has the same data."""
    return problem.constraints.real or "conjugate" in problem.operator.ambiguities


@functools.cache
def _blas_controller() -> ThreadpoolController:
    """Return a controller for the threads of every BLAS library, including SciPy's own.

    SciPy is imported first, since limits that were set before its import do not reach its BLAS.
    """
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
