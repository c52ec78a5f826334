"""What can be learnt about AᴴA: all of it from a factorisation, or enough from a few passes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, real_type, squared
from prcli.kernels.rows import project_on_rows

_RANK_TOLERANCE = 1e-11  # of the largest eigenvalue of AᴴA, which is found in double precision
_EVEN = 1.5  # the ratio within which the squared norms of rows, or of columns, count as equal
_LEFT, _SLOW = 0.02, 0.75  # of a probe of unit variance: a norm, and a share kept in a pass
_SAMPLE_ROWS, _MOST_GRADIENTS = 256, 100
_LANCZOS_STEPS, _ROUGH_ZERO = 24, 1e-4  # the second is relative to the largest eigenvalue


class Spectrum(NamedTuple):
    """AᴴA = vectors @ diag(values) @ vectorsᴴ, without its null space."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, matrix: Array, real: bool) -> "Spectrum":
        dtype, matrix = matrix.dtype, _as_it_acts(matrix.astype(complex, copy=False), real)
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


def _as_it_acts(matrix: Array, real: bool) -> Array:
    """On real fields a matrix acts as its two parts, stacked. Real arithmetic is cheaper."""
    if not matrix.imag.any():
        return np.ascontiguousarray(matrix.real)
    return np.vstack([matrix.real, matrix.imag]) if real else matrix


def inverse_gram(matrix: Array, real: bool) -> Array:
    """Invert AᴴA outright, for a well-conditioned matrix. Columns of zeros stay zero."""
    acting = _as_it_acts(matrix, real)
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
    for _ in range(_MOST_GRADIENTS):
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
    """Return a few values, and the share of a Hermitian map's eigenvalues that each stands for.

    This is Lanczos quadrature from one random vector (Ubaru, Chen and Saad, 2017).
    """
    vector, previous, coupling = probe / np.linalg.norm(probe), np.zeros_like(probe), 0.0
    diagonal, couplings = [], []
    for _ in range(min(_LANCZOS_STEPS, probe.size)):
        image = apply(vector)
        diagonal.append(float(np.vdot(vector, image).real))
        image -= diagonal[-1] * vector + coupling * previous
        coupling = float(np.linalg.norm(image))
        if coupling <= _ROUGH_ZERO * max(diagonal):
            break
        couplings.append(coupling)
        vector, previous = image / coupling, vector
    below = np.diag(couplings[: len(diagonal) - 1], -1)
    values, vectors = np.linalg.eigh(np.diag(diagonal) + below)
    return values.clip(0), vectors[0] ** 2


def looks_random(matrix: Array, weights: Array, apply_gram: Callable[[Array], Array]) -> bool:
    """Say whether the entries could be independent, of mean zero and one variance.

    Rows and lit columns then have equal norms, a row's sum is about as large as its norm, and the
    eigenvalues of AᴴA have a relative variance of columns / rows, which one random vector measures.
    """
    lit = weights > 0
    rows, columns = len(matrix), int(lit.sum())
    some = matrix[:: math.ceil(rows / _SAMPLE_ROWS)]
    norms = squared(some).sum(axis=1)
    if not (_even(weights[lit], rows) and _even(norms, columns)):
        return False
    if squared(some.sum(axis=1)).sum() > 2 * norms.sum():
        return False
    probe = _probe(lit, matrix.dtype)
    spread = np.linalg.norm(apply_gram(probe) / weights[lit].mean() - probe) ** 2 / columns
    return bool(1 / _EVEN < spread * rows / columns < _EVEN)


def _even(sums: Array, terms: int) -> bool:
    return bool(sums.max() < (_EVEN + 12 / math.sqrt(terms)) * sums.min())


def sees_every_direction(matrix: Array, weights: Array) -> bool:
    """Say whether projecting a random field on the rows' null spaces wipes it out quickly.

    A single direction that the matrix misses, or sees only faintly, would keep its share.
    """
    probe, order = _probe(weights > 0, matrix.dtype), np.arange(len(matrix))
    zeros, size = np.zeros(len(matrix), real_type(matrix.dtype)), np.linalg.norm(probe)
    while size > _LEFT:
        project_on_rows(probe, matrix, order, zeros, 1.0)
        size, before = np.linalg.norm(probe), size
        if size > _SLOW * before:
            return False
    return True


def _probe(lit: Array, dtype: np.dtype[np.generic]) -> Array:
    turns = np.random.default_rng(0).random(len(lit))
    return np.asarray(lit * np.exp(2j * np.pi * turns), dtype)
