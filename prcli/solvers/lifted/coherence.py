"""CPRL's guarantee of recovery by mutual coherence (Ohlsson et al., Theorem 9)."""

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.lifted.dense import DenseModel

_MOST_OPERATIONS = 6e8  # the coherence is computed only up to this m n⁴; 32 rows by 64 columns fit


def lifted_coherence(matrix: Array) -> float:
    """Return the largest cosine between two columns of B, the m×n² matrix that measures X.

    Column (i, j) is A[:, i] conj(A[:, j]). Swapping both pairs conjugates a product, so it is
    enough to compare each column that has i ≤ j with those that have no smaller first index.
    """
    order = matrix.shape[1]
    columns = (matrix.T[:, None] * matrix.T.conj()).reshape(order**2, -1)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-150)
    largest = 0.0
    for first in range(order):
        others = columns[first * order :]
        cosines = squared(others[first:order].conj() @ others.T)
        np.fill_diagonal(cosines[:, first:], 0)
        largest = max(largest, float(cosines.max()))
    return float(np.sqrt(largest))


def coherence_bound(coherence: float) -> float:
    """Return the number of nonzero entries below which a rank-one solution is the sparsest."""
    return (1 + 1 / coherence) / 2


def coherence_facts(model: DenseModel) -> dict[str, float]:
    """Return the mutual coherence and its sparsity bound for the result, or {} if too costly."""
    rows, order = model.matrix.shape
    if rows * order**4 > _MOST_OPERATIONS or not (coherence := lifted_coherence(model.matrix)):
        return {}
    return {"mutual_coherence": coherence, "coherence_bound": coherence_bound(coherence)}
