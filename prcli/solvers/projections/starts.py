"""Random starting fields on a first support. Each suits another kind of object."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.problem.pattern import Pattern


def flat(pattern: Pattern, support: Array, rng: np.random.Generator) -> Array:
    """Return a start with random amplitudes and zero phase, scaled to the measured intensity.

    Its constant phase supplies the low frequencies that a beamstop hides.
    """
    problem = pattern.problem
    field = (support * (0.5 + rng.random(support.shape, np.float32))).astype(problem.operator.dtype)
    seen = np.sum(problem.operator.moduli(field) ** 2, where=problem.measured, dtype=float)
    return np.asarray(field * math.sqrt(problem.energy / max(float(seen), 1e-30)))


def speckled(pattern: Pattern, support: Array, rng: np.random.Generator) -> Array:
    """Return a start made from the measured amplitudes with random phases, cut to the support."""
    speckle = pattern.problem.operator.natural_start(pattern.problem.data, rng)
    return np.asarray(speckle * support)


def curved(pattern: Pattern, support: Array, rng: np.random.Generator) -> Array:
    """Return a start with a random quadratic phase along each axis, as strain or defocus gives.

    The curvature is chosen so that the start's own pattern is nearly as wide as the measured one.
    """
    field, intensities = flat(pattern, support, rng), pattern.amplitudes**2
    for axis, length in enumerate(support.shape):
        others = tuple(other for other in range(support.ndim) if other != axis)
        cover, places = support.sum(axis=others), np.arange(length)
        places = places - np.average(places, weights=cover + 1e-9)
        width = np.average(places**2, weights=cover + 1e-9)
        slopes = 2 * np.pi * np.fft.fftfreq(length)
        spread = np.average(slopes**2, weights=intensities.sum(axis=others))
        curvature = rng.choice([-1, 1]) * rng.uniform(0.5, 1) * math.sqrt(spread / max(width, 1))
        field *= np.expand_dims(np.exp(0.5j * curvature * places**2), others)
    return field
