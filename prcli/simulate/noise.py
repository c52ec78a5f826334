"""Simulates noise: photon counting, additive Gaussian noise, and a camera's sensor."""

from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.simulate.signals import gaussian_signal


def photon_counts(intensities: Array, rng: np.random.Generator) -> Array:
    """Draw Poisson counts whose means are the intensities."""
    return np.asarray(rng.poisson(intensities), float)


def with_gaussian_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add Gaussian noise whose standard deviation is `level` times the mean intensity."""
    return np.asarray(intensities + level * intensities.mean() * rng.normal(size=intensities.shape))


def with_intensity_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add white noise of `level` times the intensities' norm, and clip at zero (Kaczmarz paper)."""
    return np.asarray(np.maximum(intensities + _white(intensities, level, rng), 0))


def with_amplitude_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add white noise of `level` times the amplitudes' norm to them, and square (PhaseCut)."""
    amplitudes = np.sqrt(intensities)
    return np.asarray((amplitudes + _white(amplitudes, level, rng)) ** 2)


def with_wave_noise(waves: Array, level: float, rng: np.random.Generator) -> Array:
    """Return the intensities of waves with noise of `level` times their norm (AltMin paper)."""
    return squared(waves + _white(waves, level, rng))


def _white(values: Array, level: float, rng: np.random.Generator) -> Array:
    """Draw white Gaussian noise whose norm is exactly `level` times that of the values."""
    noise = gaussian_signal(values.shape, rng, real=not np.iscomplexobj(values))
    return np.asarray(noise * (level * np.linalg.norm(values) / np.linalg.norm(noise)))


class Sensor(NamedTuple):
    """A camera's sensor: its converter's bits, and its read noise and full well in electrons."""

    bits: int | None = None
    read_noise: float | None = None
    full_well: float | None = None

    @property
    def gain(self) -> float:
        """The recorded value per electron, such that a full well gives the largest value."""
        return (2**self.bits - 1) / self.full_well if self.bits and self.full_well else 1.0

    @property
    def largest(self) -> float | None:
        """The value at which a pixel saturates, or None if it never does."""
        return 2**self.bits - 1 if self.bits else self.full_well

    def recorded(self, electrons: Array, rng: np.random.Generator) -> Array:
        """Return the recorded values: add read noise, apply the gain, saturate and quantise."""
        if self.read_noise:
            electrons = electrons + self.read_noise * rng.normal(size=electrons.shape)
        values = np.minimum(electrons * self.gain, self.largest or np.inf)
        return np.asarray(np.rint(values).clip(0) if self.bits else values)
