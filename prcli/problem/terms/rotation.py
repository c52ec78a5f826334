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
        return cast(Imaged, operator).with_camera(
            replace(self.camera(operator), rotation=self.change)
        )

    @staticmethod
    def displacement(rows: Array, columns: Array) -> tuple[Array, Array]:
        return -columns, rows

    def report(self) -> Report:
        return {"degrees": math.degrees(self.change)}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        return cls(problem, np.array([math.radians(report["degrees"]) / cls.unit(problem)]))

    def describe(self) -> str:
        return f"camera turned {math.degrees(self.change):.3g}°"
