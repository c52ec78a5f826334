"""What a detector adds."""

import numpy as np

from prcli.arrays import Array


def photon_counts(intensities: Array, rng: np.random.Generator) -> Array:
    return np.asarray(rng.poisson(intensities), float)


def with_gaussian_noise(intensities: Array, level: float, rng: np.random.Generator) -> Array:
    """Add noise whose standard deviation is `level` times the mean intensity."""
    return np.asarray(intensities + level * intensities.mean() * rng.normal(size=intensities.shape))
