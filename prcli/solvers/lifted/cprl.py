"""Compressive phase retrieval via lifting."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import ADMM_IMBALANCE, Cost, Lifted
from prcli.solvers.lifted.coherence import coherence_facts
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.lifting import Lifting, dagger, hermitian, positive_factor, rank_one_ratio
from prcli.solvers.lifted.sparse import best_sparse_fit
from prcli.solvers.options import setting

_USUAL_ITERATIONS = 500  # a typical run's, for the estimate of its time
_OVER_RELAXATION = 1.5  # ADMM's usual value, which saves a third of the iterations
_REVIEW_INTERVAL = 10  # iterations between chances for ρ to double
# A rise of ρ by this factor shows that no semidefinite matrix fits the noisy data.
_INFEASIBLE_RISE = 1e5
# Eigenvalues of the constraints' Gram matrix below this fraction count as 0.
_RANK_TOLERANCE = 1e-12


class AffineSet:
    """The set of lifted matrices whose intensities lie within `distance` of the measured ones."""

    def __init__(self, lifting: Lifting, intensities: Array, distance: float) -> None:
        """Diagonalise the measurements' Gram matrix, and allow for the unavoidable misfit."""
        values, vectors = np.linalg.eigh(lifting.gram())
        kept = values > _RANK_TOLERANCE * values[-1]
        self.lifting, self.intensities = lifting, intensities
        self.values, self.vectors = values[kept], np.ascontiguousarray(vectors[:, kept])
        unreachable = float(squared(intensities @ vectors[:, ~kept]).sum())
        self.radius = math.sqrt(max(distance**2 - unreachable, 0))

    def project(self, matrix: Array) -> Array:
        """Return the matrix in the set that is nearest to this one in the Frobenius norm."""
        excess = (self.lifting.measure(matrix) - self.intensities) @ self.vectors
        if np.linalg.norm(excess) <= self.radius:
            return matrix
        weights = self.vectors @ (excess / (self.values + self._damping(excess)))
        return hermitian(matrix - self.lifting.adjoint(weights))

    def _damping(self, excess: Array) -> float:
        """Return the Tikhonov damping for which the projection leaves a misfit of exactly `radius`.

        It is the inverse of a Lagrange multiplier, which is found by Newton's method on 1 / misfit.
        """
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
    """Find a sparse field by minimising Tr(X) + λ‖X‖₁ over semidefinite X that fit the data.

    Compressive phase retrieval via lifting, by the ADMM of Ohlsson, Yang, Dong and Sastry (2012). X
    is the lifted matrix of the coefficients in --basis. The largest entries of its leading
    eigenvector are then refitted to the data: as many as --sparsity, or else as the data support.

    Unlike in the paper, the steps are over-relaxed, and ρ only rises, since the paper's rule for it
    oscillates.
    """

    name = "cprl"
    passes = 3000
    remedy = "Use --method auto with --sparsity K."
    carried = ("field", "sparse", "duals", "penalty", "top", "iterations", "done")

    @dataclass(frozen=True)
    class Options(Lifted.Options):
        weight: float = setting(10.0, "λ, the weight of the entries' 1-norm", at_least=0)
        noise_bound: float = setting(
            0.0, "ε: the noise's norm, relative to the intensities'", at_least=0, at_most=0.9
        )
        penalty: float = setting(20.0, "ADMM's first ρ over 1 + λ, for a field of norm 1", above=0)
        accuracy: float = setting(1e-3, "The relative residuals at which ADMM stops", above=0)
        refit: bool = setting(True, "Fit the largest coefficients to the data at the end")

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate the memory and operations of the m×m eigendecomposition and of ADMM on n×n."""
        size = LiftedSize.of(problem, in_basis=True)
        m, n = size.rows, size.columns
        memory = 48 * m * m + 96 * m * n + 14 * size.item * n * n
        each = size.product * n * n * (2 * (1 + size.real) * m + 3 * n) + 20 * m * m
        return Cost(memory, 8 * m * m * (m + n) + _USUAL_ITERATIONS * each)

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse a single pattern without a support, and a problem that is too large."""
        cls.require_support(problem)
        super().check(problem, options)

    def prepare(self, given_start: bool) -> None:
        """Build the dense model and its projection onto the data, and start ADMM from zero."""
        self.model = model = DenseModel(self.problem, in_basis=True)
        distance = self.options.noise_bound * float(np.linalg.norm(model.intensities))
        self.affine_set = AffineSet(model.lifting, model.intensities, distance)
        order, dtype = model.matrix.shape[1], model.lifting.rows.dtype
        self.sparse, self.duals = (
            np.zeros((order, order), dtype),
            np.zeros((2, order, order), dtype),
        )
        self.penalty = self._first_penalty = self.options.penalty * (1 + self.options.weight)
        self.top = np.zeros((min(order, 2), order), dtype)  # the largest columns of X's factor
        self.iterations, self.done = 0, False

    def advance(self) -> float:
        """Make one ADMM iteration (the paper's equation 11, with duals scaled by 1/ρ)."""
        before, penalty = self.sparse, self.penalty
        shifted = before - self.duals[0]
        shifted[np.diag_indices_from(shifted)] -= 1 / penalty
        copies = np.array(
            [self.affine_set.project(shifted), self._project_on_cone(before - self.duals[1])]
        )
        self.duals += before + _OVER_RELAXATION * (copies - before)
        self.sparse = _soft_threshold(self.duals.mean(axis=0), self.options.weight / (2 * penalty))
        self.duals -= self.sparse
        self._review(
            primal=_relative(copies - self.sparse, copies),
            dual=math.sqrt(2) * _relative(self.sparse - before, self.duals),
        )
        return self.adopt(self.model.field(self.top[-1]))

    def _project_on_cone(self, matrix: Array) -> Array:
        """Project a matrix onto the semidefinite cone, and keep its two leading eigenvectors."""
        factor = positive_factor(matrix)
        self.top = factor.T[-2:].copy()
        factor = factor[:, factor.any(axis=0)]
        return np.asarray(factor @ dagger(factor))

    def _review(self, primal: float, dual: float) -> None:
        """Test ADMM's residuals for convergence, and double ρ if the primal one is much larger.

        These are the paper's equations 15 and 16, except that ρ never falls, which would oscillate.
        """
        self.iterations += 1
        if self.iterations % _REVIEW_INTERVAL == 0 and primal > ADMM_IMBALANCE * dual:
            self.penalty *= 2
            self.duals /= 2
        infeasible = self.penalty > _INFEASIBLE_RISE * self._first_penalty
        self.done = max(primal, dual) < self.options.accuracy or infeasible

    @property
    def finished(self) -> bool:
        """Whether ADMM has converged, or has shown that no semidefinite matrix fits the data."""
        return self.done

    def finish(self) -> dict[str, Any]:
        """Refit the largest coefficients, and return the rank-one ratio, coherence and sparsity."""
        ratio = rank_one_ratio(squared(self.top).sum(axis=1))
        extras = {"rank_one_ratio": ratio, **coherence_facts(self.model)}
        if not self.options.refit or not self.top.any():
            return extras
        coefficients = best_sparse_fit(self.model, self.readings(self.top))
        self.adopt(self.model.field(coefficients))
        return extras | {"sparsity": self.model.sparsity(coefficients)}


def _relative(difference: Array, reference: Array) -> float:
    """Return norm(difference) / norm(reference), or the first alone if the second is zero."""
    return float(np.linalg.norm(difference)) / (float(np.linalg.norm(reference)) or 1.0)


def _soft_threshold(matrix: Array, threshold: float) -> Array:
    """Soft-threshold each entry of a matrix, keeping its phase (the paper's equation 14)."""
    sizes = abs(matrix)
    return np.asarray(matrix * (np.maximum(sizes - threshold, 0) / np.where(sizes, sizes, 1)))
