"""Test fields: complex white noise, and a synthetic diatom."""

import numpy as np

from prcli.arrays import Array, Shape


def complex_normal(rng: np.random.Generator, shape: Shape) -> Array:
    """Return circular Gaussian values of unit variance."""
    return np.asarray((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2))


def diatom(shape: Shape) -> Array:
    """Return a synthetic diatom: a ribbed, porous shell with absorption and phase.

    A few drops beside it are pure phase objects. It has no symmetry. A shape of one axis gives a
    cut through it, and with three axes it changes with depth.
    """
    unit = min(shape[-2:]) / 2
    grid = np.meshgrid(*((np.arange(n) - (n - 1) / 2) for n in shape), indexing="ij", sparse=True)
    x, y = grid[-1] / unit, (grid[-2] / unit if len(shape) > 1 else 0.17)
    depth = 2 * grid[0] / shape[0] if len(shape) == 3 else 0.0

    def inside(margin: Array) -> Array:
        """Return a smooth step, from 0 where the margin is negative to 1 where it is positive."""
        return np.asarray(0.5 + 0.5 * np.tanh(margin * unit))  # an edge one pixel wide

    place = (x + 0.12) + 1j * (y - 0.03)
    angle = np.angle(place) + 0.4 * depth
    radius = np.hypot(abs(place), 0.5 * depth) / (0.8 + 0.03 * np.cos(3 * angle + 1))
    shell, hub = inside(1 - radius), inside(0.2 - radius)
    rim = shell * inside(radius - 0.9)
    ribs = inside(radius * (np.cos(14 * angle + 3 * radius) - 0.55) / 14) * (shell - hub)
    pores = inside((np.cos(42 * radius) - np.cos(14 * angle + 3 * radius) - 1.3) / 30)
    absorbed = 0.25 * shell + 0.45 * np.maximum(np.maximum(rim, ribs), hub)
    amplitude = 1 - absorbed + 0.25 * pores * (shell - rim) * inside(radius - 0.35)

    phase = 2.6 * np.sqrt(np.clip(1 - radius**2, 0, 1)) + 0.7 * ribs + 0.25 * x
    for centre, size in ((0.92 - 0.62j, 0.24), (1.0 + 0.55j, 0.16), (-0.98 + 0.76j, 0.12)):
        phase = phase - 9 * np.sqrt(np.clip(size**2 - abs(x + 1j * y - centre) ** 2, 0, 1))
    return np.asarray(amplitude * np.exp(1j * phase))
