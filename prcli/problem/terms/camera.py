"""What the terms share that move the camera against the masks."""

from abc import abstractmethod
from typing import cast

from prcli.arrays import Array
from prcli.operators.abilities import Imaged
from prcli.operators.base import Operator
from prcli.operators.camera import Camera
from prcli.problem.problem import Problem
from prcli.problem.terms.base import GeometricTerm


class CameraTerm(GeometricTerm):
    """`variant` is 1 where frames that were taken to begin at zero frequency are centred."""

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Without masks, a turned camera would only give a turned field."""
        operator = problem.operator
        masked = isinstance(operator, Imaged) and not operator.traits.needs_support
        return int(masked and len(operator.field_shape) == 2)

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        operator = problem.operator
        on_grid = isinstance(operator, Imaged) and operator.camera is None
        return (0.0, 1.0) if on_grid and operator.traits.far_field else (0.0,)

    @classmethod
    def unit(cls, problem: Problem) -> float:
        """Return the relative change that moves the outermost speckles by their width."""
        return 2 / max(problem.operator.field_shape)

    @property
    def change(self) -> float:
        return float(self.values[0]) * self.unit(self.problem)

    def camera(self, operator: Operator) -> Camera:
        return cast(Imaged, operator).nominal_camera(centred=bool(self.variant))

    @staticmethod
    @abstractmethod
    def displacement(rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the pattern moves at these places, for each unit of a small change."""
