"""The test signals of the papers whose experiments the studies repeat."""

import math

import numpy as np

from prcli.arrays import Array, Shape
from prcli.simulate.objects import complex_normal, diatom

_MEAN_SINUSOIDS = 6


def gaussian_signal(shape: Shape, rng: np.random.Generator, real: bool = False) -> Array:
    """Return white noise of unit variance."""
    return rng.normal(size=shape) if real else complex_normal(rng, shape)


def sinusoids(shape: Shape, rng: np.random.Generator, real: bool = False) -> Array:
    """Return a sum of about six complex exponentials of random frequencies, or its real part."""
    count = max(rng.poisson(_MEAN_SINUSOIDS), 1)
    frequencies = rng.uniform(-np.pi, np.pi, (count, len(shape)))
    waves = np.exp(1j * np.tensordot(frequencies, np.indices(shape), 1))
    signal = np.tensordot(complex_normal(rng, (count,)), waves, 1) / math.sqrt(count)
    return np.asarray(signal.real if real else signal)


def scan_line(
    shape: Shape, rng: np.random.Generator, real: bool = False, image: Array | None = None
) -> Array:
    """Return a signal whose real and imaginary parts are stretches of two rows of a picture.

    Without a picture that is wide enough, they come from the built-in diatom's amplitude.
    """
    length = math.prod(shape)
    if image is None or image.shape[-1] < length:
        image = abs(diatom((min(length, 256), length)))
    rows = image.reshape(-1, image.shape[-1]).real.astype(float)
    rows = rows[rows.std(axis=1) >= 0.1 * rows.std(axis=1).max()]  # a flat row shows nothing

    def line() -> Array:
        """Return a random stretch of a random row, in the signal's shape."""
        first = rng.integers(rows.shape[1] - length + 1)
        return np.asarray(rows[rng.integers(len(rows)), first : first + length].reshape(shape))

    return line() if real else line() + 1j * line()


def sparse_signal(shape: Shape, count: int, rng: np.random.Generator, real: bool = False) -> Array:
    """Return Gaussian values at `count` random places, and zero elsewhere."""
    values = gaussian_signal((count,), rng, real)
    signal = np.zeros(shape, values.dtype)
    signal.flat[rng.choice(signal.size, count, replace=False)] = values
    return signal


SIGNALS = {"gaussian": gaussian_signal, "sinusoids": sinusoids, "scan-line": scan_line}
