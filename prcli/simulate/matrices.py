"""Random matrices and filter banks."""

import math

import numpy as np

from prcli.arrays import Array, Shape
from prcli.simulate.signals import gaussian_signal


def gaussian_matrix(rows: int, columns: int, rng: np.random.Generator, real: bool = False) -> Array:
    """Return a matrix of independent Gaussian entries of unit variance."""
    return gaussian_signal((rows, columns), rng, real)


def unitary_matrix(rows: int, columns: int, rng: np.random.Generator, real: bool = False) -> Array:
    """Stack random unitary matrices, and cut the last one short: Wei (2015), §3.2.1."""
    count = math.ceil(rows / columns)
    squares = gaussian_signal((count, columns, columns), rng, real)
    return np.asarray(np.linalg.qr(squares)[0].reshape(-1, columns)[:rows])


def random_filters(count: int, shape: Shape, rng: np.random.Generator, real: bool = False) -> Array:
    """Return the frequency responses of white-noise filters. With `real`, their taps are real."""
    taps = gaussian_signal((count, *shape), rng, real)
    return np.fft.fftn(taps, axes=range(1, taps.ndim), norm="ortho")
