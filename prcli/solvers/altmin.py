"""Alternating minimisation."""

from prcli.kernels.detector import amplitude_gradient
from prcli.solvers.base import Solver


class AltMin(Solver):
    """Alternate between the missing phases and the field.

    Netrapalli, Jain and Sanghavi (2015), Algorithm 1; also known as error reduction. Least squares
    is solved for the step, whose rounding shrinks with the error. An unmeasured pixel keeps its
    predicted wave.
    """

    name = "altmin"

    def prepare(self, given_start: bool) -> None:
        self._step = self.problem.new_field()

    def step(self) -> float:
        sums = self.operator.sweep(self.field, self.problem.data, amplitude_gradient, self._step)
        self.operator.solve_gram(self._step, self.prior.real)
        self.field -= self._step
        self.prior.project(self.field)
        return self.problem.relative(sums[:, 0].sum())
