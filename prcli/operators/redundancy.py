"""Measures how many masks or filters of a stack duplicate another, and so add no information."""

import itertools
import math

import numpy as np

from prcli.arrays import Array, squared

ALIKE = 0.75  # two masks or rows this similar count as duplicates; random 0/1 masks reach 0.5
_TILE_PIXELS = 4096  # masks are compared in tiles of about this many pixels
_TILES = 4  # how many tiles are tested
_ENOUGH_DISTINCT = 8  # with this many distinct masks, duplicates no longer affect the verdict


def repeated_share(factors: Array) -> float:
    """Return the fraction of masks that duplicate another, in the worst of a few tiles."""
    tiles = _lit_tiles(factors)
    return max(_repeated_share(factors[(slice(None), *tile)]) for tile in tiles)


def _lit_tiles(factors: Array) -> list[tuple[slice, ...]]:
    """Return the slices of a few tiles, spread over the area where the factors are nonzero."""
    side = math.ceil(_TILE_PIXELS ** (1 / (factors.ndim - 1)))
    edges = (np.linspace(0, n, max(n // side, 1) + 1, dtype=int) for n in factors.shape[1:])
    cuts = (itertools.starmap(slice, itertools.pairwise(each)) for each in edges)
    tiles, lit = list(itertools.product(*cuts)), (factors[:_ENOUGH_DISTINCT] != 0).any(axis=0)
    counts = np.array([np.count_nonzero(lit[tile]) for tile in tiles])
    well_lit = np.flatnonzero(2 * counts >= counts.max())
    return [
        tiles[at]
        for at in np.unique(well_lit[np.linspace(0, len(well_lit) - 1, _TILES, dtype=int)])
    ]


def _repeated_share(tiles: Array) -> float:
    """Return the fraction of these tiles that resemble an earlier one, or 1 if all are alike."""
    lit = [tile for tile in tiles if tile.any()]
    unlike: list[Array] = []
    for tile in lit:
        if all(_similarity(tile, other) < ALIKE for other in unlike):
            unlike.append(tile)
        if len(unlike) == _ENOUGH_DISTINCT:
            return 0.0
    return 1 - len(unlike) / len(lit) if len(unlike) > 1 else 1.0


def _similarity(first: Array, second: Array) -> float:
    """Return a score from 0 for independent random masks to 1 for masks that are not diverse.

    It is near 1 if the two do not overlap, are equal apart from a phase ramp, or differ by a
    periodic pattern.
    """
    product = first * second.conj()
    if not product.any():
        return 1.0
    alike = squared(np.fft.fftn(product)).max() / (squared(first).sum() * squared(second).sum())
    shifts = abs(np.fft.ifftn(squared(np.fft.fftn(np.sign(product))))).ravel()
    return float(max(alike, shifts[1:].max(initial=0) / shifts[0]))
