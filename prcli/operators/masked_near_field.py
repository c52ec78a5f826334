"""Masks, and then propagation to a detector in the near field."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape, shape_text, squared
from prcli.errors import InputError
from prcli.fourier import shift_ramp
from prcli.kernels.engine import FrameEngine, Sums, Visit
from prcli.kernels.propagation import at_near_detector
from prcli.kernels.resampling import ResamplingEngine
from prcli.operators.abilities import Propagating
from prcli.operators.base import Traits
from prcli.operators.camera import Camera
from prcli.operators.free_space import FreeSpace, checked_distances, ripple
from prcli.operators.masks import CodedDiffraction

# Masks act as random measurements only if light spreads over more than this fraction of the field.
_MIXING_SPREAD = 0.25
# Camera pixels per field pixel beyond which more add no information. An intensity has twice the
# bandwidth of its wave along each axis.
_MOST_OVERSAMPLING = 4


class MaskedNearField(CodedDiffraction, Propagating):
    """Masks before a near-field detector: frame l holds masks[l] * x, propagated by distances[l].

    Propagation is by the angular spectrum, as in NearField. One distance may serve all masks.
    `padding` surrounds the masks with zeros, so that light may miss the detector instead of
    wrapping round. The waves are then 2 * padding longer, at the end of each axis; `reconstruct`
    takes frames of the masks' own shape.

    Args:
        masks: Real or complex transmissions, one for each frame, on the first axis.
        distances: From the masks to the detector: one, or one for each mask.
        wavelength: The light's.
        pixel_size: One for all axes, or one for each.
        padding: How many pixels the grid goes on beyond each edge of the detector.
        phase_levels: If given, `masks` holds phases, with this many to a turn.
        mask_cell: Each value of `masks` covers this many pixels along each axis.
        repeats: This many frames in a row share each mask and its distance.
        frame_shape: The camera's, if that is not the masks'. The two share their middle pixel.
        mask_pixel_size: The pixel of the masks and the field, if that is not the camera's.

    Example:
        >>> import numpy as np, prcli
        >>> prcli.MaskedNearField(np.ones((4, 32, 40)), 2e-3, 650e-9, 5e-6).data_shape
        (4, 32, 40)
    """

    model = "masked-near-field"
    traits = Traits("pixels", exposures=True)
    _shifts: Array | None = None  # each frame's displacement, in pixels of the grid

    def __init__(
        self,
        masks: Array,
        distances: float | Sequence[float],
        wavelength: float,
        pixel_size: float | Sequence[float],
        padding: int = 0,
        *,
        phase_levels: float | None = None,
        mask_cell: int = 1,
        repeats: int = 1,
        frame_shape: Shape | None = None,
        mask_pixel_size: float | None = None,
    ) -> None:
        """Set up the masks, the propagation grid, any camera, and a distance for each frame."""
        self._arguments = masks, distances, wavelength, pixel_size
        self._keywords: dict[str, Any] = {
            "phase_levels": phase_levels,
            "mask_cell": mask_cell,
            "repeats": repeats,
            "frame_shape": frame_shape,
            "mask_pixel_size": mask_pixel_size,
        }
        shape = tuple(mask_cell * n for n in np.shape(masks)[1:])
        self.space = FreeSpace.of(shape, wavelength, mask_pixel_size or pixel_size, padding)
        super().__init__(
            masks, self.space.shape, phase_levels=phase_levels, mask_cell=mask_cell, repeats=repeats
        )
        if mask_pixel_size or tuple(frame_shape or shape) != shape:
            self._add_camera(tuple(frame_shape or shape), pixel_size)
        distances_ = checked_distances(distances)
        distances_ = distances_.repeat(repeats) if len(distances_) > 1 else distances_
        if len(distances_) not in (1, self.frames):
            raise InputError(
                f"There are {self.frames} masks but {len(distances_)} distances."
                " Give one distance, or one for each mask."
            )
        self.distances, self.padding = np.broadcast_to(distances_, self.frames), padding
        self.warnings = self.space.sampling_warnings(self.distances, padding)

    def _add_camera(self, shape: Shape, pixel_size: float | Sequence[float]) -> None:
        """Set up resampling for a camera whose shape or pixel size differs from the masks'."""
        ratios = np.divide(self.space.pixel_sizes, pixel_size)
        period = ratios * self.space.shape
        if len(shape) != len(period) or any(shape > np.ceil(period) + 1):
            raise InputError(
                f"Frames of {shape_text(shape)} are wider than the masks, which cover"
                f" {shape_text(tuple(period.round().astype(int)))} of their pixels."
                " Check the two pixel sizes, and use --crop or --padding."
            )
        self.camera = Camera(shape, tuple(period.tolist()), tuple(n // 2 for n in shape))
        self.data_shape = (self.frames, *shape)
        # A finer camera counts the same light in more pixels. The engine's transform keeps norms.
        self.factors = self.factors * math.sqrt(self.sampling[1])

    @property
    def sampling(self) -> tuple[float, float]:
        """The camera pixels needed to catch all the light, and those for each pixel of the grid."""
        period = self.camera.period if self.camera else self.frame_shape
        density = float(np.maximum(np.divide(period, self.frame_shape), 1).prod())
        return density * self.factors.size, density

    @functools.cached_property
    def engine(self) -> FrameEngine | ResamplingEngine:
        """The FFT engine, which also resamples the wave if the camera has a grid of its own."""
        if self.camera is None:
            return FrameEngine(self.frame_shape, self.dtype, self.threads)
        middle = tuple(np.floor_divide(self.field_shape, 2) / self.frame_shape)
        points, norm = self.camera.points(middle), math.sqrt(self.sampling[0] / self.frames)
        return ResamplingEngine(self.frame_shape, points, norm, True, self.dtype, self.threads)

    def nominal_camera(self, centred: bool) -> Camera:
        """Return the present camera, or one on the grid with its axis at the field's middle."""
        middle = tuple(n // 2 for n in self.field_shape)
        return self.camera or Camera(self.frame_shape, self.frame_shape, middle)

    def at_distances(self, distances: Array) -> Self:
        """Return a copy with other distances from the masks to the detector."""
        return self._with(distances=distances, engine=self.engine, redundancy=self.redundancy)

    def with_padding(self, padding: int) -> "MaskedNearField":
        """Return a new operator for the original masks, with this many pixels of padding."""
        return MaskedNearField(*self._arguments, padding, **self._keywords)

    def shifted(self, pixels: Array) -> Self:
        """Return a copy in which frame l is displaced by a further pixels[l] camera pixels."""
        shifts = pixels * self.frame_shape / self.nominal_camera(False).period
        shifts = shifts if self._shifts is None else self._shifts + shifts
        kept = {"engine": self.engine, "redundancy": self.redundancy, "coverage": self.coverage}
        return self._with(_shifts=shifts, **kept)

    @property
    def setting_numbers(self) -> Array:
        """An integer label for each frame, equal for frames with the same mask and distance."""
        pairs = np.stack([super().setting_numbers, self.distances], axis=1).tolist()
        numbers: dict[tuple[float, ...], int] = {}
        return np.array([numbers.setdefault(tuple(pair), len(numbers)) for pair in pairs])

    def with_masks(self, masks: Array) -> Self:
        """Return a copy with other masks, which reuses the engine and the transfer functions."""
        return (
            super()
            .with_masks(masks)
            ._with(
                engine=self.engine,
                coverage=self.coverage,
                redundancy=self.redundancy,
                _responses=self._responses,
            )
        )

    @functools.cached_property
    def coverage(self) -> Array | None:
        """The effective number of measurements of each field pixel, or None if all are seen.

        It is the number of frames, times the oversampling, times the fraction of the pixel's light
        that lands on the camera.
        """
        if self.camera is None:
            return None
        window = np.ones(self.frame_shape)
        for axis, (n, grid) in enumerate(zip(self.field_shape, self.frame_shape, strict=True)):
            away = abs((np.arange(grid) - n // 2 + grid // 2) % grid - grid // 2)
            inside = away <= self.camera.shape[axis] / self.camera.period[axis] * grid / 2
            np.moveaxis(window, axis, 0)[~inside] = 0
        if self._inside(window).all():
            return None
        # The camera catches this share of each pixel's light: its window, blurred by the spread.
        axes = tuple(range(1, window.ndim + 1))
        spectrum = squared(np.fft.fftn(self.masks[-8:], self.frame_shape, axes)).mean(axis=0)
        response = self.space.responses(np.median(self.distances, keepdims=True))[0]
        spread = squared(np.fft.ifftn(response * np.sqrt(spectrum)))
        caught = np.fft.ifftn(np.fft.fftn(window) * np.fft.fftn(spread / spread.sum())).real
        density = min(math.prod(self.camera.period) / window.size, _MOST_OVERSAMPLING)
        return np.asarray(self._inside(caught.clip(0)) * self.frames * density)

    @functools.cached_property
    def _responses(self) -> list[Array]:
        """Each frame's transfer function, including its shift, in the engine's layout."""
        different, places = np.unique(self.distances, return_inverse=True)
        responses = self.space.responses(different).astype(self.dtype)
        if self._shifts is not None:
            ramps = np.array([shift_ramp(self.frame_shape, each) for each in self._shifts])
            responses, places = responses[places] * ramps.astype(self.dtype), np.arange(self.frames)
        arranged = list(responses) if self.camera else [each.T.ravel() for each in responses]
        return [arranged[place] for place in places]

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the frames, with their distances and shifts."""
        shifts = None if self._shifts is None else self._shifts[chosen]
        return super().part(chosen)._with(distances=self.distances[chosen], _shifts=shifts)

    def at_detector(
        self, frame: int, visit: Visit, *, receive: bool = True, send: bool = True
    ) -> Sums:
        """Propagate a frame's wave over its distance, call `visit` on it, and return the sums."""
        engine, response = self.engine, self._responses[frame]
        if isinstance(engine, ResamplingEngine):
            return engine.at_detector(visit, receive=receive, send=send, response=response)
        return at_near_detector(engine, response, visit, receive, send)

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy frames into the solvers' layout, which here is one flattened frame per row."""
        return np.array(values, dtype, order="C").reshape(len(values), -1)

    def natural(self, arranged: Array) -> Array:
        """View rows in the solvers' layout as frames."""
        return arranged.reshape(-1, *self.data_shape[1:])

    @property
    def _spread(self) -> Array:
        """How many pixels light spreads sideways along each axis, at the median distance."""
        return self.space.spread(float(np.median(abs(self.distances))))

    @functools.cached_property
    def redundancy(self) -> float:
        """The fraction of masks that resemble another, or 1 if light spreads too little to mix."""
        return super().redundancy if min(self._spread / self.field_shape) > _MIXING_SPREAD else 1.0

    @property
    def scrambles(self) -> bool:
        """Whether the masks are random, and light spreads far enough to mix distant pixels."""
        return min(self._spread / self.field_shape) > _MIXING_SPREAD and super().scrambles

    def phase_boosts(self, data: Array) -> Array:
        """Return the extra step length for the phase at each spatial frequency, in DFT order.

        A detector pixel is sensitive only to phase differences within the area whose light it
        receives. The curvature therefore falls as the square of frequency × spread.
        """
        spread = self._spread if self._spread.any() else self.space.spread(max(abs(self.distances)))
        axes = np.meshgrid(*map(np.fft.fftfreq, self.field_shape), indexing="ij", sparse=True)
        turns = [2 * np.pi * axis * n for axis, n in zip(axes, spread, strict=True)]
        curvature = np.asarray(sum(turn**2 for turn in turns) / 6)
        return np.asarray(np.exp(-curvature) / curvature.clip(1e-9))

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array | None:
        """Return a uniform amplitude with a smooth random phase, or None if the masks mix well.

        Where the data couple only neighbouring pixels, a rough start would leave phase vortices.
        """
        if self.redundancy < 1:
            return None
        energy = np.sum(data.clip(0) ** 2, dtype=float) * self.sampling[0] / self.data_size
        power = energy / (self.mean_weight * self.field_size)
        return np.asarray(np.sqrt(power) * ripple(self.field_shape, rng), self.dtype)

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether the masks are real and every distance is zero, since propagation is complex."""
        return not self.distances.any() and super().is_real

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield the complex conjugate, which has the same data for real masks at zero distance."""
        yield field.conj()
