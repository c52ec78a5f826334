"""Optional interfaces of operators. An operator declares an ability by inheriting from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.fourier import ramp
from prcli.operators.base import Operator
from prcli.operators.camera import Camera
from prcli.operators.free_space import FreeSpace

# block(field, relaxation) projects the field in place towards one block of measurements, taking
# that fraction of the full step. It returns the block's squared amplitude misfit before the step.
Block = Callable[[Array, float], float]


class Divisible(Operator):
    """An operator that can be split into blocks of measurements, and knows the diagonal of AᴴA."""

    @abstractmethod
    def part(self, chosen: slice) -> "Divisible":
        """Return the operator restricted to a slice of the frames, or of a matrix's rows."""

    @abstractmethod
    def blocks(self, data: Array, size: int | None) -> list[Block]:
        """Split the data into blocks for block Kaczmarz, and return the projection onto each.

        `size` is the number of measurements in a block. None lets the operator choose it.
        """

    @abstractmethod
    def lighting(self, real: bool) -> Array:
        """Return the flat diagonal of AᴴA: the weight with which the data see each unknown.

        The unknowns are pixels, or frequencies for a bank of filters.
        """

    def lighting_map(self, real: bool) -> Array:
        """Return `lighting`, the diagonal of AᴴA, in the field's shape."""
        return self.lighting(real).reshape(self.field_shape)

    @abstractmethod
    def weighted(self, field: Array, weights: Array) -> Array:
        """Return the field with each pixel (each frequency, for filters) multiplied by a weight."""

    @property
    @abstractmethod
    def evenness(self) -> float:
        """The participation ratio of the rows' squared norms: 1 if all rows are equally strong.

        It is the effective fraction of the measurements that contribute to the residual.
        """


class Rows(Divisible):
    """An operator that can return individual rows of its matrix A."""

    @abstractmethod
    def rows(self, places: Array) -> tuple[Array, Array]:
        """Return a matrix that contains the requested rows of A, and their indices in it.

        `places` are flat indices into the arranged data.
        """

    @abstractmethod
    def row_norms(self) -> Array:
        """Return the squared norm of each row of A, arranged and flat."""


def divisible(operator: Operator) -> Divisible:
    """Return the operator, asserting for the type checker that it is Divisible."""
    assert isinstance(operator, Divisible), "every operator but Shots is divisible"
    return operator


def rows_of(operator: Operator, method: str = "This method") -> Rows:
    """Return the operator if it can give its rows, or raise an InputError that names `method`."""
    if not isinstance(operator, Rows):
        raise InputError(
            f"{method} needs the operator as a matrix, and prcli never makes yours dense."
            " Use another method, such as auto, or give a prcli.Matrix."
        )
    return operator


class Dense(Rows):
    """An operator stored as a dense matrix, so its rows can be rescaled and a pass costs m × n."""

    @abstractmethod
    def balanced(self) -> tuple[Operator, Array]:
        """Return a copy whose rows all have the same norm, and the factor applied to each row."""


class Spectral(Divisible):
    """An operator whose AᴴA is not diagonal, but which gives its eigenvalues and solves with it."""

    @abstractmethod
    def eigenvalues(self, real: bool) -> tuple[Array, Array]:
        """Return the eigenvalues of AᴴA and their multiplicities, which may be estimates."""

    @abstractmethod
    def shifted_step(
        self, pull: Array, towards: Array, real: bool, weight: float, shift: float
    ) -> Array:
        """Solve (weight AᴴA + shift I) x = pull + shift * towards, with `pull` in range(Aᴴ)."""


