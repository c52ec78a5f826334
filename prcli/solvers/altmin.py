"""Alternating minimisation."""

from prcli.arrays import Array
from prcli.kernels.detector import amplitude_gradient
from prcli.problem.problem import Problem
from prcli.solvers.base import Solver


class AltMin(Solver):
    """Alternate between estimating the missing phases and solving for the field by least squares.

    Netrapalli, Jain and Sanghavi (2015), Algorithm 1; also known as error reduction. Least squares
    is solved for the change of the field, so that rounding errors shrink as it converges. An
    unmeasured pixel keeps its predicted wave.
    """

    name = "altmin"

    def prepare(self, given_start: bool) -> None:
        """Allocate the work array for the change of the field."""
        self._step = self.problem.new_field()

    def step(self) -> float:
        """Make one iteration of error reduction, and return the residual before it."""
        return self.problem.relative(alternate(self.problem, self.field, self._step))


def alternate(problem: Problem, field: Array, step: Array) -> float:
    """Make one step of alternating minimisation in place, and return the squared misfit before it.

    `step` is a work array of the field's shape.
    """
    sums = problem.operator.sweep(field, problem.data, amplitude_gradient, step)
    problem.operator.solve_gram(step, problem.constraints.real)
    field -= step
    problem.constraints.project(field)
    return float(sums[:, 0].sum())
