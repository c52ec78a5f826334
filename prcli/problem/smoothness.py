"""The prior of --smooth: the field is an image that is smooth apart from edges."""

import functools
import math
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, real_type, squared
from prcli.kernels.haar import HaarShrinkage
from prcli.problem.problem import Problem
from prcli.problem.regularisers import Regulariser

_LEVELS = 3  # of the wavelet transform, so details of up to 8 pixels are shrunk
_THRESHOLD = 1.5  # details whose local power is below this many noise variances are dropped
_PERTURBATION = 0.1  # the step that measures the divergence, in standard deviations of the noise


class Smoothness(Regulariser):
    """A denoiser that shrinks Haar wavelet details by as much as the noise explains.

    It therefore has no strength to tune. While it is not known whether the frames are centred, the
    smooth image may be either the field or the field times the phase `ramp`.
    """

    def __init__(self, shape: Shape, dtype: Any, ramp: Array | None = None) -> None:
        self._shape, self._dtype, self._ramp = shape, dtype, ramp
        self._shrinkage = HaarShrinkage(shape, dtype, _LEVELS)

    def denoise(
        self, problem: Problem, guess: Array, variance: float, real: bool
    ) -> tuple[Array, float]:
        """Return the denoised field, and the variance of the error that remains.

        That is the input's variance times the denoiser's divergence, which is estimated from its
        response to a small random perturbation (Monte Carlo SURE; Ramani, Blu and Unser, 2008).
        """
        noise = variance / 2 if problem.constraints.real and not real else variance
        nudge = _PERTURBATION * math.sqrt(variance) * self._signs
        if real:
            nudge.imag = 0
        field, nudged, ramp = guess.copy(), guess + nudge, self._ramp_for(guess)
        self._clean(problem, field, noise, ramp)
        self._clean(problem, nudged, noise, ramp)
        nudged -= field
        divergence = np.vdot(nudge, nudged).real / np.vdot(nudge, nudge).real
        support = problem.constraints.support
        if problem.operator.confined and support is not None:
            divergence /= support.mean()
        return field, variance * max(float(divergence), 0)

    def clean(self, problem: Problem, field: Array, variance: float) -> None:
        """Shrink the field's Haar wavelet details in place, and apply the constraints."""
        self._clean(problem, field, variance, self._ramp_for(field))

    def _clean(self, problem: Problem, field: Array, variance: float, ramp: Array | None) -> None:
        """Denoise the field in place, times `ramp` if there is one, and apply the constraints."""
        problem.constraints.confine(field)
        if ramp is not None:
            field *= ramp
        self._shrinkage.apply(field, _THRESHOLD * variance)
        if ramp is not None:
            field *= ramp.conj()
        problem.constraints.clip(field)  # without sparsity, which is discontinuous

    def _ramp_for(self, field: Array) -> Array | None:
        """Return the phase ramp if the field is smoother when multiplied by it, and else None."""
        ramp = self._ramp
        return (
            ramp
            if ramp is not None and _low_frequency_power(field * ramp) > _low_frequency_power(field)
            else None
        )

    @functools.cached_property
    def _signs(self) -> Array:
        """Random signs for the perturbation. They are fixed, so that an iteration can converge."""
        parts = np.random.default_rng(0).choice([-1, 1], 2 * math.prod(self._shape))
        return np.reshape(parts.astype(real_type(self._dtype)).view(self._dtype), self._shape)


def roughness(field: Array) -> float:
    """Return the total variation: the summed lengths of the field's gradients."""
    steps = (squared(field - np.roll(field, 1, axis)) for axis in range(field.ndim))
    return float(np.sqrt(sum(steps)).sum(dtype=float))


def _low_frequency_power(field: Array) -> float:
    """Return the field's power at low spatial frequencies, from its sums over small blocks."""
    for axis, length in enumerate(field.shape):
        field = np.add.reduceat(field, np.arange(0, length, 2**_LEVELS), axis)
    return float(np.vdot(field, field).real)
