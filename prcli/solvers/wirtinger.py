"""Wirtinger flow."""

import math
from dataclasses import dataclass

from prcli.kernels.detector import intensity_gradient
from prcli.solvers.base import Solver
from prcli.solvers.options import setting

_MANY_FRAMES = 12  # this many frames light the field evenly enough for a longer step to be stable


class WirtingerFlow(Solver):
    """Descend the gradient of the squared intensity misfit, with a step that starts small.

    Candès, Li and Soltanolkotabi (2015). The step at pass t is min(1 - exp(-t / ramp), step),
    divided by the start's squared norm, for an operator whose entries have unit variance.
    """

    name = "wirtinger"
    passes = 2500
    patience = 100
    carried = ("field", "done")

    @dataclass(frozen=True)
    class Options(Solver.Options):
        step: float = setting(
            0.0, "Largest step (μ max); 0 is 0.2, or 0.3 from 12 frames on", at_least=0
        )
        ramp: float = setting(330.0, "Passes over which the step grows (τ0)", above=0)

    def prepare(self, given_start: bool) -> None:
        """Choose the largest step, and the factor that makes it independent of the data's scale."""
        self.done = 0
        self._largest = self.options.step or (0.3 if self.operator.frames >= _MANY_FRAMES else 0.2)
        self._gradient = self.problem.new_field()
        coverage = self.problem.count / self.operator.data_size
        mean_intensity = self.problem.energy / self.problem.count
        self._unit = 1 / (mean_intensity * self.operator.mean_weight * coverage)

    def step(self) -> float:
        """Take one gradient step on the intensity loss, and return the residual before it."""
        self.done += 1
        data = self.problem.data
        sums = self.operator.sweep(self.field, data, intensity_gradient, self._gradient)
        size = min(1 - math.exp(-self.done / self.options.ramp), self._largest)
        self._gradient *= size * self._unit
        self.field -= self._gradient
        self.constraints.project(self.field)
        return self.problem.relative(sums[:, 0].sum())
