"""A blur of the masks' phase, as between the cells of a liquid crystal."""

from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Pullback, Report
from prcli.problem.terms.gaussian import blurred, deviation, weight_of, width_text
from prcli.problem.terms.phases import PhaseEffect, has_modulator


class Crosstalk(PhaseEffect):
    """Convolves each mask's phase with a Gaussian, whose width is fitted."""

    name = "crosstalk"

    @classmethod
    def size(cls, problem: Problem) -> int:
        return int(has_modulator(problem) and not problem.operator.is_real)

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        return blurred(given, float(self.values[0]), "reflect")

    @property
    def is_physical(self) -> bool:
        return bool(self.values[0] >= 0)

    def report(self) -> Report:
        return {"pixels": deviation(float(self.values[0])), "first_level": self.variant}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        return cls(problem, np.array([weight_of(report["pixels"])]), report["first_level"])

    def describe(self) -> str:
        return f"crosstalk of {width_text(float(self.values[0]))}"
