"""Error bars for a field at the optimum of its likelihood."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.problem.noise import Noise, Pairs
from prcli.problem.problem import Problem


def pixel_variances(problem: Problem, precisions: Array) -> Array:
    """Return each pixel's variance, given the precisions of a sample of the amplitudes.

    An amplitude fixes one of its wave's two real directions. For a random operator, the inverse
    of the Fisher information is then (AᴴA)⁻¹ / gamma: with k unknowns among D real directions,
    sum(p / (p + 2c)) = k over the measurements, and gamma = c k / (D - k).
    """
    operator, constraints, unknowns = problem.operator, problem.constraints, problem.unknowns
    real_waves = constraints.real and operator.is_real
    distinct = 1 - operator.redundancy if problem.is_generic else 1
    directions = distinct * operator.sampling[0] * (1 if real_waves else 2)
    share = unknowns / (distinct * (unknowns + problem.spare))
    low, high = 1e-9 * float(precisions.mean()), float(precisions.max()) / share
    for _ in range(20):
        cavity = math.sqrt(low * high)
        too_low = np.mean(precisions / (precisions + 2 * cavity)) > share
        low, high = (cavity, high) if too_low else (low, cavity)
    gamma = cavity * unknowns / (directions - unknowns) * (2 if constraints.real else 1)
    if constraints.sparsity:
        each = constraints.sparsity / (operator.field_size * operator.mean_weight * gamma)
        return np.full(operator.field_shape, each, problem.data.dtype)
    return np.asarray(operator.inverse_weights(constraints.real) / gamma, problem.data.dtype)


def beyond_linear(error: float) -> float:
    """Return how much larger an error is than its linear estimate. Fitted to simulations."""
    return 1 + 1.4 * min(error, 1) ** 2


def amplitude_precisions(pairs: Pairs, noise: Noise) -> Array:
    """Return the Fisher information that each sampled pixel has on its amplitude."""
    return np.asarray(4 * pairs.fitted / noise.variance(pairs.fitted))


def rounding_precisions(problem: Problem, residual: float) -> Array:
    """Stand in for noise in an exact fit, where the error lies along the weakest directions."""
    variance = 3 * residual**2 * problem.energy / problem.spare
    return np.array([1 / max(variance, 1e-30)])
