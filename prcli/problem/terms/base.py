"""The interface of a calibration term."""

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

# Back-propagation: turns the gradient with respect to a term's output into those with respect to
# its input and its values. All gradients here are halved: a step s changes the loss by 2 Re(gᴴs).
Pullback = Callable[[Array], tuple[Array, Array]]
Report = Mapping[str, Any]


class Stage(enum.Enum):
    """The place in the forward model at which a term acts."""

    PHASE = enum.auto()  # the masks' phase, in radians
    MASKS = enum.auto()
    GEOMETRY = enum.auto()
    INTENSITIES = enum.auto()  # in the layout of the problem's data


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A few real parameters that describe a fault of the instrument. At zero they change nothing.

    `variant` is a discrete choice that no gradient can make, such as whether the frames are
    centred. The terms of one stage share it.
    """

    name: ClassVar[str]
    stage: ClassVar[Stage]
    removable: ClassVar[bool] = True  # whether data can be corrected for it without the field
    per_frame: ClassVar[bool] = False  # whether it belongs to one run, with values for each frame
    # Whether it lowers the speckles' contrast. Any fit to noise favours such a term.
    lowers_contrast: ClassVar[bool] = False
    problem: Problem  # the problem as it was given, without corrections
    values: Array
    variant: float = 0.0
    held: bool = False  # whether the values are known, and not to be fitted
    cache: dict[str, Any] = dataclasses.field(default_factory=dict)  # independent of the values

    @classmethod
    @abstractmethod
    def size(cls, problem: Problem) -> int:
        """Return the term's number of parameters for this problem, or 0 if it does not apply."""

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        """Return the values of `variant` that are possible for this problem."""
        return (0.0,)

    @classmethod
    def starts(cls, problem: Problem) -> list[Self]:
        """Return the term at zero in each of its variants, or nothing if it does not apply."""
        size = cls.size(problem)
        return (
            [cls(problem, np.zeros(size), each) for each in cls.variants(problem)] if size else []
        )

    def goes_with(self, other: "Term") -> bool:
        """Say whether two terms can be fitted together, which needs their variants to agree."""
        both_choose = all(len(each.variants(self.problem)) > 1 for each in (self, other))
        return self.stage is not other.stage or not both_choose or self.variant == other.variant

    @property
    def is_physical(self) -> bool:
        """Whether an instrument can have these values. If not, they absorb some other fault."""
        return True

    @property
    def shows_centred_frames(self) -> bool | None:
        """Whether the term shows zero frequency to be in the middle, or None if it cannot tell."""
        return None

    def in_gauge(self, field: Array) -> tuple[Self, Array]:
        """Fix the gauge: return the standard one of the (term, field) pairs with the same data."""
        return self, field

    @property
    def unknowns(self) -> int:
        """The number of parameters that are fitted, which is 0 for a term that is held fixed."""
        return 0 if self.held else self.values.size

    @property
    def share_kept(self) -> float:
        """The fraction of the measurements that are still independent after the term's effect."""
        return 1.0

    @property
    def doubt(self) -> str | None:
        """A clause for the verdict if the term corrects its fault only roughly, and else None."""
        return None

    def noise_left(self, noise: Noise) -> Noise:
        """Return the noise model of the data once they are corrected for this term."""
        return noise

    @abstractmethod
    def report(self) -> Report:
        """Return the values in the user's units, for JSON."""

    @classmethod
    @abstractmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from its `report`, for this problem, which may be another run's."""

    @abstractmethod
    def describe(self) -> str:
        """Return a short phrase for the user that names the term and gives its size."""


class Effect(Term):
    """A term that changes an array: the masks' phase, the masks, or the intensities."""

    @abstractmethod
    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Return the array with the term applied, and a function that back-propagates gradients."""

    def on_frames(self, frames: slice) -> "Effect":
        """Return the term restricted to these frames, so that `apply` takes only their array."""
        return self

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        """Return the measured intensities corrected for the term.

        A term that cannot be inverted subtracts its effect on the `predicted` intensities, and
        changes nothing if there are none.
        """
        return measured if predicted is None else measured - self.apply(predicted)[0] + predicted


class GeometricTerm(Term):
    """A term that moves the detector. A value of 1 moves speckles by up to about their width."""

    stage = Stage.GEOMETRY

    @abstractmethod
    def moved(self, operator: Operator) -> Operator:
        """Return the operator with the term's effect."""

    def directions(self) -> Array:
        """Return the directions in parameter space, one a row, for finite differences."""
        return np.eye(self.values.size)

    def gradient(self, slopes: Array) -> Array:
        """Return the loss's gradient with respect to the term's values.

        `slopes` holds the loss's derivatives, with a row for each of `directions` and a column for
        each frame.
        """
        return np.asarray(slopes.sum(axis=1))