class Masked(Operator):
    """An operator that is linear in a stack of masks, so that errors of the masks can be fitted."""

    turns: Array | None = None  # the masks' nominal phases in turns, if they were given as phases

    @property
    @abstractmethod
    def masks(self) -> Array:
        """The masks, stacked on the first axis, each in the field's shape."""

    @abstractmethod
    def with_masks(self, masks: Array) -> "Masked":
        """Return the same set-up with other masks. The two share their work arrays."""

    @abstractmethod
    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Back-propagate a gradient with respect to the waves, to the field and to the masks.

        `slopes` is that gradient for `frames`, which is one of the `frame_groups`.
        """


class Imaged(Operator):
    """An operator whose camera may be rotated, or may sample the pattern at another scale."""

    camera: Camera | None = None  # None where its pixels lie on the DFT's grid

    @property
    def coverage(self) -> Array | None:
        """The effective number of measurements of each field pixel, or None if all are seen.

        It is given only where the camera misses part of the field.
        """
        return None

    @abstractmethod
    def nominal_camera(self, centred: bool) -> Camera:
        """Return the present camera, or one on the DFT's own grid if none is set.

        `centred` puts that camera's optical axis at the middle pixel and not at the corner.
        """

    @abstractmethod
    def with_camera(self, camera: Camera) -> "Imaged":
        """Return the same set-up, seen by this camera."""


class Shiftable(ABC):
    """An operator whose frames can each be displaced on the detector."""

    @abstractmethod
    def shifted(self, pixels: Array) -> Operator:
        """Return a copy in which frame l is displaced by a further pixels[l] along each axis."""


class Propagating(ABC):
    """A near-field operator, which propagates on a grid that may be wider than the detector."""

    distances: Array  # of each frame
    space: FreeSpace
    padding: int  # pixels on each side of a frame that the detector does not see
    warnings: tuple[str, ...]  # about the sampling

    @abstractmethod
    def phase_boosts(self, data: Array) -> Array:
        """Return a preconditioner for the phase: the extra step length at each spatial frequency.

        Slowly varying phase changes near-field intensities very little, so gradient steps correct
        it slowly. Each value is about the inverse of the loss's curvature at that frequency,
        and they are in DFT order. At least one distance must be nonzero.
        """

    @abstractmethod
    def at_distances(self, distances: Array) -> Operator:
        """Return a copy of the operator with other propagation distances."""

    @abstractmethod
    def with_padding(self, padding: int) -> Operator:
        """Rebuild the operator from its original arguments, with this many pixels of padding."""

    def visible(self, field: Array) -> Array:
        """Return a view of the field without the padding that lies outside the detector."""
        return field

    def ramp(self, slopes: Array) -> Array:
        """Return the phase ramp exp(i slopes . r) on the grid, for slopes in radians per pixel.

        The jump where the periodic grid wraps round is placed in the middle of the padding.
        """
        axes = tuple(range(len(slopes)))
        return np.roll(ramp(self.space.shape, slopes), -self.padding, axes)

    def warnings_for(self, field: Array) -> tuple[str, ...]:
        """Return the warnings about sampling that apply to this particular field."""
        return self.warnings

    def unlit_brightness(self, field: Array) -> float:
        """Estimate the power of the field's unmeasured components, relative to its mean power."""
        return 1.0


def is_defocused(operator: Operator) -> bool:
    """Say whether the operator is a near-field one with at least one nonzero distance."""
    return isinstance(operator, Propagating) and bool(operator.distances.any())


def is_hologram(operator: Operator) -> bool:
    """Say whether the data are an in-line hologram: one nonzero distance and no masks."""
    if not isinstance(operator, Propagating) or isinstance(operator, Masked):
        return False
    return bool(operator.distances[0]) and len(set(operator.distances)) == 1


def numerical_aperture(operator: Operator) -> float | None:
    """Return the numerical aperture that limits a near field, or None if there is none."""
    return operator.space.na if isinstance(operator, Propagating) else None


def coverage(operator: Operator) -> Array | None:
    """Return the number of measurements of each field pixel, or None if all are seen."""
    return operator.coverage if isinstance(operator, Imaged) else None


def padding(operator: Operator) -> int:
    """Return how many pixels a near-field grid extends beyond each edge of the detector, or 0."""
    return operator.padding if isinstance(operator, Propagating) else 0


def visible(operator: Operator, field: Array) -> Array:
    """Return the part of a field that lies in front of the detector, without near-field padding."""
    return operator.visible(field) if isinstance(operator, Propagating) else field
