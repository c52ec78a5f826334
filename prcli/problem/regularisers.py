"""Priors in the form of denoisers. They say which fields are likelier; constraints forbid."""

import math
from abc import ABC, abstractmethod

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem


class Regulariser(ABC):
    """A prior on the field, which solvers use through its denoiser."""

    @abstractmethod
    def denoise(
        self, problem: Problem, guess: Array, variance: float, real: bool
    ) -> tuple[Array, float]:
        """Return the posterior mean and variance of the field, given a guess with Gaussian errors.

        `variance` is that of the guess's errors, and `real` says that they are real. The returned
        variance is averaged over the pixels that the operator sees.
        """

    def clean(self, problem: Problem, field: Array, variance: float) -> None:
        """Denoise the field in place, for a solver that does not need the posterior variance."""
        field[...] = self.denoise(problem, field, variance, problem.constraints.real)[0]


class SpikeAndSlab(Regulariser):
    """A Bernoulli-Gaussian prior: values are Gaussian within the constraints, or else zero."""

    def denoise(
        self, problem: Problem, guess: Array, variance: float, real: bool
    ) -> tuple[Array, float]:
        """Return the field's posterior mean and variance under the Bernoulli-Gaussian prior.

        The prior applies to the coefficients in the sparsity basis, or else to the pixels.
        """
        constraints, support = problem.constraints, problem.constraints.support
        if constraints.real and not real:
            variance /= 2
        values = guess.real if constraints.real else guess
        inside = guess.size if support is None else int(np.count_nonzero(support))
        seen = inside if problem.operator.confined else guess.size
        energy = problem.field_power * seen
        if constraints.basis and constraints.sparsity:
            coefficients = constraints.coefficients(values)
            mean, variances = _spike_and_slab(
                coefficients, variance, energy, constraints.sparsity, guess.size
            )
            mean = constraints.synthesise(mean)
            total = float(variances.mean()) * inside
        else:
            count = min(constraints.sparsity or inside, inside)
            mean, variances = _spike_and_slab(
                values, variance, energy, count, inside, constraints.nonnegative
            )
            total = float(variances.sum() if support is None else variances[support].sum())
        field = mean.astype(guess.dtype)
        constraints.confine(field)
        return field, total / seen


def _spike_and_slab(
    values: Array, variance: float, energy: float, count: int, size: int, nonnegative: bool = False
) -> tuple[Array, Array]:
    """Return the posterior means and variances of noisy values under a Bernoulli-Gaussian prior.

    Of `size` values, about `count` are Gaussian and share the `energy`. The others are zero.
    """
    power = energy / count
    shrink = power / (power + variance)
    mean, variances = shrink * values, np.broadcast_to(shrink * variance, values.shape)
    evidence: Array | float = 0.0
    if nonnegative:
        mean, variances, evidence = _truncated(mean, shrink * variance)
    if count == size:
        return mean, variances
    ratio = squared(values).astype(float) * shrink / variance - math.log1p(power / variance)
    evidence += ratio if np.iscomplexobj(values) else ratio / 2
    present = 1 / (1 + (size - count) / count * np.exp(-np.clip(evidence, -60, 60)))
    return present * mean, present * (variances + (1 - present) * squared(mean))


def _truncated(mean: Array, variance: float) -> tuple[Array, Array, Array]:
    """Return the mean and variance of a normal distribution that is truncated to positive values.

    The third array is the logarithm of twice the probability that the truncation keeps.
    """
    from scipy.special import erfcx

    deviation = math.sqrt(variance)
    unclipped = mean.astype(float) / deviation
    z = np.clip(unclipped, -1e3, 25)  # beyond these, the formulas lose their digits or overflow
    scaled_tail = erfcx(-z / math.sqrt(2))
    hazard = math.sqrt(2 / math.pi) / scaled_tail
    return (
        np.maximum(mean + deviation * hazard, 0),
        variance * (1 - hazard * (z + hazard)).clip(0),
        np.log(scaled_tail) - np.minimum(unclipped, 25) ** 2 / 2,
    )
