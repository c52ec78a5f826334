"""Compressive phase retrieval via lifting."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.lifted.base import Cost, Lifted
from prcli.solvers.lifted.coherence import coherence_facts
from prcli.solvers.lifted.dense import DenseModel, Size
from prcli.solvers.lifted.lifting import Lifting, dagger, hermitian, rank_one_ratio
from prcli.solvers.lifted.sparse import best_sparse_fit
from prcli.solvers.options import setting
from prcli.solvers.problem import Problem

_USUAL_ITERATIONS = 1000
_DEPENDENT = 1e-12  # an eigenvalue of the constraints' Gram matrix, relative to the largest


class Constraints:
    """The matrices whose intensities are within a distance of the measured ones."""

    def __init__(self, lifting: Lifting, intensities: Array, distance: float) -> None:
        values, vectors = np.linalg.eigh(lifting.gram())
        kept = values > _DEPENDENT * values[-1]
        self.lifting, self.intensities = lifting, intensities
        self.values, self.vectors = values[kept], np.ascontiguousarray(vectors[:, kept])
        unreachable = float(squared(intensities @ vectors[:, ~kept]).sum())
        self.radius = math.sqrt(max(distance**2 - unreachable, 0))

    def project(self, matrix: Array) -> Array:
        excess = (self.lifting.measure(matrix) - self.intensities) @ self.vectors
        if np.linalg.norm(excess) <= self.radius:
            return matrix
        weights = self.vectors @ (excess / (self.values + self._damping(excess)))
        return hermitian(matrix - self.lifting.adjoint(weights))

    def _damping(self, excess: Array) -> float:
        """Find the multiplier that leaves a misfit of `radius`, by Newton's method on 1/misfit."""
        if not self.radius:
            return 0.0
        multiplier = 0.0
        for _ in range(50):
            shrinks = 1 / (1 + multiplier * self.values)
            left = (excess * shrinks) ** 2
            ratio = math.sqrt(left.sum()) / self.radius
            multiplier += (ratio - 1) * float(left.sum() / (left @ (self.values * shrinks)))
            if ratio < 1 + 1e-9:
                break
        return 1 / max(multiplier, 1e-300)


class CPRL(Lifted):
    """Minimise Tr(X) + λ‖X‖₁ over the semidefinite matrices that give the intensities.

    Ohlsson, Yang, Dong and Sastry (2012), by their ADMM. X is the lift of the coefficients in
    --basis. The largest entries of its leading eigenvector are then fitted to the data: as many
    as --sparsity, or else as the data call for.
    """

    name = "cprl"
    passes = 3000
    remedy = "Use --method auto with --sparsity K."
    carried = ("field", "sparse", "duals", "penalty", "leading", "ratio", "rank", "converged")

    @dataclass(frozen=True)
    class Options(Lifted.Options):
        weight: float = setting(10.0, "λ, the weight of the entries' 1-norm", at_least=0)
        noise_bound: float = setting(
            0.0, "ε: the norm of the intensities' noise, over theirs", at_least=0, at_most=0.9
        )
        penalty: float = setting(30.0, "ADMM's first ρ over 1 + λ, for a field of norm 1", above=0)
        accuracy: float = setting(1e-3, "ADMM's relative residuals at its end", above=0)
        refit: bool = setting(True, "Fit the largest coefficients to the data at the end")

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        size = Size.of(problem, in_basis=True)
        m, n = size.rows, size.columns
        memory = 48 * m * m + 96 * m * n + 14 * size.item * n * n
        each = size.product * n * n * (2 * (1 + size.real) * m + 4 * n) + 20 * m * m
        return Cost(memory, 8 * m * m * (m + n) + _USUAL_ITERATIONS * each)

    def prepare(self, given_start: bool) -> None:
        self.model = model = DenseModel(self.problem, in_basis=True)
        distance = self.options.noise_bound * float(np.linalg.norm(model.intensities))
        self.constraints = Constraints(model.lifting, model.intensities, distance)
        order, dtype = model.matrix.shape[1], model.lifting.rows.dtype
        self.sparse, self.duals = (
            np.zeros((order, order), dtype),
            np.zeros((2, order, order), dtype),
        )
        self.penalty = self.options.penalty * (1 + self.options.weight)
        self.leading, self.ratio, self.rank = np.zeros(order, dtype), 0.0, order
        self.converged = False

    def advance(self) -> float:
        """Equation 11, with the duals divided by ρ."""
        before, penalty = self.sparse, self.penalty
        shifted = before - self.duals[0]
        shifted[np.diag_indices_from(shifted)] -= 1 / penalty
        copies = np.array([self.constraints.project(shifted), self._cone(before - self.duals[1])])
        self.duals += copies
        self.sparse = _shrunk(self.duals.mean(axis=0), self.options.weight / (2 * penalty))
        self.duals -= self.sparse

        norm = np.linalg.norm
        primal = norm(copies - self.sparse) / max(norm(copies), 1e-30)
        dual = math.sqrt(2) * norm(self.sparse - before) / max(norm(self.duals), 1e-30)
        self.converged = bool(max(primal, dual) < self.options.accuracy)
        return self.adopt(self.model.field(self.leading))

    def _cone(self, matrix: Array) -> Array:
        """Project on the semidefinite matrices, and note the leading eigenvector on the way."""
        from scipy.linalg import eigh

        if 8 * self.rank < len(matrix):  # a few eigenvectors cost half as much as all
            values, vectors = eigh(matrix, subset_by_value=(0, np.inf), check_finite=False)
        else:
            values, vectors = np.linalg.eigh(matrix)
        factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
        self.rank, self.ratio = factor.shape[1], rank_one_ratio(values)
        if self.rank:
            self.leading = factor[:, -1].copy()
        return np.asarray(factor @ dagger(factor))

    @property
    def finished(self) -> bool:
        return self.converged

    def finish(self) -> dict[str, Any]:
        extras = {"rank_one_ratio": self.ratio, **coherence_facts(self.model)}
        if not self.options.refit or not self.leading.any():
            return extras
        coefficients = best_sparse_fit(self.model, self.leading)
        self.adopt(self.model.field(coefficients))
        return extras | {"sparsity": self.model.sparsity(coefficients)}


def _shrunk(matrix: Array, threshold: float) -> Array:
    """Equation 14: move each entry towards zero, keeping its phase."""
    sizes = abs(matrix)
    return np.asarray(matrix * (np.maximum(sizes - threshold, 0) / np.where(sizes, sizes, 1)))
