"""A defocus stack: a filter bank whose filters carry the field to each plane."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from prcli.arrays import Array, squared
from prcli.fourier import shift_ramp
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.operators.abilities import Propagating, Shiftable
from prcli.operators.filters import FilterBank
from prcli.operators.free_space import FreeSpace, checked_distances, ripple

# A floor on the squared contrast transfer function at its zeros, where a longer step would leave
# the linear range.
_LEAST_TRANSFER = 0.02
# The weight of the curvature that comes from displacing a frame's detail. Most regions have less
# detail than the mean, and they converge last.
_DETAIL_WEIGHT = 0.5
# Midpoints in (0, 1), at which positions and directions are sampled along each axis.
_SAMPLE_POINTS = (np.arange(16) + 0.5) / 16


class NearField(FilterBank, Propagating, Shiftable):
    """A defocus stack or hologram: frame l holds x propagated by distances[l].

    Propagation is by the angular spectrum, exp(+i kz z). `shape` is a frame's, of one or two axes.
    Lengths are in any one unit. Without `padding` the field is periodic. With it, fields and waves
    are 2 * padding longer, at the end of each axis: `reconstruct` takes and returns the part that
    the detector sees, and leaves the rest free.

    Args:
        shape: The shape of a frame.
        distances: From the field to each frame, positive downstream.
        wavelength: The light's.
        pixel_size: One for all axes, or one for each.
        padding: How many pixels the grid goes on beyond each edge of the detector.
        na: The field holds no frequency above na / wavelength. The result then has its pupil.

    Example:
        >>> import numpy as np, prcli
        >>> stack = prcli.NearField((32, 40), [0, 1e-3, 2e-3], 650e-9, 5e-6)
        >>> np.allclose(abs(stack.forward(np.ones((32, 40)))), 1)  # a plane wave stays one
        True
    """

    model = "near-field"
    factor_name = "distances"
    _shifts: Array | None = None  # each frame's displacement in pixels, which the factors include

    def __init__(
        self,
        shape: Sequence[int],
        distances: float | Sequence[float],
        wavelength: float,
        pixel_size: float | Sequence[float],
        padding: int = 0,
        na: float | None = None,
    ) -> None:
        """Compute the angular spectrum's transfer function for each distance, as the filters."""
        self.space = FreeSpace.of(tuple(shape), wavelength, pixel_size, padding, na)
        self.distances, self.padding = checked_distances(distances), padding
        self.warnings = self.space.sampling_warnings(self.distances, padding)
        super().__init__(self.space.responses(self.distances))

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the frames, with their distances and shifts."""
        shifts = None if self._shifts is None else self._shifts[chosen]
        return super().part(chosen)._with(distances=self.distances[chosen], _shifts=shifts)

    def at_distances(self, distances: Array) -> Self:
        """Return a copy with other propagation distances, which keeps the frames' shifts."""
        factors = self.space.responses(distances).astype(self.dtype).reshape(self.frames, -1)
        moved = self._with(
            factors=factors / self.scale, distances=distances, engine=self.engine, _shifts=None
        )
        return moved if self._shifts is None else moved.shifted(self._shifts)

    def with_padding(self, padding: int) -> "NearField":
        """Return a new operator for the same frames, with this many pixels of padding."""
        shape, space = [n - 2 * self.padding for n in self.field_shape], self.space
        light = space.wavelength, space.pixel_sizes
        return NearField(shape, self.distances.tolist(), *light, padding, space.na)

    def shifted(self, pixels: Array) -> Self:
        """Return a copy with frame l displaced by pixels[l], by a ramp on its transfer function."""
        factors = self.factors.copy()
        for factor, shift in zip(factors, pixels, strict=True):
            factor *= shift_ramp(self.frame_shape, shift).ravel()
        total = pixels if self._shifts is None else self._shifts + pixels
        return self._with(factors=factors, engine=self.engine, _shifts=total)

    def conjugated(self) -> Self:
        """Return the operator of the conjugate transfer functions, which negates the distances."""
        return self._with(factors=self.factors.conj(), distances=-self.distances)

    @property
    def redundancy(self) -> float:
        """Always 1: defocused frames differ in a regular way, and not as random masks do."""
        return 1.0

    @property
    def scrambles(self) -> bool:
        """Always False: propagation alone does not mix the field at random."""
        return False

    def visible(self, field: Array) -> Array:
        """Return a view of the field without the padding that lies outside the detector."""
        return field[tuple(slice(n - 2 * self.padding) for n in self.field_shape)]

    def seen_share(self, real: bool) -> float:
        """Return the fraction of a padded field's unknowns that the detector constrains.

        In geometrical optics, a ray with a given position and direction hits the detector in some
        of the frames. Its complex amplitude is two unknowns, of which each such frame constrains
        one.
        """
        return self._seen_shares[real] if self.padding else 1.0

    @functools.cached_property
    def _seen_shares(self) -> dict[bool, float]:
        """The values of `seen_share` for real and for complex fields, from a grid of rays."""
        views = np.ones((self.frames, 1))
        for axis, length in enumerate(self.field_shape):
            slopes = np.outer(_SAMPLE_POINTS - 0.5, np.eye(len(self.field_shape))[axis]) * math.tau
            walks = np.array([self.space.walk(self.distances, each)[:, axis] for each in slopes])
            seen = (
                walks.T[..., None] + _SAMPLE_POINTS * length
            ) % length < length - 2 * self.padding
            views = (views[:, :, None] * seen.reshape(self.frames, 1, -1)).reshape(self.frames, -1)
        frames = views.sum(axis=0)
        return {True: float(np.mean(frames > 0)), False: float(np.minimum(frames, 2).mean() / 2)}

    @functools.cached_property
    def shut_out(self) -> int:
        """The number of frequencies outside the numerical aperture."""
        return int(np.count_nonzero(~self.space.aperture))

    def within_aperture(self, field: Array) -> Array:
        """Return the field low-pass filtered to the numerical aperture, if there is one."""
        return self.weighted(field, self._aperture_weights) if self.shut_out else field

    @functools.cached_property
    def _aperture_weights(self) -> Array:
        """The aperture as flat weights: 1 for frequencies inside it, and 0 for the others."""
        return self.space.aperture.ravel().astype(self.weights.dtype)

    def warnings_for(self, field: Array) -> tuple[str, ...]:
        """Return the warnings about wrapping round, judged from this field's own bandwidth."""
        if not self.warnings or not np.isfinite(field).all():
            return self.warnings
        return self.space.sampling_warnings(self.distances, self.padding, field)

    def unlit_brightness(self, field: Array) -> float:
        """Estimate the power of the evanescent frequencies, relative to the field's mean power.

        They are assumed to be as strong as the highest tenth of the frequencies that propagate.
        """
        lag, powers = self.space.phase_lag(), squared(np.fft.fftn(field, norm="ortho"))
        reach, powers = abs(lag[lag.imag == 0]), powers[lag.imag == 0]
        return float(powers[reach >= np.quantile(reach, 0.9)].mean() / max(powers.mean(), 1e-30))

    def phase_boosts(self, data: Array) -> Array:
        """Return the extra step length for the phase at each spatial frequency, in DFT order.

        It is about the inverse of the loss's curvature, which has two parts. One is the squared
        contrast transfer function. The other arises because a phase gradient displaces a frame's
        detail sideways: it dominates at the lowest frequencies, and fills the zeros of the first.
        """
        space, curvature = self.space, np.zeros(self.field_shape, np.float32)
        lag = space.phase_lag()
        slopes = list(map(np.divide, map(np.abs, space.sines()), space.pixel_sizes))
        for frame, distance in zip(self.natural(data), self.distances, strict=True):
            turn = (lag.real * distance).astype(np.float32)
            curvature += np.maximum(np.sin(turn) ** 2, np.minimum(turn**2, _LEAST_TRANSFER))
            curvature += _DETAIL_WEIGHT * _change_when_displaced(
                frame, [abs(distance) * at for at in slopes]
            )
        boosts = self.frames / curvature.clip(1e-9)
        return np.asarray(boosts * (space.aperture & (lag.imag == 0)))

    def precondition(self, field: Array, real: bool = False) -> None:
        """Divide a gradient in place by the scalar that AᴴA equals for propagating waves.

        Evanescent waves are deliberately not amplified.
        """
        field *= (1 - self.shut_out / self.field_size) / self.mean_weight

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array:
        """Return the nearest frame's amplitude with a smooth random phase, propagated back."""
        return self._back_propagated(data, ripple(self.field_shape, rng))

    def even_start(self, data: Array) -> Array:
        """Return the nearest frame's amplitude with a flat phase, propagated back."""
        return self._back_propagated(data, 1.0)

    def _back_propagated(self, data: Array, phase_factor: Array | float) -> Array:
        """Propagate the amplitude of the frame nearest focus, times a phase factor, to the field.

        Frames with few measured pixels are passed over, and unmeasured pixels take the mean
        amplitude.
        """
        counts = (data > MEASURED_ABOVE).sum(axis=1) * (data > 0).any(axis=1)
        nearest = int(np.argmin(np.where(counts >= counts.max() / 2, abs(self.distances), np.inf)))
        frame = self.natural(data[nearest])[0]
        measured = frame > MEASURED_ABOVE
        wave = np.where(measured, frame.clip(0), frame[measured].clip(0).mean())
        spectrum = np.fft.fftn(wave * phase_factor)
        back = self.factors[nearest].reshape(self.field_shape).conj()
        return np.fft.ifftn(spectrum * back).astype(self.dtype)


