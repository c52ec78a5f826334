"""What only some operators can do. An operator declares an ability by inheriting it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.fourier import ramp
from prcli.operators.base import Operator
from prcli.operators.camera import Camera
from prcli.operators.free_space import FreeSpace

# Moves a field, in place, this share of the way to one that fits a block. Returns the misfit.
Block = Callable[[Array, float], float]


class Divisible(Operator):
    """Can be cut into blocks of measurements, and knows how well it lights each unknown."""

    @abstractmethod
    def part(self, chosen: slice) -> "Divisible":
        """Return the operator of a run of frames, or of a matrix's rows."""

    @abstractmethod
    def blocks(self, data: Array, size: int | None) -> list[Block]:
        """Cut arranged data into blocks of this many measurements, or of the size that suits."""

    @abstractmethod
    def lighting(self, real: bool) -> Array:
        """Return how much the detector sees of each pixel, or of each frequency behind filters."""

    def lighting_map(self, real: bool) -> Array:
        """Return the same in the field's shape."""
        return self.lighting(real).reshape(self.field_shape)

    @abstractmethod
    def weighted(self, field: Array, weights: Array) -> Array:
        """Multiply each of those by its weight."""

    @property
    @abstractmethod
    def evenness(self) -> float:
        """The share of the measurements that count in a residual, if some rows are stronger."""


class Rows(Divisible):
    """Gives its single rows."""

    @abstractmethod
    def rows(self, places: Array) -> tuple[Array, Array]:
        """Return a matrix, and where in it A's rows for these places of the arranged data are."""

    @abstractmethod
    def row_norms(self) -> Array:
        """Return the squared norm of each row of A, arranged and flat."""


def divisible(operator: Operator) -> Divisible:
    assert isinstance(operator, Divisible), "only the shots that share terms are not"
    return operator


def rows_of(operator: Operator, method: str = "This method") -> Rows:
    if not isinstance(operator, Rows):
        raise InputError(
            f"{method} needs the operator as a matrix, and prcli never makes yours dense."
            " Use another method, such as auto, or give a prcli.Matrix."
        )
    return operator


class Dense(Rows):
    """Holds its rows in memory, so that they can be rescaled, and a pass costs all of them."""

    @abstractmethod
    def balanced(self) -> tuple[Operator, Array]:
        """Return the operator whose rows have one norm, and the factor that each row took."""

    @abstractmethod
    def solve_for_step(self, step: Array, real: bool, times: int) -> None:
        """Apply `solve_gram`, or roughly so if that is cheaper for about `times` steps in all."""


class Spectral(Divisible):
    """Has an AᴴA that is not diagonal, but knows its eigenvalues and solves systems with it."""

    @abstractmethod
    def eigenvalues(self, real: bool) -> tuple[Array, Array]:
        """Return values, and how many of the eigenvalues of AᴴA each stands for."""

    @abstractmethod
    def shifted_step(
        self, pull: Array, towards: Array, real: bool, weight: float, shift: float
    ) -> Array:
        """Solve (weight AᴴA + shift) x = pull + shift towards, for a pull in the range of Aᴴ."""


class Masked(Operator):
    """Is linear in a stack of masks, which a modulator may have shown imperfectly."""

    turns: Array | None = None  # the phase that each value was meant to have, where that was given

    @property
    @abstractmethod
    def masks(self) -> Array:
        """The masks, each in the field's shape."""

    @abstractmethod
    def with_masks(self, masks: Array) -> "Masked":
        """Return the same set-up with other masks. The two share their work arrays."""

    @abstractmethod
    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Carry a gradient by the waves of one of the `frame_groups` to the field and its masks."""


class Imaged(Operator):
    """Has a camera that may be turned, or see the pattern at another scale."""

    camera: Camera | None = None  # None where its pixels lie on the DFT's grid

    @property
    def coverage(self) -> Array | None:
        """How many measurements each pixel of the field gets, if the camera misses part of it."""
        return None

    @abstractmethod
    def nominal_camera(self, centred: bool) -> Camera:
        """`centred` says that frames taken to begin at zero frequency have it in the middle."""

    @abstractmethod
    def with_camera(self, camera: Camera) -> "Imaged":
        """Return the same set-up, seen by this camera."""


class Shiftable(ABC):
    """Has frames that may each be displaced on the detector."""

    @abstractmethod
    def shifted(self, pixels: Array) -> Operator:
        """Return the same set-up with frame l displaced further by pixels[l], along each axis."""


class Propagating(ABC):
    """Carries the field over a short distance, on a grid that may be wider than the detector."""

    distances: Array  # of each frame
    space: FreeSpace
    padding: int  # pixels on each side of a frame that the detector does not see
    warnings: tuple[str, ...]  # about the sampling

    @abstractmethod
    def phase_boosts(self, data: Array) -> Array:
        """Return how many plain steps a ripple of the phase needs more, since it barely shows.

        There is one for each frequency, in DFT order: about the inverse of the loss's curvature
        along that ripple, where this is small. Not all of the distances may be zero.
        """

    @abstractmethod
    def at_distances(self, distances: Array) -> Operator:
        """Return the same set-up with the frames elsewhere."""

    @abstractmethod
    def with_padding(self, padding: int) -> Operator:
        """Return the set-up as it was first made, but with this padding."""

    def visible(self, field: Array) -> Array:
        """View the part of a field that is asked for."""
        return field

    def ramp(self, slopes: Array) -> Array:
        """Return exp(i slopes . r) on the grid. Its ends meet in the middle of the margin."""
        axes = tuple(range(len(slopes)))
        return np.roll(ramp(self.space.shape, slopes), -self.padding, axes)

    def warnings_for(self, field: Array) -> tuple[str, ...]:
        """Return those of the warnings that concern this field."""
        return self.warnings

    def unlit_brightness(self, field: Array) -> float:
        """Guess how bright the unlit part of a field is, compared with the rest."""
        return 1.0


def is_defocused(operator: Operator) -> bool:
    return isinstance(operator, Propagating) and bool(operator.distances.any())


def is_hologram(operator: Operator) -> bool:
    """Say whether all frames are one plane's, out of focus and without a mask."""
    if not isinstance(operator, Propagating) or isinstance(operator, Masked):
        return False
    return bool(operator.distances[0]) and len(set(operator.distances)) == 1


def numerical_aperture(operator: Operator) -> float | None:
    return operator.space.na if isinstance(operator, Propagating) else None


def coverage(operator: Operator) -> Array | None:
    return operator.coverage if isinstance(operator, Imaged) else None


def padding(operator: Operator) -> int:
    return operator.padding if isinstance(operator, Propagating) else 0


def visible(operator: Operator, field: Array) -> Array:
    return operator.visible(field) if isinstance(operator, Propagating) else field
