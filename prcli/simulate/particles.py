"""Isolated objects for single patterns: a disc, a rod or a cluster, in one to three dimensions."""

import numpy as np

from prcli.arrays import Array, Shape

KINDS = ("cluster", "disc", "rod")


def particle(kind: str, shape: Shape, rng: np.random.Generator, real: bool = False) -> Array:
    """Draw a centred object about a third as wide as the array, with an uneven density."""
    radius = min(shape) / 6 * rng.uniform(0.8, 1.1)
    axes = ((np.arange(n) - n // 2) / radius for n in shape)
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    body = {"cluster": _cluster, "disc": _disc, "rod": _rod}[kind](places, rng)
    amplitude = body * (1 + 0.2 * _ripples(places, rng))
    phase = 0 if real else 0.5 * _ripples(places / 2, rng) + 0.8 * body
    return np.asarray(amplitude * np.exp(1j * phase))


def beamstop(shape: Shape, radius: float) -> Array:
    """Mark the pixels within a radius of zero frequency, which is in the corner."""
    grid = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij", sparse=True)
    return np.asarray(sum(axis**2 for axis in grid) < radius**2)


def _ripples(places: Array, rng: np.random.Generator) -> Array:
    """Return a smooth random function of about unit size."""
    waves = 3 * rng.normal(size=(places.shape[-1], 6))
    return np.asarray(np.cos(places @ waves + rng.uniform(0, 2 * np.pi, 6)).sum(axis=-1) / 3**0.5)


def _disc(places: Array, rng: np.random.Generator) -> Array:
    """Return a uniform disc or ball, slightly squeezed along each axis at random."""
    stretch = rng.uniform(1, 1.25, places.shape[-1])
    return np.asarray(np.linalg.norm(places * stretch, axis=-1) < 1, float)


def _rod(places: Array, rng: np.random.Generator) -> Array:
    """Return the thickness of a cylinder that points in a random direction."""
    axis = rng.normal(size=places.shape[-1])
    along = places @ axis / np.linalg.norm(axis)
    across = ((places**2).sum(axis=-1) - along**2) / rng.uniform(0.25, 0.45) ** 2
    return np.asarray(np.sqrt(np.clip(1 - across, 0, 1)) * (abs(along) < 1.15))


def _cluster(places: Array, rng: np.random.Generator) -> Array:
    """Return the projected thickness of four to eight balls at random places."""
    total = np.zeros(places.shape[:-1])
    for _ in range(rng.integers(4, 9)):
        centre, size = rng.uniform(-0.75, 0.75, places.shape[-1]), rng.uniform(0.2, 0.4)
        total += np.sqrt(np.clip(size**2 - ((places - centre) ** 2).sum(axis=-1), 0, 1)) / 0.4
    return total
