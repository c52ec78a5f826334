"""Linear algebra on the Gram matrix AᴴA: factorising it, solving with it, and testing it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, real_type, squared
from prcli.kernels.rows import project_on_rows

_RANK_TOLERANCE = 1e-11  # eigenvalues of AᴴA below this fraction of the largest count as zero
# A matrix looks random if its statistics are within this ratio of those of independent entries.
_RANDOM_RATIO = 1.5
_VANISHED_NORM = 0.02  # a test vector of unit variance has been projected away below this norm
_SLOW_DECAY = 0.75  # a pass that leaves more than this fraction of its norm shows poor conditioning
_SAMPLE_ROWS = 256  # rows that are tested
_MOST_CG_STEPS = 100  # the limit on iterations of conjugate gradients
_LANCZOS_STEPS = 24  # the number of nodes in the quadrature of the eigenvalues
_LANCZOS_BREAKDOWN = 1e-4  # an off-diagonal entry that counts as zero, relative to the diagonal


class Spectrum(NamedTuple):
    """The eigendecomposition AᴴA = vectors @ diag(values) @ vectorsᴴ, without its null space."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Array, real: bool) -> "Spectrum":
        """Diagonalise AᴴA (its real part, if `real`), by way of A Aᴴ if that is smaller."""
        dtype, matrix = matrix.dtype, _real_form(matrix.astype(complex, copy=False), real)
        wide, adjoint = len(matrix) < matrix.shape[1], matrix.conj().T
        values, vectors = np.linalg.eigh(matrix @ adjoint if wide else adjoint @ matrix)
        kept = values > _RANK_TOLERANCE * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        vectors = adjoint @ vectors / np.sqrt(values) if wide else vectors
        return cls(values, np.ascontiguousarray(vectors, dtype))

    def apply(self, factors: Array, vector: Array) -> Array:
        """Return vectors @ diag(factors) @ vectorsᴴ @ vector."""
        along = (vector.conj() @ self.vectors).conj()
        result: Array = self.vectors @ (along * factors.astype(along.real.dtype))
        return result


def _real_form(matrix: Array, real: bool) -> Array:
    """Return a real matrix with the same effect as this one if there is one, which is cheaper.

    That is its real part if it has no other, and its two parts stacked if the field is real.
    """
    if not matrix.imag.any():
        return np.ascontiguousarray(matrix.real)
    return np.vstack([matrix.real, matrix.imag]) if real else matrix


def inverse_gram(matrix: Array, real: bool) -> Array:
    """Return the explicit inverse of AᴴA for a well-conditioned matrix, skipping zero columns."""
    acting = _real_form(matrix, real)
    gram = acting.conj().T @ acting
    dark = np.flatnonzero(gram.diagonal() == 0)
    gram[dark, dark] = 1
    inverse = np.linalg.inv(gram)
    inverse[dark, dark] = 0
    return inverse.astype(matrix.dtype, copy=False)


def conjugate_gradients(
    apply: Callable[[Array], Array], target: Array, tolerance: float, scales: Array | None = None
) -> Array:
    """Solve apply(x) = target, to this relative residual, for a positive semidefinite map.

    `scales` is a diagonal preconditioner. SciPy's routine takes only flat vectors, and only maps
    that are linear over the complex numbers, which the map for a real field is not.
    """
    solution, residual = np.zeros_like(target), target.copy()
    direction = residual.copy() if scales is None else residual * scales
    size = first = float(np.vdot(residual, direction).real)
    for _ in range(_MOST_CG_STEPS):
        if size <= tolerance**2 * first:
            break
        image = apply(direction)
        curvature = float(np.vdot(direction, image).real)
        if not curvature > 0:
            break
        solution += (size / curvature) * direction
        residual -= (size / curvature) * image
        scaled = residual if scales is None else residual * scales
        size, before = float(np.vdot(residual, scaled).real), size
        direction = scaled + (size / before) * direction
    return solution


def eigenvalue_shares(apply: Callable[[Array], Array], probe: Array) -> tuple[Array, Array]:
    """Estimate a Hermitian map's eigenvalue distribution, as nodes and weights that sum to 1.

    This is Lanczos quadrature from one random vector (Ubaru, Chen and Saad, 2017).
    """
    vector, previous, coupling = probe / np.linalg.norm(probe), np.zeros_like(probe), 0.0
    diagonal, couplings = [], []
    for _ in range(min(_LANCZOS_STEPS, probe.size)):
        image = apply(vector)
        diagonal.append(float(np.vdot(vector, image).real))
        image -= diagonal[-1] * vector + coupling * previous
        coupling = float(np.linalg.norm(image))
        if coupling <= _LANCZOS_BREAKDOWN * max(diagonal):
            break
        couplings.append(coupling)
        vector, previous = image / coupling, vector
    below = np.diag(couplings[: len(diagonal) - 1], -1)
    values, vectors = np.linalg.eigh(np.diag(diagonal) + below)
    return values.clip(0), vectors[0] ** 2


def looks_random(matrix: Array, weights: Array, apply_gram: Callable[[Array], Array]) -> bool:
    """Say whether a matrix's entries could be independent, with zero mean and equal variance.

    If so, its rows and its nonzero columns have nearly equal norms, and a row's sum is about as
    large as its norm. The eigenvalues of AᴴA also have a relative variance of columns / rows, which
    one random vector measures. `weights` is the diagonal of AᴴA.
    """
    lit = weights > 0
    rows, columns = len(matrix), int(lit.sum())
    some = matrix[:: math.ceil(rows / _SAMPLE_ROWS)]
    norms = squared(some).sum(axis=1)
    if not (_nearly_equal(weights[lit], rows) and _nearly_equal(norms, columns)):
        return False
    if squared(some.sum(axis=1)).sum() > 2 * norms.sum():
        return False
    probe = _test_vector(lit, matrix.dtype)
    spread = np.linalg.norm(apply_gram(probe) / weights[lit].mean() - probe) ** 2 / columns
    return bool(1 / _RANDOM_RATIO < spread * rows / columns < _RANDOM_RATIO)


def _nearly_equal(sums: Array, terms: int) -> bool:
    """Say whether sums of `terms` squared entries are equal, allowing for random fluctuation."""
    return bool(sums.max() < (_RANDOM_RATIO + 12 / math.sqrt(terms)) * sums.min())


def sees_every_direction(matrix: Array, weights: Array) -> bool:
    """Say whether a matrix is well conditioned, by running Kaczmarz's method on A x = 0.

    A random start then decays quickly to zero. Its component along any direction that the matrix
    measures weakly, or not at all, would remain.
    """
    probe, order = _test_vector(weights > 0, matrix.dtype), np.arange(len(matrix))
    zeros, size = np.zeros(len(matrix), real_type(matrix.dtype)), np.linalg.norm(probe)
    while size > _VANISHED_NORM:
        project_on_rows(probe, matrix, order, zeros, 1.0)
        size, before = np.linalg.norm(probe), size
        if size > _SLOW_DECAY * before:
            return False
    return True


def _test_vector(lit: Array, dtype: np.dtype[np.generic]) -> Array:
    """Return a repeatable test vector: random unit phasors where `lit` is true, and 0 elsewhere."""
    turns = np.random.default_rng(0).random(len(lit))
    return np.asarray(lit * np.exp(2j * np.pi * turns), dtype)
