"""A camera that is rotated against the masks, about the optical axis."""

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


class Rotation(CameraTerm):
    """The camera's rotation: positive if frames look turned anticlockwise, first row on top."""

    name = "rotation"

    def moved(self, operator: Operator) -> Operator:
        """Return the operator whose camera is rotated by the fitted angle."""
        return cast(Imaged, operator).with_camera(
            replace(self.camera(operator), rotation=self.change)
        )

    @staticmethod
    def displacement(rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the pattern moves at these pixels per radian, circling the axis."""
        return -columns, rows

    def report(self) -> Report:
        """Return the camera's rotation in degrees."""
        return {"degrees": math.degrees(self.change)}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported rotation in degrees."""
        return cls(problem, np.array([math.radians(report["degrees"]) / cls.unit(problem)]))

    def describe(self) -> str:
        """Return a phrase such as "camera turned 1.5°"."""
        return f"camera turned {math.degrees(self.change):.3g}°"
