"""Refines a rough sparse estimate, by fitting a few of its coefficients to the amplitudes."""

import math
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.lifted.base import REFINED_CHANGE
from prcli.solvers.lifted.dense import DenseModel

_ROUNDING_MISFIT = 1e-13  # the relative squared misfit that single-precision data leave


class SparseFit(NamedTuple):
    """The coefficients of a sparse fit, and its information criterion."""

    coefficients: Array
    score: float  # lower is better


def largest_support(model: DenseModel) -> int:
    """Return the largest number of nonzero coefficients to try, since more would fit any data."""
    rows, columns = model.matrix.shape
    dense = model.problem.is_determined and not model.constraints.sparsity
    return columns if dense else min(columns, max(rows // 4, 1))


def sparse_fit(model: DenseModel, estimate: Array, size: int) -> SparseFit:
    """Fit an estimate's `size` largest coefficients, and drop those that are not significant.

    The score is an information criterion like the extended BIC: each coefficient is penalised for
    its parameters, and for having been selected from all the columns.
    """
    rows, columns = model.matrix.shape
    parameters = 2 if np.iscomplexobj(estimate) else 1
    price = 2 * math.log(columns) + parameters * math.log(rows)
    support, values, misfit = _pursue(model, estimate, size)
    spare = max(rows - len(support) * parameters, 1)
    worth = squared(values) * squared(model.matrix[:, support]).sum(axis=0) / 2
    noise = (
        _ROUNDING_MISFIT / spare
        if model.constraints.sparsity
        else price * max(misfit, _ROUNDING_MISFIT) / spare
    )
    needed = worth >= min(noise, worth.max())
    if not needed.all():
        support = support[needed]
        values, misfit = _fit_on(model, support, values[needed])
    coefficients = np.zeros_like(estimate)
    coefficients[support] = values
    return SparseFit(
        coefficients, rows * math.log(max(misfit, _ROUNDING_MISFIT)) + price * len(support)
    )


def best_sparse_fit(model: DenseModel, estimates: list[Array]) -> Array:
    """Return the coefficients of the best-scoring sparse fit from any of the estimates.

    The number of coefficients is --sparsity if given, and otherwise a range of sizes is tried.
    """
    sizes = {model.constraints.sparsity or 0}
    if not model.constraints.sparsity:
        sizes = {round(size) for size in np.geomspace(1, largest_support(model), 12)}
    fits = (sparse_fit(model, estimate, size) for estimate in estimates for size in sorted(sizes))
    return min(fits, key=lambda fit: fit.score).coefficients


def _pursue(model: DenseModel, estimate: Array, size: int) -> tuple[Array, Array, float]:
    """Fit `size` coefficients by hard thresholding pursuit, and return support, values and misfit.

    Weak coefficients are exchanged for more promising ones for as long as the misfit falls.
    """
    rows, best = model.lifting.rows, (np.zeros(0, int), estimate[:0], math.inf)
    powers = np.maximum(squared(rows).sum(axis=0), 1e-30)
    while True:
        support = np.argsort(-squared(estimate) * powers, kind="stable")[:size]
        if set(support) == set(best[0]):
            break
        values, misfit = _fit_on(model, support, estimate[support])
        if not misfit < best[2]:
            break
        best = support, values, misfit
        waves = rows[:, support] @ values
        missing = model.with_measured_amplitudes(waves)[0] - waves
        estimate = 2 * (missing.conj() @ rows).conj() / powers  # half of a change is in the phases
        estimate[support] = values
    return best


def _fit_on(model: DenseModel, support: Array, values: Array) -> tuple[Array, float]:
    """Run altmin on the columns in `support`, and return their coefficients and squared misfit."""
    columns = model.lifting.rows[:, support]
    inverse, misfit = np.linalg.pinv(columns), math.inf
    while True:
        before, (waves, misfit) = misfit, model.with_measured_amplitudes(columns @ values)
        if not misfit < (1 - REFINED_CHANGE) * before:
            break
        values = inverse @ waves
    return values, misfit
