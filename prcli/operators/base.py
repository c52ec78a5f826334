"""What every measurement model offers."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from prcli.arrays import Array, Shape, shape_text, squared
from prcli.errors import InputError

# Sees a stretch of one frame's wave and the matching data, may overwrite the wave, returns sums.
Respond = Callable[[Array, Array], tuple[float, ...]]


@dataclass(frozen=True)
class Traits:
    """What solvers and checks may know of a kind of operator."""

    diagonal_in: str | None = None  # "pixels" or "frequencies": where AᴴA is; None if it is dense
    far_field: bool = False  # frames have a zero frequency, and so an origin
    exposures: bool = False  # frames are taken one by one, so their strengths may differ
    needs_support: bool = False  # the field can move freely unless it is confined
    narrow_band: bool = False  # each frame's factor is near zero almost everywhere


class ForwardModel(ABC):
    """A map from a field to the waves at the detector: all that the pipeline knows of a model."""

    model: ClassVar[str]  # for the registry and the result; no solver asks for it
    traits = Traits()

    field_shape: Shape
    data_shape: Shape
    frames: int

    @abstractmethod
    def forward(self, field: Array) -> Array:
        """Return the waves A x."""

    @abstractmethod
    def adjoint(self, waves: Array) -> Array:
        """Return the conjugate transpose of A, applied to waves."""

    def intensities(self, field: Array) -> Array:
        """Return what an ideal detector records."""
        return squared(self.forward(field))


class Operator(ForwardModel):
    """A linear map A from a field to the waves at the detector, which records abs(A x)**2.

    Users call `forward`, `adjoint`, `least_squares` and `dense`. The rest serves the solvers, whose
    data are *arranged*: one row a frame, in the order that the operator reads fastest. What only
    some operators can do is in prcli.operators.abilities.
    An operator has work arrays, so two threads need one each: see `prepared`.
    """

    dtype: np.dtype[Any]
    threads = 1
    confined = False  # whether `restricted` has folded a support in
    scale = 1.0  # the operator that this one was prepared from, divided by this one

    def least_squares(self, waves: Array, real: bool = False) -> Array:
        """Return the smallest field among those whose waves are nearest to these."""
        field = self.adjoint(waves)
        self.solve_gram(field, real)
        return field

    def dense(self) -> Array:
        """Return A as a matrix, between flattened fields and flattened waves."""
        units = np.eye(self.field_size, dtype=self.dtype).reshape(-1, *self.field_shape)
        return np.stack([self.forward(unit).ravel() for unit in units], axis=1)

    @property
    def field_size(self) -> int:
        return math.prod(self.field_shape)

    @property
    def data_size(self) -> int:
        return math.prod(self.data_shape)

    @property
    def gains_from_blas_threads(self) -> bool:
        """Idle BLAS threads spin on the frame engine's cores, and small products wait for them."""
        return False

    @property
    def sampling(self) -> tuple[float, float]:
        """How many pixels would catch all the light, and how many of them share one wave."""
        return self.data_size, 1.0

    @abstractmethod
    def prepared(self, dtype: Any, threads: int) -> Self:
        """Return a multiple of this operator of about unit size, with work arrays of its own."""

    def restricted(self, support: Array) -> "Operator":
        """Return an operator that sees only the support, if the model can fold it in."""
        return self

    @abstractmethod
    def conjugated(self) -> Self:
        """Return the operator of the conjugate masks, filters or matrix."""

    @abstractmethod
    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy values of the data's shape into the solvers' order."""

    @abstractmethod
    def natural(self, arranged: Array) -> Array:
        """View arranged values (or some frames of them) in the data's shape."""

    def waves(self, field: Array) -> Array:
        """Return A x, arranged."""
        return self.arrange(self.forward(field), self.dtype)

    @abstractmethod
    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return abs(A x), arranged."""

    @abstractmethod
    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Show A x to `respond`, and store the adjoint of what that leaves in `out`.

        Returns respond's sums, one row a frame.
        """

    def frame_groups(self) -> list[slice]:
        """Split the frames into runs that are small enough for the cache, if the model can."""
        return [slice(None)]

    def sweep_groups(
        self, field: Array, visit: Callable[[slice, Array], None], out: Array | None = None
    ) -> None:
        """Like `sweep`, for a visit that needs whole frames. It gets each group and its waves."""
        waves = self.waves(field)
        visit(slice(None), waves)
        if out is not None:
            out[...] = self.adjoint(self.natural(waves))

    @abstractmethod
    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the pseudo-inverse of AᴴA in place; for real fields, that of its real part."""

    def precondition(self, field: Array, real: bool = False) -> None:
        """Apply a fixed, cheap stand-in for `solve_gram`."""
        self.solve_gram(field, real)

    @property
    @abstractmethod
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA."""

    @abstractmethod
    def unlit(self, real: bool) -> int:
        """Count the field's pixels, or combinations of them, that no measurement depends on."""

    def seen_share(self, real: bool) -> float:
        """Return the share of the unknowns that the detector sees, if the grid is wider than it."""
        return 1.0

    @abstractmethod
    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of what `solve_gram` applies, in the field's shape."""

    @property
    @abstractmethod
    def redundancy(self) -> float:
        """The share of the measurements that repeat others; 1 if they differ in a regular way."""

    @property
    def setting_numbers(self) -> Array:
        """Number the frames, so that those which were taken with the same mask share a number."""
        return np.arange(self.frames)

    @property
    def scrambles(self) -> bool:
        """Whether each measurement mixes the field at random, even if there is only one frame."""
        return self.redundancy < 1

    @property
    @abstractmethod
    def is_real(self) -> bool:
        """Whether a real field gives waves with only half the degrees of freedom."""

    @property
    def ambiguities(self) -> tuple[str, ...]:
        """Name what can be done to any field without changing its data."""
        return ("phase", "conjugate") if self.is_real and not self.traits.far_field else ("phase",)

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield other fields that a symmetry of this kind of model may leave with the same data."""
        yield from ()

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array | None:
        """Return a first guess, where the model suggests a better one than a random field."""
        return None

    def even_start(self, data: Array) -> Array | None:
        """Return the field that gives a frame with an even phase, where that is a fair picture."""
        return None

    @property
    def shut_out(self) -> int:
        """How many of the unlit frequencies lie beyond an aperture, and so are known to be zero."""
        return 0

    def within_aperture(self, field: Array) -> Array:
        """Return a field without those frequencies."""
        return field

    def _checked(self, values: Array, shape: Shape, what: str) -> Array:
        if np.shape(values) != shape:
            raise InputError(
                f"This operator takes {what} of shape {shape_text(shape)},"
                f" not {shape_text(np.shape(values))}."
            )
        return np.ascontiguousarray(values, self.dtype)

    def _with(self, **attributes: Any) -> Self:
        """Copy the operator, less its work arrays and all else that it has cached."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        vars(other).update(attributes)
        return other


def as_complex(values: Array, what: str) -> Array:
    """Return the array that defines an operator, in the complex type that holds it."""
    values = np.asarray(values)
    if values.dtype.kind not in "biufc" or not values.size:
        raise InputError(f"The {what} must be an array of numbers that is not empty.")
    return np.ascontiguousarray(values, np.result_type(values, np.complex64))


def near_unit(values: Array, dtype: Any, what: str) -> tuple[Array, float]:
    """Divide by a power of two, if need be, so that squares neither overflow nor underflow."""
    scale = unit_scale(values, what)
    return np.asarray(values if scale == 1 else values / scale, dtype), scale


def unit_scale(values: Array, what: str) -> float:
    """Return the power of two that `near_unit` divides by."""
    parts = values.reshape(-1).view(values.real.dtype)
    largest = max(float(parts.max()), -float(parts.min()))
    if not math.isfinite(largest):
        raise InputError(f"Some values of the {what} are NaN or infinite. Replace them with 0.")
    if largest == 0:
        raise InputError(f"All values of the {what} are zero, so nothing was measured.")
    return 1.0 if 1 / 16 <= largest <= 16 else 2.0 ** round(math.log2(largest))
