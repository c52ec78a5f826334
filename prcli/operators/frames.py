"""Models in which each frame is a pointwise factor followed by a unitary transform."""

import functools
import itertools
import zlib
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from prcli.arrays import Array, Shape, participation, real_type, squared
from prcli.kernels import pointwise
from prcli.kernels.detector import UNMEASURED, amplitude_gradient, store_moduli
from prcli.kernels.engine import FrameEngine, Sums, Visit
from prcli.kernels.resampling import ResamplingEngine
from prcli.kernels.threads import share
from prcli.kernels.transpose import transpose_into
from prcli.operators.abilities import Block, Rows
from prcli.operators.base import Respond, near_unit
from prcli.operators.redundancy import repeated_share

DARK = 1e-12  # a weight below this fraction of the largest counts as zero in single precision
# A is cached as a dense matrix up to this size; larger ones make rows on demand.
_KEPT_ENTRIES = 1 << 23
_GROUP_PIXELS = 1 << 17  # the most pixels in a group of frames, so that it stays in cache


class FrameOperator(Rows):
    """An operator whose frame l holds transform(factors[l] * unknown), with a unitary transform.

    The *unknown* is the field in the domain where the factors act: the zero-padded field for masks,
    and its spectrum for filters. Factors, the unknown and its weights are flat arrays of the size
    of `frame_shape`. That is also the shape of a recorded frame, unless a camera resamples it.
    """

    factor_name: ClassVar[str]

    def __init__(self, factors: Array, field_shape: Shape) -> None:
        self.field_shape, self.data_shape = field_shape, factors.shape
        self.frames, self.frame_shape = len(factors), factors.shape[1:]
        self.factors, self.dtype = factors.reshape(self.frames, -1), factors.dtype

    @abstractmethod
    def to_unknown(self, field: Array, spare: Array) -> Array:
        """Return the field, flat, in the domain where the factors multiply it.

        The result is a view of the field if possible, and otherwise is written into `spare`.
        """

    @abstractmethod
    def to_field(self, unknown: Array, field: Array) -> None:
        """Convert an unknown back to a field, in `field`. This is the adjoint of `to_unknown`."""

    @functools.cached_property
    def engine(self) -> FrameEngine | ResamplingEngine:
        """The FFT engine that carries one frame's wave between the object and the detector."""
        return FrameEngine(self.frame_shape, self.dtype, self.threads)

    @functools.cached_property
    def spares(self) -> Array:
        """Two work arrays of the unknown's size. They take no memory until they are written."""
        return np.zeros((2, self.factors.shape[1]), self.dtype)

    @functools.cached_property
    def weights(self) -> Array:
        """The diagonal of AᴴA in the unknown's domain: abs(factor)**2 summed over frames."""
        total = np.zeros(self.factors.shape[1], real_type(self.dtype))
        for factor in self.factors:
            pointwise.add_power(factor, total)
        return total

    @functools.cached_property
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA: the factors' total power per pixel of the field."""
        return float(self.weights.sum(dtype=float)) / self.field_size

    def prepared(self, dtype: Any, threads: int) -> Self:
        """Return a copy for the solvers, with its factors in this type and scaled to order 1."""
        factors, scale = near_unit(self.factors, dtype, self.factor_name)
        scale *= self.scale
        return self._with(factors=factors, scale=scale, dtype=factors.dtype, threads=threads)

    def conjugated(self) -> Self:
        """Return the operator whose factors are the complex conjugates of these."""
        return self._with(factors=self.factors.conj())

    @property
    def _frame_size(self) -> int:
        """The number of pixels in one recorded frame."""
        return self.data_size // self.frames

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy frames into the solvers' layout: one row per frame, transposed for the FFT."""
        arranged = np.empty((len(values), self._frame_size), dtype)
        share(lambda at, _: transpose_into(arranged[at], values[at]), len(values), self.threads)
        return arranged

    def natural(self, arranged: Array) -> Array:
        """View rows in the solvers' layout as frames with their original axes."""
        axes = range(len(self.frame_shape), 0, -1)
        return arranged.reshape(-1, *self.data_shape[:0:-1]).transpose(0, *axes)

    def forward(self, field: Array) -> Array:
        """Return the waves A x: the transform of each frame's factor times the unknown."""
        waves = self.waves(self._checked(field, self.field_shape, "fields"))
        return np.ascontiguousarray(self.natural(waves))

    def waves(self, field: Array) -> Array:
        """Return the waves A x in the solvers' layout, with one row per frame."""
        unknown = self.to_unknown(field, self.spares[0])
        waves = np.empty((self.frames, self._frame_size), self.dtype)
        for frame, row in enumerate(waves):
            self.send(frame, unknown)
            self.at_detector(frame, copy_into(row), send=False)
        return waves

    def adjoint(self, waves: Array) -> Array:
        """Return Aᴴ waves: the sum of each back-transformed frame times its conjugate factor."""
        total = np.zeros_like(self.factors[0])
        arranged = self.arrange(self._checked(waves, self.data_shape, "waves"), self.dtype)
        for frame, row in enumerate(arranged):
            self.at_detector(frame, copy_from(row), receive=False)
            self.engine.at_object(self._collector(frame, total), receive=True, send=False)
        field = np.empty(self.field_shape, self.dtype)
        self.to_field(total, field)
        return field

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return the amplitudes abs(A x) of these frames, in the solvers' layout."""
        unknown = self.to_unknown(field, self.spares[0])
        moduli = np.empty((len(self.factors[frames]), self._frame_size), real_type(self.dtype))
        for frame, row in zip(range(self.frames)[frames], moduli, strict=True):
            self.send(frame, unknown)
            self.at_detector(frame, beside(row, store_moduli), send=False)
        return moduli

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Apply A, `respond` and Aᴴ to one frame at a time, and return the sums for each frame."""
        unknown, total = self.to_unknown(field, self.spares[0]), self.spares[1]
        if out is not None:
            total.fill(0)
        sums, collect = [], None
        for frame in range(self.frames):
            self.send(frame, unknown, after=collect)
            sums.append(self.at_detector(frame, beside(data[frame], respond), send=out is not None))
            if out is not None:
                collect = self._collector(frame, total)
        if out is not None and collect is not None:
            self.engine.at_object(collect, receive=True, send=False)
            self.to_field(total, out)
        return np.array(sums)

    def frame_groups(self) -> list[slice]:
        """Split the frames into slices that are small enough to stay in the CPU cache."""
        step = max(_GROUP_PIXELS // self._frame_size, 1)
        return [slice(first, first + step) for first in range(0, self.frames, step)]

    def sweep_groups(
        self, field: Array, visit: Callable[[slice, Array], None], out: Array | None = None
    ) -> None:
        """Apply A, `visit` and Aᴴ to one group of whole frames at a time."""
        unknown, total = self.to_unknown(field, self.spares[0]), self.spares[1]
        if out is not None:
            total.fill(0)
        groups = self.frame_groups()
        room = np.empty((len(self.factors[groups[0]]), self._frame_size), self.dtype)
        for group in groups:
            frames = range(self.frames)[group]
            for frame, row in zip(frames, room, strict=False):
                self.send(frame, unknown)
                self.at_detector(frame, copy_into(row), send=False)
            visit(group, room[: len(frames)])
            for frame, row in zip(frames if out is not None else (), room, strict=False):
                self.at_detector(frame, copy_from(row), receive=False)
                self.engine.at_object(self._collector(frame, total), receive=True, send=False)
        if out is not None:
            self.to_field(total, out)

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the frames."""
        factors = self.factors[chosen]
        shape = (len(factors), *self.data_shape[1:])
        return self._with(factors=factors, frames=len(factors), data_shape=shape)

    def rows(self, places: Array) -> tuple[Array, Array]:
        """Return a matrix with these rows of A and their indices in it. A small A is cached."""
        if self.data_size * self.field_size <= _KEPT_ENTRIES:
            return self._kept_rows, places
        return self._made_rows(places), np.arange(len(places))

    @functools.cached_property
    def _kept_rows(self) -> Array:
        """The whole of A as a dense matrix, with its rows in the order of the arranged data."""
        return self._made_rows(np.arange(self.data_size))

    def _made_rows(self, places: Array) -> Array:
        """Compute the rows of A at these flat indices, by applying the adjoint to single pixels."""
        rows = np.empty((len(places), *self.field_shape), self.dtype)
        pixel, total = np.zeros(self._frame_size, self.dtype), np.zeros_like(self.spares[0])
        for row, frame, at in zip(rows, *np.divmod(places, len(pixel)), strict=True):
            pixel[at], total[:] = 1, 0
            self.at_detector(frame, copy_from(pixel), receive=False)
            self.engine.at_object(self._collector(frame, total), receive=True, send=False)
            self.to_field(total, row)
            pixel[at] = 0
        return np.conjugate(rows, out=rows).reshape(len(places), -1)

    def row_norms(self) -> Array:
        """Return the squared norm of each row of A, which is the same throughout a frame."""
        means = [squared(factor).mean() for factor in self.factors]
        return np.repeat(means, self._frame_size)

    @functools.cached_property
    def evenness(self) -> float:
        """The participation ratio of the factors' energies: 1 if all frames are equally strong."""
        return participation(np.array([np.vdot(factor, factor).real for factor in self.factors]))

    def blocks(self, data: Array, size: int | None) -> list[Block]:
        """Return the Kaczmarz projections onto each frame, or each `size` pixels of one."""
        length = data.shape[1]
        size = size or length
        cuts = [slice(first, first + size) for first in range(0, length, size)]
        pairs = itertools.product(range(self.frames), cuts)
        return [functools.partial(self._project, frame, data[frame], cut) for frame, cut in pairs]

    def _project(
        self, frame: int, data: Array, cut: slice, field: Array, relaxation: float
    ) -> float:
        """Project the field in place towards the amplitudes in a slice of one frame.

        The correction is divided by the frame's factor, and scaled by `relaxation`. Returns the
        squared amplitude misfit before the step.
        """
        if data[cut].size < data.size:
            data, whole = np.full_like(data, UNMEASURED), data
            data[cut] = whole[cut]
        unknown, factor = self.to_unknown(field, self.spares[0]), self.factors[frame]
        scale, floor = -relaxation * self.engine.scale, DARK * self.mean_weight

        def divide(wave: Array, part: slice) -> None:
            """Subtract the back-propagated misfit, divided by the factor, from the unknown."""
            pointwise.collect_divided(wave, factor[part], unknown[part], scale, floor)

        self.send(frame, unknown)
        misfit = self.at_detector(frame, beside(data, amplitude_gradient))[0]
        self.engine.at_object(divide, receive=True, send=False)
        self.to_field(unknown, field)
        return misfit

    def send(self, frame: int, unknown: Array, after: Visit | None = None) -> None:
        """Multiply the unknown by a frame's factor, and start its transform to the detector.

        `after` first receives the previous frame's returning wave, in the same sweep over memory.
        """
        factor, scale = self.factors[frame], self.engine.scale

        def visit(wave: Array, part: slice) -> None:
            """Pass one tile's returning wave to `after`, and refill it with factor × unknown."""
            if after:
                after(wave, part)
            pointwise.illuminate(wave, factor[part], unknown[part], scale)

        self.engine.at_object(visit, receive=after is not None, send=True)

    def at_detector(
        self, frame: int, visit: Visit, *, receive: bool = True, send: bool = True
    ) -> Sums:
        """Finish a frame's transform, call `visit` on its detector wave, and return the sums.

        With `receive` false, `visit` fills the wave itself. With `send`, the modified wave starts
        back towards the object. A subclass may insert further optics here.
        """
        return self.engine.at_detector(visit, receive=receive, send=send)

    def _collector(self, frame: int, total: Array) -> Visit:
        """Return a callback that adds a returning wave, times the conjugate factor, to `total`."""
        factor, scale = self.factors[frame], self.engine.scale
        return lambda wave, part: pointwise.collect(wave, factor[part], total[part], scale)

    def gram(self, real: bool) -> Array:
        """Return the diagonal of AᴴA in the unknown's domain, for a real or a complex field."""
        return self.weights

    @functools.cached_property
    def _inverses(self) -> dict[bool, Array]:
        """The cache of `inverse_gram`, keyed by whether the field is real."""
        return {}

    def inverse_gram(self, real: bool) -> Array:
        """Return the reciprocal of the diagonal of AᴴA, with zero where that is negligible."""
        if real not in self._inverses:
            gram = self.gram(real)
            lit = gram > DARK * gram.max()
            self._inverses[real] = np.divide(1, gram, out=np.zeros_like(gram), where=lit)
        return self._inverses[real]

    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the pseudo-inverse of AᴴA in place, by dividing by its diagonal."""
        if real:
            field.imag = 0
        unknown = self.to_unknown(field, self.spares[0])
        pointwise.multiply(unknown, self.inverse_gram(real))
        self.to_field(unknown, field)
        if real:
            field.imag = 0

    def lighting(self, real: bool) -> Array:
        """Return the diagonal of AᴴA: the weight with which the frames see each unknown."""
        return self.gram(real)

    def weighted(self, field: Array, weights: Array) -> Array:
        """Return the field with each pixel (each frequency, for filters) multiplied by a weight."""
        unknown, result = self.to_unknown(field.copy(), self.spares[0]), np.empty_like(field)
        pointwise.multiply(unknown, weights)
        self.to_field(unknown, result)
        return result

    def unlit(self, real: bool) -> int:
        """Count the pixels (the frequencies, for filters) that no frame measures."""
        return self.field_size - int(np.count_nonzero(self.inverse_gram(real)))

    @functools.cached_property
    def redundancy(self) -> float:
        """The fraction of the frames whose factor resembles another frame's."""
        factors = self.factors.reshape(-1, *self.frame_shape)
        return repeated_share(factors[(slice(None), *map(slice, self.field_shape))])

    @property
    def setting_numbers(self) -> Array:
        """An integer label for each frame, equal for frames with identical factors."""
        numbers: dict[int, int] = {}
        keys = (zlib.crc32(np.ascontiguousarray(factor).data) for factor in self.factors)
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys])

    @functools.cached_property
    def scrambles(self) -> bool:
        """Whether the factors are random, judging a single one against a uniform factor."""
        last = self._on_field(self.factors[-1])
        return self.redundancy < 1 or not repeated_share(np.stack([np.ones_like(last), last]))

    def lighting_map(self, real: bool) -> Array:
        """Return the diagonal of AᴴA in the field's shape, without any zero padding."""
        return self._on_field(self.lighting(real))

    def _on_field(self, values: Array) -> Array:
        """View a flat array of the unknown's size in the field's shape, without padding."""
        return values.reshape(self.frame_shape)[tuple(map(slice, self.field_shape))]


def beside(row: Array, loop: Any) -> Visit:
    """Return an engine callback that calls loop(wave, row[part]) on each part of a wave."""

    def visit(wave: Array, part: slice) -> Sums | None:
        """Call the loop on one part of the wave and the same part of the row."""
        sums: Sums | None = loop(wave, row[part])
        return sums

    return visit


def copy_into(row: Array) -> Visit:
    """Return an engine callback that copies each part of a wave into a flat array."""
    return lambda wave, part: np.copyto(row[part], wave)


def copy_from(row: Array) -> Visit:
    """Return an engine callback that fills each part of a wave from a flat array."""
    return lambda wave, part: np.copyto(wave, row[part])