def _change_when_displaced(frame: Array, moves: Sequence[Array]) -> Array:
    """Return the relative mean squared change of a frame's amplitudes when it is displaced.

    `moves` holds the displacements in pixels, as an array for each axis. The result is interpolated
    from the frame's structure function, measured at lags that are powers of two.
    """
    amplitudes = np.where(frame > MEASURED_ABOVE, frame.clip(0), np.nan)
    total, most = np.zeros(()), 0.0
    for axis, pixels in enumerate(moves):
        lines = np.moveaxis(amplitudes, axis, -1).reshape(-1, frame.shape[axis])
        lines = lines[:: len(lines) // 64 + 1]
        lags = 2 ** np.arange(max(frame.shape[axis].bit_length() - 2, 0))
        changes = [_mean_square(lines[:, lag:] - lines[:, :-lag]) for lag in lags]
        roots = np.sqrt(np.array([0, *changes]) / max(_mean_square(lines), 1e-30))
        total, most = total + np.interp(pixels, [0, *lags], roots) ** 2, max(most, roots.max() ** 2)
    return np.asarray(np.minimum(total, most))


def _mean_square(values: Array) -> float:
    """Return the mean square of the finite values, or 0 if there are none."""
    known = values[np.isfinite(values)]
    return float(known @ known) / max(known.size, 1)
