"""Greedy compressive phase retrieval via lifting."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost, Lifted
from prcli.solvers.lifted.coherence import coherence_facts
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.lifting import Lifting, dagger, positive_factor
from prcli.solvers.lifted.sparse import largest_support, sparse_fit
from prcli.solvers.options import setting

_GRADIENT_STEPS = 30  # projected gradient steps on each candidate's small semidefinite program
_PATIENCE = 8  # the search adds at least this many coefficients without improvement before it ends
_TRACE_WEIGHT = 1e-3  # the weight of Tr(X), relative to the data's


class GreedyCPRL(Lifted):
    """Find a sparse field by adding, in each pass, the coefficient that improves the fit most.

    After Ohlsson, Yang, Dong and Sastry (2012), section 5. Each candidate is scored by the least
    misfit of the intensities, plus a small trace penalty, over semidefinite matrices on the
    enlarged support. The field is the best sparse fit so far, so a coefficient that was chosen by
    mistake drops out of it.
    """

    name = "greedy-cprl"
    remedy = "Use --method auto with --sparsity K."
    carried = ("field", "chosen", "leading", "best", "score", "idle")

    @dataclass(frozen=True)
    class Options(Lifted.Options):
        candidates: int = setting(
            16, "How many coefficients get a full trial, after a regression ranks all", at_least=1
        )

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate the memory and operations of ranking and trying candidates for the support."""
        size = LiftedSize.of(problem, in_basis=True)
        m, n = size.rows, size.columns
        trials, support = (
            min(options.candidates, n),
            min(problem.constraints.sparsity or 2 * _PATIENCE, n),
        )
        memory = 160 * m * n + 64 * trials * m * min(2 * support + _PATIENCE, n)
        solving = trials * _GRADIENT_STEPS * 16 * m * support**3
        return Cost(memory, solving + 400 * support * m * n)

    def prepare(self, given_start: bool) -> None:
        """Build the dense model in the sparsity basis, and start with an empty support."""
        self.model = DenseModel(self.problem, in_basis=True)
        order, dtype = self.model.matrix.shape[1], self.model.lifting.rows.dtype
        self.chosen = np.zeros(order, bool)
        self.leading, self.best = np.zeros(order, dtype), np.zeros(order, dtype)
        self.score, self.idle = math.inf, 0

    def advance(self) -> float:
        """Add the best candidate to the support, refit, and return the best fit's residual."""
        lifting, held = self.model.lifting, np.flatnonzero(self.chosen)
        supports = np.array([[*held, candidate] for candidate in self._shortlist()])
        trials = Lifting(lifting.rows.T[supports].mT.copy(), lifting.parts)
        start = self.leading[supports[0]]
        factors, objectives = _least_misfit(trials, self.model.intensities, start)
        winner = int(np.argmin(objectives))
        self.chosen[supports[winner]] = True
        top = np.zeros((min(len(start), 2), len(self.chosen)), factors.dtype)
        top[:, supports[winner]] = factors[winner].T[-2:]
        self.leading = top[-1]

        size = min(len(held) + 1, self.constraints.sparsity or len(self.chosen))
        fits = (sparse_fit(self.model, estimate, size) for estimate in self.readings(top))
        fit = min(fits, key=lambda each: each.score)
        self.idle += 1
        if fit.score < self.score - 1:
            self.best, self.score, self.idle = fit.coefficients, fit.score, 0
        return self.adopt(self.model.field(self.best))

    def _shortlist(self) -> Array:
        """Return the unused coefficients that are most promising to add to the support.

        They are ranked by a linear regression of the intensities on the terms that each would add.
        """
        matrix, intensities = self.model.matrix, self.model.intensities
        waves = matrix @ self.leading
        cross = matrix.T * waves.conj()
        terms = [np.broadcast_to(squared(waves), cross.shape), squared(matrix.T), cross.real]
        design = np.stack(terms if self.constraints.real else [*terms, cross.imag], axis=1)
        along = design @ intensities
        explained = np.vecdot(
            along, (np.linalg.pinv(design @ design.mT) @ along[..., None])[..., 0]
        )
        order = np.argsort(-explained, kind="stable")
        return np.asarray(order[~self.chosen[order]][: self.options.candidates])

    @property
    def finished(self) -> bool:
        """Whether the support has reached its largest useful size, or no longer improves."""
        size, sparsity = int(self.chosen.sum()), self.constraints.sparsity or 0
        limit = min(max(largest_support(self.model), sparsity), len(self.chosen))
        return size >= limit or (size >= sparsity and self.idle >= max(_PATIENCE, size // 2))

    def finish(self) -> dict[str, Any]:
        """Return the best fit's number of nonzero coefficients, and the matrix's coherence."""
        return {"sparsity": self.model.sparsity(self.best), **coherence_facts(self.model)}


def _least_misfit(trials: Lifting, intensities: Array, start: Array) -> tuple[Array, Array]:
    """Fit a semidefinite matrix to the intensities on each trial support, all in one batch.

    It uses accelerated projected gradients, and returns each solution's factor and objective.
    """
    identity = np.eye(len(start))
    weights = np.ones(trials.rows.shape[:1] + intensities.shape)
    for _ in range(3):  # power iterations for the gradient's Lipschitz constant
        weights = trials.measure(trials.adjoint(weights))
        steepness = np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-150)
        weights /= steepness
    trace = _TRACE_WEIGHT * float(intensities @ intensities)
    lifted = ahead = np.outer(start, start.conj())
    for count in range(_GRADIENT_STEPS):
        slope = trials.adjoint(trials.measure(ahead) - intensities) + trace * identity
        factors = positive_factor(ahead - slope / steepness[..., None])
        before, lifted = lifted, factors @ dagger(factors)
        ahead = lifted + count / (count + 3) * (lifted - before)
    misfits = squared(trials.measure(lifted) - intensities).sum(axis=1)
    return factors, misfits / 2 + trace * squared(factors).sum(axis=(1, 2))
