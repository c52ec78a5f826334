"""The mean and variance of the field, given the prior and a guess with Gaussian errors."""

import math

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.problem import Problem


def denoise(problem: Problem, guess: Array, variance: float, real: bool) -> tuple[Array, float]:
    """Return the posterior mean and mean variance. `real` says that the guess's errors are real."""
    prior = problem.prior
    if prior.real and not real:
        variance /= 2
    values = guess.real if prior.real else guess
    if prior.sparsity and prior.basis:
        complex_errors = prior.basis == "fourier" or not prior.real
        mean, variances = _sparse(problem, prior.coefficients(values), variance, complex_errors)
        mean = prior.synthesise(mean)
    elif prior.sparsity:
        mean, variances = _sparse(problem, values, variance, not prior.real)
    else:
        power = problem.field_power * guess.size / _pixels(problem)
        shrink = power / (power + variance)
        mean, variances = shrink * values, np.full(guess.shape, shrink * variance)
        if prior.nonnegative:
            mean, variances = _truncated(mean, shrink * variance)
    field = mean.astype(guess.dtype)
    prior.confine(field)
    if prior.support is not None and not prior.basis:
        variances = variances * prior.support
    return field, float(variances.mean())


def _pixels(problem: Problem) -> int:
    support = problem.prior.support
    return problem.operator.field_size if support is None else int(support.sum())


def _truncated(mean: Array, variance: float) -> tuple[Array, Array]:
    """Return the moments of a normal law cut off below zero."""
    from scipy.special import erfcx

    deviation = math.sqrt(variance)
    z = np.clip(mean.astype(float) / deviation, -1e3, 25)
    hazard = math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))
    return np.maximum(mean + deviation * hazard, 0), variance * (1 - hazard * (z + hazard)).clip(0)


def _sparse(
    problem: Problem, values: Array, variance: float, complex_errors: bool
) -> tuple[Array, Array]:
    """Each value is zero, or with probability sparsity / size is Gaussian."""
    count = problem.prior.sparsity or values.size
    density = min(count / (values.size if problem.prior.basis else _pixels(problem)), 1 - 1e-9)
    power = problem.field_power * values.size / count
    shrink = power / (power + variance)
    evidence = squared(values).astype(float) * shrink / variance - math.log1p(power / variance)
    log_odds = math.log(density / (1 - density)) + evidence * (1 if complex_errors else 0.5)
    present = 1 / (1 + np.exp(-np.clip(log_odds, -60, 60)))
    mean = shrink * values
    return present * mean, present * (shrink * variance + (1 - present) * squared(mean))
