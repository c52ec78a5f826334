"""What a detector adds."""

from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.simulate.signals import gaussian_signal


def photon_counts(intensities: Array, rng: np.random.Generator) -> Array:
    return np.asarray(rng.poisson(intensities), float)


def with_gaussian_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add noise whose standard deviation is `level` times the mean intensity."""
    return np.asarray(intensities + level * intensities.mean() * rng.normal(size=intensities.shape))


def with_intensity_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add white noise of `level` times the intensities' norm, and clip at zero (Kaczmarz paper)."""
    return np.asarray(np.maximum(intensities + _white(intensities, level, rng), 0))


def with_amplitude_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add white noise of `level` times their norm to the amplitudes (PhaseCut paper)."""
    amplitudes = np.sqrt(intensities)
    return np.asarray((amplitudes + _white(amplitudes, level, rng)) ** 2)


def with_wave_noise(waves: Array, level: float, rng: np.random.Generator) -> Array:
    """Return the intensities of waves with noise of `level` times their norm (AltMin paper)."""
    return squared(waves + _white(waves, level, rng))


def _white(values: Array, level: float, rng: np.random.Generator) -> Array:
    noise = gaussian_signal(values.shape, rng, real=not np.iscomplexobj(values))
    return np.asarray(noise * (level * np.linalg.norm(values) / np.linalg.norm(noise)))


class Sensor(NamedTuple):
    """A sensor whose pixels fill up, and a converter to whole numbers. Units are electrons."""

    bits: int | None = None
    read_noise: float | None = None
    full_well: float | None = None

    @property
    def gain(self) -> float:
        """The recorded value for one electron. A full well gives the converter's largest."""
        return (2**self.bits - 1) / self.full_well if self.bits and self.full_well else 1.0

    @property
    def largest(self) -> float | None:
        return 2**self.bits - 1 if self.bits else self.full_well

    def recorded(self, electrons: Array, rng: np.random.Generator) -> Array:
        if self.read_noise:
            electrons = electrons + self.read_noise * rng.normal(size=electrons.shape)
        values = np.minimum(electrons * self.gain, self.largest or np.inf)
        return np.asarray(np.rint(values).clip(0) if self.bits else values)
