"""The interface that every operator implements."""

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

# respond(wave, data) gets part of a frame's wave and the matching data. It may overwrite the wave,
# typically with a loss's gradient, and returns sums over those pixels, such as the loss.
Respond = Callable[[Array, Array], tuple[float, ...]]


@dataclass(frozen=True)
class Traits:
    """The structural properties of a kind of operator, on which solvers and checks may branch."""

    diagonal_in: str | None = None  # AᴴA is diagonal in "pixels" or "frequencies", or else None
    far_field: bool = False  # frames have a zero frequency, and so an origin
    exposures: bool = False  # frames are taken one by one, so their strengths may differ
    needs_support: bool = False  # without a support, the data do not fix the field's position
    narrow_band: bool = False  # each frame's factor is near zero almost everywhere


class ForwardModel(ABC):
    """A map from a field to the waves at the detector. The pipeline needs no more of a model."""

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
        """Return the intensities abs(A x)**2 that a noise-free detector would record."""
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
    confined = False  # whether `restricted` has built a support into the operator
    scale = 1.0  # the factor that `prepared` divided the user's operator by

    def least_squares(self, waves: Array, real: bool = False) -> Array:
        """Return the minimum-norm field x that minimises norm(A x - waves)."""
        field = self.adjoint(waves)
        self.solve_gram(field, real)
        return field

    def dense(self) -> Array:
        """Return A as a matrix, between flattened fields and flattened waves."""
        units = np.eye(self.field_size, dtype=self.dtype).reshape(-1, *self.field_shape)
        return np.stack([self.forward(unit).ravel() for unit in units], axis=1)

    @property
    def field_size(self) -> int:
        """The number of pixels in the field."""
        return math.prod(self.field_shape)

    @property
    def data_size(self) -> int:
        """The number of detector pixels in all frames together, measured or not."""
        return math.prod(self.data_shape)

    @property
    def gains_from_blas_threads(self) -> bool:
        """Whether a multithreaded BLAS makes this operator faster.

        Usually it does not: idle BLAS threads compete with the FFT's, and slow down small products.
        """
        return False

    @property
    def sampling(self) -> tuple[float, float]:
        """The detector pixels needed to catch all the light, and the oversampling factor.

        The first counts all frames. The second is the number of camera pixels for each independent
        sample of the wave, which exceeds 1 only for a near-field camera that is finer than the
        field.
        """
        return self.data_size, 1.0

    @abstractmethod
    def prepared(self, dtype: Any, threads: int) -> Self:
        """Return a copy for the solvers, with this complex type and its own work arrays.

        The copy is scaled so that its entries are of order 1, and `scale` records the factor.
        """

    def restricted(self, support: Array) -> "Operator":
        """Return an operator that ignores the field outside a support, or this one if it cannot."""
        return self

    @abstractmethod
    def conjugated(self) -> Self:
        """Return the operator of the conjugate masks, filters or matrix."""

    @abstractmethod
    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy values of the data's shape into the solvers' layout, which has one row per frame."""

    @abstractmethod
    def natural(self, arranged: Array) -> Array:
        """Undo `arrange`: view values in the solvers' layout, or some frames of them, as frames."""

    def waves(self, field: Array) -> Array:
        """Return the waves A x in the solvers' layout."""
        return self.arrange(self.forward(field), self.dtype)

    @abstractmethod
    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return the amplitudes abs(A x) of these frames, in the solvers' layout."""

    @abstractmethod
    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Make one pass: compute A x, let `respond` modify it, and store Aᴴ of that in `out`.

        This gives a loss and its gradient without storing all the waves. It returns the sums from
        `respond`, with one row per frame. Without `out`, the adjoint is skipped.
        """

    def frame_groups(self) -> list[slice]:
        """Split the frames into slices small enough for the CPU cache, if the model allows it."""
        return [slice(None)]

    def sweep_groups(
        self, field: Array, visit: Callable[[slice, Array], None], out: Array | None = None
    ) -> None:
        """Make one pass as `sweep` does, but call visit(group, waves) with whole frames.

        `visit` may overwrite the waves of each group of frames, and Aᴴ of them is stored in `out`.
        """
        waves = self.waves(field)
        visit(slice(None), waves)
        if out is not None:
            out[...] = self.adjoint(self.natural(waves))

    @abstractmethod
    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the pseudo-inverse of AᴴA in place; for real fields, that of its real part."""

    def precondition(self, field: Array, real: bool = False) -> None:
        """Apply a cheap, fixed approximation of the inverse of AᴴA to a gradient, in place."""
        self.solve_gram(field, real)

    @property
    @abstractmethod
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA."""

    @abstractmethod
    def unlit(self, real: bool) -> int:
        """Count the field's pixels, or combinations of them, that no measurement depends on."""

    def seen_share(self, real: bool) -> float:
        """Return the fraction of the unknowns that the detector constrains: 1 without padding."""
        return 1.0

    @abstractmethod
    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of the pseudo-inverse of AᴴA, in the field's shape.

        It is each pixel's variance in a least-squares field, for white noise of unit variance.
        """

    @property
    @abstractmethod
    def redundancy(self) -> float:
        """The fraction of the measurements that duplicate others: 0 for independent random masks.

        It is 1 if the measurements differ in a regular way, as those of a defocus stack do.
        Counting them then does not show that the solution is unique.
        """

    @property
    def setting_numbers(self) -> Array:
        """An integer label for each frame, equal for frames that were taken with the same mask."""
        return np.arange(self.frames)

    @property
    def scrambles(self) -> bool:
        """Whether each measurement mixes the field at random, even if there is only one frame."""
        return self.redundancy < 1

    @property
    @abstractmethod
    def is_real(self) -> bool:
        """Whether the masks, filters or matrix are real.

        The waves of a real field are then real or Hermitian, and have half the degrees of freedom.
        """

    @property
    def ambiguities(self) -> tuple[str, ...]:
        """The names of the transformations that leave any field's intensities unchanged."""
        return ("phase", "conjugate") if self.is_real and not self.traits.far_field else ("phase",)

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield other fields that a symmetry of this kind of model may leave with the same data."""
        yield from ()

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array | None:
        """Return a starting field specific to this model, or None if it has no special one."""
        return None

    def even_start(self, data: Array) -> Array | None:
        """Return a frame's amplitude with a flat phase, propagated back to the field's plane.

        Models whose frames do not resemble the field return None.
        """
        return None

    @property
    def shut_out(self) -> int:
        """The number of frequencies outside the numerical aperture, which are known to be zero."""
        return 0

    def within_aperture(self, field: Array) -> Array:
        """Return the field with the frequencies outside the numerical aperture removed."""
        return field

    def _checked(self, values: Array, shape: Shape, what: str) -> Array:
        """Check the values' shape, and return them contiguous in the operator's type."""
        if np.shape(values) != shape:
            raise InputError(
                f"This operator takes {what} of shape {shape_text(shape)},"
                f" not {shape_text(np.shape(values))}."
            )
        return np.ascontiguousarray(values, self.dtype)

    def _with(self, **attributes: Any) -> Self:
        """Return a shallow copy with these attributes replaced and cached properties dropped."""
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(other, name)
        vars(other).update(attributes)
        return other


def as_complex(values: Array, what: str) -> Array:
    """Check that masks, filters or a matrix are numbers, and return them as a complex array."""
    values = np.asarray(values)
    if values.dtype.kind not in "biufc" or not values.size:
        raise InputError(f"The {what} must be an array of numbers that is not empty.")
    return np.ascontiguousarray(values, np.result_type(values, np.complex64))


def near_unit(values: Array, dtype: Any, what: str) -> tuple[Array, float]:
    """Scale values to order 1 by a power of two, and return them with the divisor.

    This keeps their squares from overflowing or underflowing, and adds no rounding error.
    """
    scale = unit_scale(values, what)
    return np.asarray(values if scale == 1 else values / scale, dtype), scale


def unit_scale(values: Array, what: str) -> float:
    """Return the power of two nearest the largest value, or 1 if that is of order 1 already."""
    parts = values.reshape(-1).view(values.real.dtype)
    largest = max(float(parts.max()), -float(parts.min()))
    if not math.isfinite(largest):
        raise InputError(f"Some values of the {what} are NaN or infinite. Replace them with 0.")
    if largest == 0:
        raise InputError(f"All values of the {what} are zero, so nothing was measured.")
    return 1.0 if 1 / 16 <= largest <= 16 else 2.0 ** round(math.log2(largest))
