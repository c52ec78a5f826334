"""What a term must offer."""

import dataclasses
import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from prcli.arrays import Array
from prcli.operators.base import Operator
from prcli.problem.noise import Noise
from prcli.problem.problem import Problem

# Turns a gradient by a term's output into those by its input and by its values. Like all gradients
# here they are halved: a step s changes the loss by 2 Re(gᴴs).
Pullback = Callable[[Array], tuple[Array, Array]]
Report = Mapping[str, Any]


class Stage(enum.Enum):
    """What a term acts on."""

    PHASE = enum.auto()  # of the masks, in radians
    MASKS = enum.auto()
    GEOMETRY = enum.auto()
    INTENSITIES = enum.auto()  # arranged


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A few real values that describe a fault of the instrument. At zero they change nothing.

    `variant` is a choice that no gradient can make, and that the terms of a stage share.
    """

    name: ClassVar[str]
    stage: ClassVar[Stage]
    removable: ClassVar[bool] = True  # whether data can be freed of it without knowing the field
    per_frame: ClassVar[bool] = False  # whether it belongs to one run, with values for each frame
    lowers_contrast: ClassVar[bool] = False  # of the speckles, as any fit to noise seems to want
    problem: Problem  # as it was given
    values: Array
    variant: float = 0.0
    held: bool = False  # whether the values are known, and not to be fitted
    cache: dict[str, Any] = dataclasses.field(default_factory=dict)  # of what no value changes

    @classmethod
    @abstractmethod
    def size(cls, problem: Problem) -> int:
        """Count the values: none, if the problem has no such part."""

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        return (0.0,)

    @classmethod
    def starts(cls, problem: Problem) -> list[Self]:
        size = cls.size(problem)
        return (
            [cls(problem, np.zeros(size), each) for each in cls.variants(problem)] if size else []
        )

    def goes_with(self, other: "Term") -> bool:
        both_choose = all(len(each.variants(self.problem)) > 1 for each in (self, other))
        return self.stage is not other.stage or not both_choose or self.variant == other.variant

    @property
    def is_physical(self) -> bool:
        """Whether an instrument can have these values. Others only absorb a different mistake."""
        return True

    @property
    def shows_centred_frames(self) -> bool | None:
        """Whether the term shows zero frequency to be in the middle, or None if it cannot tell."""
        return None

    def in_gauge(self, field: Array) -> tuple[Self, Array]:
        """Choose among the pairs of term and field that give the same data."""
        return self, field

    @property
    def unknowns(self) -> int:
        return 0 if self.held else self.values.size

    @property
    def share_kept(self) -> float:
        """The share of the measurements that are still independent after the term's effect."""
        return 1.0

    @property
    def doubt(self) -> str | None:
        """Why the term mends its fault only roughly, if it does."""
        return None

    def noise_left(self, noise: Noise) -> Noise:
        """Return the noise of the data once the term's effect is removed from them."""
        return noise

    @abstractmethod
    def report(self) -> Report:
        """Return the values in the user's units, for JSON."""

    @classmethod
    @abstractmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Return the term that a report describes, for another problem."""

    @abstractmethod
    def describe(self) -> str:
        """Say the same in a few words."""


class Effect(Term):
    """A term that changes an array: the masks' phase, the masks, or the intensities."""

    @abstractmethod
    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Return the array with the term's effect, and the way back for a gradient."""

    def on_frames(self, frames: slice) -> "Effect":
        """Return the term whose `apply` takes only these frames."""
        return self

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        """Return the intensities as they would be without the term, as far as that is known."""
        return measured if predicted is None else measured - self.apply(predicted)[0] + predicted


class GeometricTerm(Term):
    """A term that moves the detector. A value of 1 moves a speckle by about its width, at most."""

    stage = Stage.GEOMETRY

    @abstractmethod
    def moved(self, operator: Operator) -> Operator:
        """Return the operator with the term's effect."""

    def directions(self) -> Array:
        """Return the steps of the values, one a row, along which finite differences are taken."""
        return np.eye(self.values.size)

    def gradient(self, slopes: Array) -> Array:
        """Return the gradient by the values, from each frame's slope along each of those steps."""
        return np.asarray(slopes.sum(axis=1))
