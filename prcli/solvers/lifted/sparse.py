"""From a rough sparse estimate to the best fit on a few of its coefficients."""

import math
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.lifted.dense import DenseModel
from prcli.solvers.lifted.lifting import Lifting

_MOST_PASSES = 300
_ROUNDING = 1e-13  # a misfit that data in single precision leave, relative to their energy


class SparseFit(NamedTuple):
    coefficients: Array
    score: float  # lower is better


def largest_support(model: DenseModel) -> int:
    """Return the most coefficients worth trying: more would fit the data whatever they were."""
    rows, columns = model.matrix.shape
    return min(columns, max(rows // 4, 1))


def sparse_fit(model: DenseModel, estimate: Array, size: int) -> SparseFit:
    """Fit an estimate's largest coefficients, less those that matter no more than noise would.

    The score is an information criterion, in which a coefficient pays for having been chosen.
    """
    rows, columns = model.matrix.shape
    price = 2 * math.log(columns) + math.log(rows)
    support = np.argsort(-abs(estimate), kind="stable")[:size]
    values, misfit = fit_on(model, support, estimate[support])
    spare = max(rows - len(support) * (1 if model.prior.real else 2), 1)
    gains = squared(values) * squared(model.matrix[:, support]).sum(axis=0) / 2
    noise = _ROUNDING / spare if model.prior.sparsity else price * max(misfit, _ROUNDING) / spare
    needed = gains >= min(noise, gains.max())
    if not needed.all():
        support = support[needed]
        values, misfit = fit_on(model, support, values[needed])
    coefficients = np.zeros_like(estimate)
    coefficients[support] = values
    return SparseFit(coefficients, rows * math.log(max(misfit, _ROUNDING)) + price * len(support))


def best_sparse_fit(model: DenseModel, estimate: Array) -> Array:
    """Fit as many coefficients as the prior allows or, without one, as the data call for."""
    sizes = {model.prior.sparsity or 0}
    if not model.prior.sparsity:
        sizes = {round(size) for size in np.geomspace(1, largest_support(model), 12)}
        if model.problem.is_determined:
            sizes.add(len(estimate))
    fits = (sparse_fit(model, estimate, size) for size in sorted(sizes))
    return min(fits, key=lambda fit: fit.score).coefficients


def fit_on(model: DenseModel, support: Array, values: Array) -> tuple[Array, float]:
    """Run altmin on some columns. Return their coefficients, and the squared amplitude misfit."""
    chosen = Lifting(model.lifting.rows[:, support], model.lifting.parts)
    inverse, misfit = np.linalg.pinv(chosen.rows), math.inf
    for _ in range(_MOST_PASSES):
        waves = chosen.rows @ values
        moduli = np.sqrt(chosen.summed(squared(waves)))
        before, misfit = misfit, float(squared(moduli - model.amplitudes).sum())
        if misfit >= (1 - 1e-5) * before:
            break
        values = inverse @ (waves * chosen.spread(model.amplitudes / np.maximum(moduli, 1e-150)))
    return values, misfit
