"""Accelerated gradient steps, each followed by the regulariser's denoising."""

from dataclasses import dataclass
from typing import Any

from prcli.kernels.detector import amplitude_gradient
from prcli.solvers.base import Solver
from prcli.solvers.options import setting


class Shrinkage(Solver):
    """Fit the amplitudes by FISTA (Beck and Teboulle, 2009), with a decreasing denoising strength.

    It is used where the operator is too regular for the variances of expectation propagation to be
    right. Strong denoising finds the large shapes in a few passes, and weak denoising then restores
    the detail.
    """

    name = "shrinkage"
    patience = None
    regularises = True
    carried = ("field", "ahead", "done")

    @dataclass(frozen=True)
    class Options(Solver.Options):
        first: float = setting(0.2, "Standard deviation denoised in the first pass", at_least=0)
        last: float = setting(0.02, "Standard deviation denoised in the last pass", at_least=0)
        steps: int = setting(100, "Passes from the first to the last", at_least=2)

    def prepare(self, given_start: bool) -> None:
        """Rotate the start's global phase to suit the constraints, and begin without momentum."""
        self.constraints.turn(self.field)
        self.ahead, self.done = self.field.copy(), 0
        self._slope = self.problem.new_field()

    def step(self) -> float:
        """Take a gradient step, denoise, extrapolate with momentum, and return the residual."""
        problem, options, slope = self.problem, self.options, self._slope
        assert problem.regulariser
        sums = self.operator.sweep(self.ahead, problem.data, amplitude_gradient, slope)
        self.operator.precondition(slope, self.constraints.real)
        self.ahead -= slope
        way = self.done / (options.steps - 1)
        deviation = options.first ** (1 - way) * options.last**way
        problem.regulariser.clean(problem, self.ahead, deviation**2)
        self.ahead = self.operator.within_aperture(self.ahead)

        # The extrapolated point is written over the old field, to save an array.
        self.field, self.ahead = self.ahead, self.field
        self.ahead -= self.field
        self.ahead *= -self.done / (self.done + 3)
        self.ahead += self.field
        self.done += 1
        return problem.relative(float(sums[:, 0].sum()))

    @property
    def finished(self) -> bool:
        """Whether the denoising strength has gone through all its steps, from first to last."""
        return bool(self.done >= self.options.steps)

    def finish(self) -> dict[str, Any]:
        """Project the field onto the constraints. There are no further results."""
        self.constraints.project(self.field)
        return {}
