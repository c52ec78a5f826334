"""Compressive phase retrieval via lifting."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost, Lifted
from prcli.solvers.lifted.coherence import coherence_facts
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.lifting import Lifting, dagger, hermitian, positive_factor, rank_one_ratio
from prcli.solvers.lifted.sparse import best_sparse_fit
from prcli.solvers.options import setting

_USUAL_ITERATIONS = 500
_OVERSHOOT = 1.5  # ADMM's usual over-relaxation, which saves a third of the iterations
_REVIEW, _IMBALANCE = 10, 4  # how often ρ is reviewed, and the ratio of residuals that doubles it
_HOPELESS = 1e5  # a rise of ρ which shows that noise has left no semidefinite matrix that fits
_DEPENDENT = 1e-12  # an eigenvalue of the constraints' Gram matrix, relative to the largest


class AffineSet:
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

    Unlike in the paper, the steps are over-relaxed, and ρ only rises, since its rule oscillates.
    """

    name = "cprl"
    passes = 3000
    remedy = "Use --method auto with --sparsity K."
    carried = ("field", "sparse", "duals", "penalty", "top", "iterations", "done")

    @dataclass(frozen=True)
    class Options(Lifted.Options):
        weight: float = setting(10.0, "λ, the weight of the entries' 1-norm", at_least=0)
        noise_bound: float = setting(
            0.0, "ε: the norm of the intensities' noise, over theirs", at_least=0, at_most=0.9
        )
        penalty: float = setting(20.0, "ADMM's first ρ over 1 + λ, for a field of norm 1", above=0)
        accuracy: float = setting(1e-3, "ADMM's relative residuals at its end", above=0)
        refit: bool = setting(True, "Fit the largest coefficients to the data at the end")

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        size = LiftedSize.of(problem, in_basis=True)
        m, n = size.rows, size.columns
        memory = 48 * m * m + 96 * m * n + 14 * size.item * n * n
        each = size.product * n * n * (2 * (1 + size.real) * m + 3 * n) + 20 * m * m
        return Cost(memory, 8 * m * m * (m + n) + _USUAL_ITERATIONS * each)

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        cls.require_support(problem)
        super().check(problem, options)

    def prepare(self, given_start: bool) -> None:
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
        """Equation 11, with the duals divided by ρ."""
        before, penalty = self.sparse, self.penalty
        shifted = before - self.duals[0]
        shifted[np.diag_indices_from(shifted)] -= 1 / penalty
        copies = np.array([self.affine_set.project(shifted), self._cone(before - self.duals[1])])
        self.duals += before + _OVERSHOOT * (copies - before)
        self.sparse = _shrunk(self.duals.mean(axis=0), self.options.weight / (2 * penalty))
        self.duals -= self.sparse
        self._review(
            primal=_relative(copies - self.sparse, copies),
            dual=math.sqrt(2) * _relative(self.sparse - before, self.duals),
        )
        return self.adopt(self.model.field(self.top[-1]))

    def _cone(self, matrix: Array) -> Array:
        """Project on the semidefinite matrices, and note the leading eigenvector on the way."""
        factor = positive_factor(matrix)
        self.top = factor.T[-2:].copy()
        factor = factor[:, factor.any(axis=0)]
        return np.asarray(factor @ dagger(factor))

    def _review(self, primal: float, dual: float) -> None:
        """Equations 15 and 16. Here ρ only rises: when it may also fall, it oscillates."""
        self.iterations += 1
        if self.iterations % _REVIEW == 0 and primal > _IMBALANCE * dual:
            self.penalty *= 2
            self.duals /= 2
        infeasible = self.penalty > _HOPELESS * self._first_penalty
        self.done = max(primal, dual) < self.options.accuracy or infeasible

    @property
    def finished(self) -> bool:
        return self.done

    def finish(self) -> dict[str, Any]:
        ratio = rank_one_ratio(squared(self.top).sum(axis=1))
        extras = {"rank_one_ratio": ratio, **coherence_facts(self.model)}
        if not self.options.refit or not self.top.any():
            return extras
        coefficients = best_sparse_fit(self.model, self.readings(self.top))
        self.adopt(self.model.field(coefficients))
        return extras | {"sparsity": self.model.sparsity(coefficients)}


def _relative(difference: Array, reference: Array) -> float:
    return float(np.linalg.norm(difference)) / (float(np.linalg.norm(reference)) or 1.0)


def _shrunk(matrix: Array, threshold: float) -> Array:
    """Equation 14: move each entry towards zero, keeping its phase."""
    sizes = abs(matrix)
    return np.asarray(matrix * (np.maximum(sizes - threshold, 0) / np.where(sizes, sizes, 1)))
