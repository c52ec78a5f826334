"""A defocus stack: a filter bank whose filters carry the field to each plane."""

import functools
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.kernels.propagation import filtering
from prcli.operators.filters import FilterBank
from prcli.operators.frames import copy_from, copy_into
from prcli.operators.free_space import FreeSpace, checked_distances

_RIPPLE, _RIPPLE_CYCLES = 0.3, 2.0  # of a start's random phase: radians, and cycles a frame


class NearField(FilterBank):
    """Frame l holds x carried over distances[l] by the angular spectrum, exp(+i kz z).

    `shape` is a frame's, of one or two axes. Lengths are in any one unit. Without `padding` the
    field is periodic. With it, fields and waves are 2 * padding longer, at the end of each axis:
    `reconstruct` takes and returns the part that the detector sees, and leaves the rest free.
    """

    model = "near-field"
    factor_name = "distances"

    def __init__(
        self,
        shape: Sequence[int],
        distances: float | Sequence[float],
        wavelength: float,
        pixel_size: float | Sequence[float],
        padding: int = 0,
    ) -> None:
        self.space = FreeSpace.of(tuple(shape), wavelength, pixel_size, padding)
        self.distances, self.padding = checked_distances(distances), padding
        self.warnings = self.space.sampling_warnings(self.distances, padding)
        super().__init__(self.space.responses(self.distances))

    def conjugated(self) -> "NearField":
        return self._with(factors=self.factors.conj(), distances=-self.distances)

    @property
    def coherence(self) -> float:
        return 1.0

    def visible(self, field: Array) -> Array:
        return field[tuple(slice(n - 2 * self.padding) for n in self.field_shape)]

    def unlit_brightness(self, field: Array) -> float:
        """Evanescent frequencies are taken to be as bright as the highest that propagate."""
        lag, powers = self.space.phase_lag(), squared(np.fft.fftn(field, norm="ortho"))
        reach, powers = abs(lag[lag.imag == 0]), powers[lag.imag == 0]
        return float(powers[reach >= np.quantile(reach, 0.9)].mean() / max(powers.mean(), 1e-30))

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array:
        """Carry the root of the nearest frame back, with a smooth random phase of its own."""
        counts = (data > MEASURED_ABOVE).sum(axis=1)
        usable = (counts >= counts.max() / 2) & (data > 0).any(axis=1)
        nearest = int(np.argmin(np.where(usable, abs(self.distances), np.inf)))
        frame = self.natural(data[nearest])[0]
        measured = frame > MEASURED_ABOVE
        wave = np.where(measured, frame.clip(0), frame[measured].clip(0).mean())
        back = self.space.responses(-self.distances[[nearest]])[0]
        return self._filtered(wave * np.exp(1j * self._ripple(rng)), self._arranged(back))

    def _ripple(self, rng: np.random.Generator) -> Array:
        axes = (np.fft.fftfreq(n, 1 / n) / _RIPPLE_CYCLES for n in self.field_shape)
        smooth = functools.reduce(np.multiply.outer, [np.exp(-(axis**2)) for axis in axes])
        ripple = self._filtered(rng.standard_normal(self.field_shape), self._arranged(smooth)).real
        return np.asarray(_RIPPLE * ripple / np.sqrt(np.mean(ripple**2)))

    def lengthen(self, step: Array, at: Array) -> None:
        """A slowly varying phase barely shows, so a step in it must be far longer than any other.

        By the transport of intensity, the loss curves along it as the variance, over the planes,
        of the propagator's phase. That holds in the planes' mean, where this step is taken.
        """
        if not np.ptp(self.distances):
            return
        there, gain = self._weak_phases
        wave, moved = (
            each if there is None else self._filtered(each, there) for each in (at, step)
        )
        intensities = squared(wave)
        brightness = float(np.sum(intensities**2) / max(intensities.sum(), 1e-30))
        phase = self._filtered((wave.conj() * moved).imag, gain).real
        extra = wave * phase * (1j / max(brightness, 1e-30))
        step += extra if there is None else self._filtered(extra, there, conjugate=True)

    @functools.cached_property
    def _weak_phases(self) -> tuple[Array | None, Array]:
        """The response that leads to the mean plane, if that is far, and each frequency's gain."""
        mean, deviation = self.distances.mean(), self.distances.std()
        variance = abs(self.space.phase_lag() * deviation) ** 2
        gain = np.divide(np.exp(-variance), variance, np.zeros_like(variance), where=variance > 0)
        there = self._arranged(self.space.responses(mean[None])[0])
        return (there if abs(mean) > deviation / 2 else None), self._arranged(gain.clip(max=1e7))

    def _arranged(self, response: Array) -> Array:
        return np.ascontiguousarray(response.T, self.dtype).reshape(-1)

    def _filtered(self, values: Array, response: Array, conjugate: bool = False) -> Array:
        """Apply an arranged response. It must be even, since this engine runs backwards."""
        engine, result = self.engine, np.empty(self.field_shape, self.dtype)
        engine.at_object(copy_from(values.reshape(-1)), receive=False, send=True)
        filtering(engine, response, engine.scale**2, conjugate)
        engine.at_object(copy_into(result.reshape(-1)), receive=True, send=False)
        return result
