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
        """Return 1, the blur's width, for a modulator whose masks are not real, and else 0."""
        return int(has_modulator(problem) and not problem.operator.is_real)

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Convolve each mask's phase with the Gaussian, and also return the pullback."""
        return blurred(given, float(self.values[0]), "reflect")

    @property
    def is_physical(self) -> bool:
        """Whether the term blurs the phase. A negative weight would sharpen it."""
        return bool(self.values[0] >= 0)

    def report(self) -> Report:
        """Return the Gaussian's standard deviation in pixels, and the first level's phase."""
        return {"pixels": deviation(float(self.values[0])), "first_level": self.variant}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported standard deviation and first level's phase."""
        return cls(problem, np.array([weight_of(report["pixels"])]), report["first_level"])

    def describe(self) -> str:
        """Return a phrase such as "crosstalk of 0.45 pixel", giving the standard deviation."""
        return f"crosstalk of {width_text(float(self.values[0]))}"
