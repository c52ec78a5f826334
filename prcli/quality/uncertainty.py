"""Propagates the noise to each pixel of a maximum-likelihood field, by the Fisher information."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.problem.noise import Noise, Pairs
from prcli.problem.problem import Problem


def pixel_variances(problem: Problem, precisions: Array) -> Array:
    """Return each pixel's variance, given the inverse variances of a sample of the amplitudes.

    A measured amplitude constrains one of the two real directions of its complex wave. For a random
    operator the inverse of the Fisher information is then (AᴴA)⁻¹ / gamma. With k unknowns among D
    real directions, gamma = c k / (D - k), where c solves sum(p / (p + 2c)) = k over the
    measurements' precisions p. The loop finds c by bisection.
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
    """Return the factor by which the true relative error exceeds its linearised estimate.

    The factor is 1 for a small error. Its coefficient was fitted to simulations.
    """
    return 1 + 1.4 * min(error, 1) ** 2


def amplitude_precisions(pairs: Pairs, noise: Noise) -> Array:
    """Return the Fisher information (inverse variance) of each sampled pixel's amplitude."""
    return np.asarray(4 * pairs.fitted / noise.variance(pairs.fitted))


def rounding_precisions(problem: Problem, residual: float) -> Array:
    """Return one inverse variance of the amplitudes for an exact fit, from its residual.

    Such a fit has no noise to model. Its remaining error lies along the directions that the data
    constrain least, so it is taken to be larger than white noise with this residual would cause.
    """
    variance = 3 * residual**2 * problem.energy / problem.spare
    return np.array([1 / max(variance, 1e-30)])
