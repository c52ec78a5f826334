"""A pattern that is larger or smaller on the camera than the geometry says."""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Imaged
from prcli.operators.base import Operator
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Report
from prcli.problem.terms.camera import CameraTerm


class Scale(CameraTerm):
    """The magnification of the pattern on the camera, relative to the stated geometry."""

    name = "scale"

    def moved(self, operator: Operator) -> Operator:
        """Return the operator whose pattern is magnified on the camera by the fitted factor."""
        return cast(Imaged, operator).with_camera(
            replace(self.camera(operator), scale=math.exp(self.change))
        )

    @staticmethod
    def displacement(rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the pattern moves at these pixels per unit of log scale: radially out."""
        return rows, columns

    def report(self) -> Report:
        """Return the magnification as a factor, which is 1 for the stated geometry."""
        return {"factor": math.exp(self.change)}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported magnification."""
        return cls(problem, np.array([math.log(report["factor"]) / cls.unit(problem)]))

    def describe(self) -> str:
        """Return a phrase such as "pattern 2% larger than stated"."""
        change = math.expm1(self.change)
        return (
            f"pattern {100 * abs(change):.3g}% {'larger' if change > 0 else 'smaller'} than stated"
        )
