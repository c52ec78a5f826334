"""Gaussian priors for the parts of a field that the detector barely sees.

Without one, a fit uses those parts to absorb noise, and distorts the rest of the field too. A
penalty is a quadratic form xᴴ W x, and the solver multiplies its loss by the penalty's exponential.
That gives the posterior for noise as large as the loss shows, so the prior has no effect on an
exact fit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.abilities import Masked, coverage, divisible, padding, visible
from prcli.problem.lighting import settled_share
from prcli.problem.problem import Problem


class Penalty(NamedTuple):
    """A quadratic (Tikhonov) penalty on the field's difference from `centre`."""

    weigh: Callable[[Array], Array]  # applies W
    centre: Array | float = 0.0

    def at(self, field: Array) -> tuple[float, Array]:
        """Return (x - centre)ᴴ W (x - centre), and its gradient."""
        offset = field - self.centre
        gradient = self.weigh(offset)
        return float(np.vdot(offset, gradient).real), gradient


def rim_penalty(problem: Problem) -> Penalty | None:
    """Return a penalty that keeps pixels which the camera nearly misses from growing large.

    It is a Gaussian prior with the field's mean power. None means that the camera sees all pixels.
    """
    if (counts := coverage(problem.operator)) is None:
        return None
    weights = 2 * (1 - settled_share(counts)) / (problem.field_power * max(problem.spare, 1))
    return Penalty(functools.partial(np.multiply, weights.astype(problem.data.dtype)))


def margin_penalty(
    problem: Problem, field: Array, rng: np.random.Generator | None = None
) -> Penalty | None:
    """Return the Wiener prior for a padded near field, or None if the field needs none.

    It takes the field to have the same power spectrum everywhere as in its visible part. That fixes
    the slowly varying phase, which the unseen margin would otherwise leave free. With `rng`, the
    prior is centred on a random field of that spectrum.
    """
    if not padding(problem.operator) or isinstance(problem.operator, Masked):
        return None
    spectrum = _ring_spectrum(visible(problem.operator, field), field.shape)
    # The noise is added back, or each refit would smooth away more of the fine detail.
    noise = 2 * problem.overfit * problem.residual(field) ** 2 / problem.operator.frames
    weights = 2 / ((spectrum + (noise + 1e-12) * problem.field_power) * problem.count)
    weights.flat[0] = 0  # the mean is free
    flat = weights.ravel().astype(problem.data.dtype)
    centre: Array | float = 0.0
    if rng:
        # All of a sample's contrast may lie in its phase, so each part gets the whole spectrum.
        real, imaginary = np.sqrt(spectrum) * rng.standard_normal((2, *field.shape))
        centre = np.fft.ifftn(real + 1j * imaginary, norm="ortho").astype(field.dtype)
    return Penalty(lambda values: divisible(problem.operator).weighted(values, flat), centre)


def _ring_spectrum(picture: Array, shape: tuple[int, ...]) -> Array:
    """Estimate a picture's power spectrum on a wider grid: a periodogram, averaged over rings."""
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in picture.shape])
    axes = range(len(shape))
    powers = squared(np.fft.fftn((picture - picture.mean()) * window, shape, axes))
    frequencies = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    radii = np.sqrt(sum(each**2 for each in frequencies))
    rings = np.rint(radii * min(picture.shape) / 2).astype(int)  # as wide as the window's blur
    means = np.bincount(rings.ravel(), powers.ravel()) / np.bincount(rings.ravel()).clip(1)
    return np.asarray(means[rings] / np.sum(window**2))
