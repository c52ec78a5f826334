"""Coded diffraction: masks before a far-field detector."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.errors import InputError
from prcli.fourier import ramp
from prcli.kernels.engine import FrameEngine
from prcli.kernels.resampling import ResamplingEngine
from prcli.operators.abilities import Imaged, Masked, Shiftable
from prcli.operators.base import Operator, Traits
from prcli.operators.camera import Camera
from prcli.operators.frames import FrameOperator, copy_from, copy_into
from prcli.operators.gram import conjugate_gradients
from prcli.operators.modulator import nominal_masks

# A pattern whose period is more than this many frame widths suggests a length in the wrong unit.
_MOST_FRAMES_PER_PERIOD = 16


class CodedDiffraction(FrameOperator, Masked, Imaged, Shiftable):
    """Masks before a far-field detector: frame l holds DFT(masks[l] * x).

    The DFT is unitary, with zero frequency in the corner. `masks` has shape (frames, *field), in
    one to three dimensions. A larger `frame_shape` pads the product with zeros at the end of each
    axis.

    Args:
        masks: Real or complex transmissions, used as they are.
        frame_shape: The shape of a frame, if that is not a mask's.
        phase_levels: If given, `masks` holds phases, with this many to a turn: 256 for 8-bit grey.
        mask_cell: Each value of `masks` covers this many pixels along each axis.
        repeats: This many frames in a row share each mask.
        period: The pattern's period in camera pixels, if that is not the frame's size: wavelength
            times distance over the product of the two pixel sizes. Pixel k then holds the sum over
            r of masks[l, r] x[r] exp(-2 pi i k r / period) / sqrt(period) along each axis, k being
            in DFT order. Frames may have any size.

    Example:
        >>> import numpy as np, prcli
        >>> prcli.CodedDiffraction(np.ones((3, 4, 5)), (8, 10)).forward(np.ones((4, 5))).shape
        (3, 8, 10)
    """

    model = "masks"
    factor_name = "masks"
    traits = Traits("pixels", far_field=True, exposures=True)
    _tilts: Array | None = None  # the phase ramps that shift the frames, which the factors include

    def __init__(
        self,
        masks: Array,
        frame_shape: Shape | None = None,
        *,
        phase_levels: float | None = None,
        mask_cell: int = 1,
        repeats: int = 1,
        period: float | Sequence[float] | None = None,
    ) -> None:
        """Check the masks, pad them to the DFT's grid, and set up a camera for any `period`."""
        masks, self.turns = nominal_masks(masks, "masks", phase_levels, mask_cell, repeats)
        shape = masks.shape[1:]
        if not 1 <= len(shape) <= 3:
            raise InputError(
                f"The masks have shape {shape_text(masks.shape)}."
                " They need one axis for the frames, then one to three for the field."
            )
        frame_shape = tuple(frame_shape or shape)
        if period is not None and len(frame_shape) == len(shape):
            periods = np.broadcast_to(np.asarray(period, float), len(shape))
            if not all(
                1 <= each <= _MOST_FRAMES_PER_PERIOD * n
                for each, n in zip(periods, frame_shape, strict=True)
            ):
                raise InputError(
                    f"The pattern's period would be {periods.max():.3g} pixels, on frames of"
                    f" {shape_text(frame_shape)}. Check the units of the four lengths."
                )
            self.camera = Camera(frame_shape, tuple(periods.tolist()), (0,) * len(shape))
            frame_shape = self.camera.far_field_grid(shape)
            masks = masks * math.sqrt(math.prod(frame_shape) / periods.prod())
        if len(frame_shape) != len(shape) or any(np.less(frame_shape, shape)):
            raise InputError(
                f"Frames of {shape_text(frame_shape)} cannot come from masks of"
                f" {shape_text(shape)}. A frame is at least as large as a mask."
            )
        if frame_shape != shape:
            masks = _padded(masks, frame_shape)
        super().__init__(masks, shape)
        self.data_shape = (self.frames, *self.camera.shape) if self.camera else self.data_shape

    @functools.cached_property
    def engine(self) -> FrameEngine | ResamplingEngine:
        """The FFT engine, which also resamples the pattern if the camera is off the DFT's grid."""
        if self.camera is None:
            lit_rows = self.field_shape[0] if len(self.field_shape) > 1 else None
            return FrameEngine(self.frame_shape, self.dtype, self.threads, lit_rows=lit_rows)
        points = self.camera.points(tuple(np.divide(self.camera.axis, self.camera.shape)))
        points = [axis.T for axis in points]  # the order of arranged frames
        norm = math.sqrt(self.factors.shape[1])
        return ResamplingEngine(self.frame_shape, points, norm, False, self.dtype, self.threads)

    @property
    def sampling(self) -> tuple[float, float]:
        """The number of pixels in one period of every frame, and an oversampling factor of 1."""
        return self.factors.size, 1.0

    def least_squares(self, waves: Array, real: bool = False) -> Array:
        """Return the least-squares field, by conjugate gradients if a camera resamples."""
        if self.camera is None:
            return super().least_squares(waves, real)

        def gram(field: Array) -> Array:
            """Apply AᴴA, or its real part for a real field."""
            image = self.adjoint(self.forward(field))
            return image.real.astype(self.dtype) if real else image

        target = self.adjoint(waves)
        target = target.real.astype(self.dtype) if real else target
        return conjugate_gradients(gram, target, 100 * float(np.finfo(self.dtype).eps))

    @property
    def _lit_factors(self) -> Array:
        """A view of the factors, without the zeros that pad them to a frame's size."""
        return self.factors.reshape(-1, *self.frame_shape)[
            (slice(None), *map(slice, self.field_shape))
        ]

    @property
    def masks(self) -> Array:
        """The masks in the field's shape, without the phase ramps that shift the frames."""
        return self._lit_factors if self._tilts is None else self._lit_factors * self._tilts.conj()

    def with_masks(self, masks: Array) -> Self:
        """Return a copy with other masks, which keeps the frames' shifts and shares work arrays."""
        masks = masks if self._tilts is None else masks * self._tilts
        if self.frame_shape != self.field_shape:
            masks = _padded(masks, self.frame_shape, self.dtype)
        kept = {"engine": self.engine, "spares": self.spares, "redundancy": self.redundancy}
        return self._with(factors=masks.reshape(self.frames, -1), **kept)

    def shifted(self, pixels: Array) -> Self:
        """Return a copy with frame l displaced by pixels[l], by a phase ramp on its mask."""
        period = self.camera.period if self.camera else self.frame_shape
        slopes = 2 * np.pi * pixels / period
        tilts = np.array([ramp(self.field_shape, each) for each in slopes], self.dtype)
        tilts = tilts if self._tilts is None else tilts * self._tilts
        kept = {"engine": self.engine, "redundancy": self.redundancy}
        return self._with(_tilts=tilts, **kept).with_masks(self.masks)

    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Back-propagate a gradient with respect to these frames' waves, to the field and masks."""
        factors, wave = self._lit_factors[frames], self.spares[1]
        by_field, by_masks = np.zeros_like(field), np.empty(factors.shape, self.dtype)
        conjugate = field.conj() * self.engine.scale
        for at, frame in enumerate(range(self.frames)[frames]):
            self.at_detector(frame, copy_from(slopes[at]), receive=False)
            self.engine.at_object(copy_into(wave), receive=True, send=False)
            by_field += factors[at].conj() * self._inside(wave)
            np.multiply(conjugate, self._inside(wave), out=by_masks[at])
        if self._tilts is not None:
            by_masks *= self._tilts[frames].conj()
        return by_field * self.engine.scale, by_masks

    def nominal_camera(self, centred: bool) -> Camera:
        """Return the present camera, or else one on the DFT's grid, centred or not."""
        shape = self.frame_shape
        return self.camera or Camera(shape, shape, tuple(n // 2 if centred else 0 for n in shape))

    def with_camera(self, camera: Camera) -> Self:
        """Return a copy whose far-field pattern is sampled at this camera's pixels."""
        return self._with(camera=camera, redundancy=self.redundancy)

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the frames, with their nominal phases and shifts."""
        turns, tilts = (
            None if each is None else each[chosen] for each in (self.turns, self._tilts)
        )
        return super().part(chosen)._with(turns=turns, _tilts=tilts)

    def conjugated(self) -> Self:
        """Return the operator of the conjugate masks, whose nominal phases are negated."""
        return super().conjugated()._with(turns=None if self.turns is None else -self.turns)

    def _inside(self, unknown: Array) -> Array:
        """View a flat, zero-padded array in the field's shape, without the padding."""
        return unknown.reshape(self.frame_shape)[tuple(map(slice, self.field_shape))]

    def to_unknown(self, field: Array, spare: Array) -> Array:
        """Return the field flat, copied into the frame-sized `spare` if frames are larger."""
        if self.frame_shape == self.field_shape:
            return field.reshape(-1)
        self._inside(spare)[...] = field  # what lies beyond meets only zeros
        return spare

    def to_field(self, unknown: Array, field: Array) -> None:
        """Copy a flat, zero-padded array into `field`, unless it is a view of that already."""
        if not np.may_share_memory(unknown, field):
            np.copyto(field, self._inside(unknown))

    def restricted(self, support: Array) -> Operator:
        """Return the operator whose masks are zero outside the support."""
        window = np.zeros(self.factors.shape[1], bool)
        self._inside(window)[...] = support
        return self._with(factors=self.factors * window, confined=True)

    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of the pseudo-inverse of AᴴA, in the field's shape."""
        return self._inside(self.inverse_gram(real))

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether no mask has an imaginary part."""
        return not any(factor.imag.any() for factor in self.factors)

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield the twin image for the first mask, which gives the same first frame as the field.

        The masked field is replaced by its conjugate mirror image, and divided by the mask again.
        """
        mask = self._inside(self.factors[0])
        if not mask.any():
            return
        box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(mask))
        mirrored = np.flip((mask * field)[box]).conj()
        twin = np.zeros_like(field)
        np.divide(mirrored, mask[box], out=twin[box], where=mask[box] != 0)
        yield twin


def _padded(masks: Array, frame_shape: Shape, dtype: Any = None) -> Array:
    """Pad masks with zeros at the end of each axis, up to the shape of a frame.

    Unlike NumPy's `pad`, this never writes the zeros, so their memory pages stay untouched.
    """
    padded = np.zeros((len(masks), *frame_shape), dtype or masks.dtype)
    padded[tuple(map(slice, masks.shape))] = masks
    return padded
