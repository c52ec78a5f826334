"""The base of the terms that rotate or scale the pattern on the camera."""

from abc import abstractmethod
from typing import cast

from prcli.arrays import Array
from prcli.operators.abilities import Imaged
from prcli.operators.base import Operator
from prcli.operators.camera import Camera
from prcli.problem.problem import Problem
from prcli.problem.terms.base import GeometricTerm


class CameraTerm(GeometricTerm):
    """A term with one value, which rotates or scales the pattern about the optical axis.

    `variant` is 1 if zero frequency lies in the middle of frames that were read as beginning with
    it.
    """

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return 1 for a 2-D field behind masks, and else 0.

        Without masks, a rotated camera would only give a rotated field.
        """
        operator = problem.operator
        masked = isinstance(operator, Imaged) and not operator.traits.needs_support
        return int(masked and len(operator.field_shape) == 2)

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        """Offer both corner (0) and middle (1) for the axis of a far field on the DFT's grid."""
        operator = problem.operator
        on_grid = isinstance(operator, Imaged) and operator.camera is None
        return (0.0, 1.0) if on_grid and operator.traits.far_field else (0.0,)

    @classmethod
    def unit(cls, problem: Problem) -> float:
        """Return the relative change that moves the outermost speckles by their width."""
        return 2 / max(problem.operator.field_shape)

    @property
    def change(self) -> float:
        """The term's value as a rotation in radians, or as the logarithm of a scale."""
        return float(self.values[0]) * self.unit(self.problem)

    def camera(self, operator: Operator) -> Camera:
        """Return the operator's camera, with its axis where this term's variant puts it."""
        return cast(Imaged, operator).nominal_camera(centred=bool(self.variant))

    @staticmethod
    @abstractmethod
    def displacement(rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return how far the pattern moves (rows, columns) at these pixels per unit of `change`."""
