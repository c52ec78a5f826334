"""PhaseCut with a penalty that favours a sparse field (Waldspurger et al., section 4.8).

The fields that fit the phases u best are A⁺ diag(b) u + F v, where F spans the null space of A.
Lifting (u, v) to U, and with V = (A⁺ diag(b), F), the program is

    minimise Tr(M U) + l1 ‖V U Vᴴ‖₁ over U ⪰ 0, with a unit diagonal in the rows of u.

If A has no null space, F is empty. If its rows are independent, M is zero.
"""

from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import ADMM_IMBALANCE, Cost
from prcli.solvers.lifted.cuts import DenseCut
from prcli.solvers.lifted.dense import LiftedSize
from prcli.solvers.lifted.lifting import dagger, positive_factor

_STEPS_PER_PASS = 25  # iterations between changes of ρ; with fewer, ADMM converges more slowly
_MOST_PASSES = 200  # the limit, after which the refinement takes over
# ADMM ends once its relative primal and dual residuals are below this.
_CONVERGED_RESIDUAL = 1e-5


class SparseCut(DenseCut):
    """Solve PhaseCut with a 1-norm penalty, by the alternating direction method of multipliers.

    ADMM keeps three copies of U: one is semidefinite, one has the required diagonal, and the third
    is V U Vᴴ, which bears the 1-norm. In the basis of V's singular vectors, the U that is nearest
    to all three is found entry by entry. U is kept divided by the number of phases, so that its
    trace is about 1 like that of V U Vᴴ.
    """

    carried = ("done", "definite", "diagonal", "sparse", "duals", "sparse_dual", "rho", "passes")
    in_basis = True

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the memory and operations of ADMM, whose iterations are cubic in U's order."""
        size = LiftedSize.of_phases(problem, in_basis=True)
        order = max(size.rows * (1 + size.real), size.columns)
        steps = _STEPS_PER_PASS * _MOST_PASSES / 4
        return Cost(16 * size.item * order**2, steps * 25 * size.product * order**3)

    def begin(self) -> None:
        """Build the matrices V and M, and start ADMM with U proportional to the identity."""
        from scipy.linalg import null_space

        count, amplitudes = self.basis.count, self.basis.spread(self.amplitudes)
        weighted = np.sqrt(count) * amplitudes[:, None] * self.basis.rows
        free = null_space(dagger(self.inverse))
        self.synthesis = np.hstack([self.inverse @ dagger(weighted), free])  # V
        self._phases, order = len(weighted), self.synthesis.shape[1]
        self.costs = self.options.trace * dagger(self.synthesis) @ self.synthesis
        self.costs[: self._phases, : self._phases] += count * np.diag(amplitudes**2)
        self.costs[: self._phases, : self._phases] -= weighted @ dagger(weighted)
        values, self._turn = np.linalg.eigh(dagger(self.synthesis) @ self.synthesis)
        self._shares = 1 / (2 + np.outer(values, values))

        self.definite = np.eye(order, dtype=self.costs.dtype) / self._phases
        self.diagonal, self.sparse = self.definite.copy(), self._lifted_field(self.definite)
        self.duals = np.zeros((2, order, order), self.costs.dtype)
        self.sparse_dual = np.zeros_like(self.sparse)
        self.rho, self.passes = 1.0, 0

    def _lifted_field(self, phases: Array) -> Array:
        """Return V U Vᴴ, the lifted matrix of the field that corresponds to the lifted phases U."""
        return np.asarray(self.synthesis @ phases @ dagger(self.synthesis))

    def step(self) -> Array:
        """Make a few ADMM iterations, rebalance the penalty ρ, and return the leading field."""
        for _ in range(_STEPS_PER_PASS):
            violation, change = self._iterate()
        self.passes += 1
        self.done = max(violation, change) < _CONVERGED_RESIDUAL or self.passes >= _MOST_PASSES
        if max(violation, change) > ADMM_IMBALANCE * min(violation, change):
            factor = 2.0 if violation > change else 0.5
            self.rho *= factor
            self.duals /= factor
            self.sparse_dual /= factor
        return self.estimate()

    def _iterate(self) -> tuple[float, float]:
        """Make one ADMM iteration, and return its relative primal and dual residuals."""
        pull = self.definite + self.diagonal - self.duals.sum(axis=0) - self.costs / self.rho
        pull += dagger(self.synthesis) @ (self.sparse - self.sparse_dual) @ self.synthesis
        turn = self._turn
        phases = turn @ (dagger(turn) @ pull @ turn * self._shares) @ dagger(turn)
        seen, before = self._lifted_field(phases), (self.definite, self.diagonal, self.sparse)

        factor = positive_factor(phases + self.duals[0])
        self.definite = factor @ dagger(factor)
        self.diagonal = self._with_unit_diagonal(phases + self.duals[1])
        wanted, threshold = seen + self.sparse_dual, self.options.l1 / self.rho
        self.sparse = wanted * (1 - threshold / np.maximum(abs(wanted), threshold))

        gaps = phases - self.definite, phases - self.diagonal, seen - self.sparse
        self.duals += gaps[:2]
        self.sparse_dual += gaps[2]
        moves = map(np.subtract, (self.definite, self.diagonal, self.sparse), before)
        duals = _norm(*self.duals, self.sparse_dual)
        return _norm(*gaps) / _norm(phases, seen), _norm(*moves) / max(duals, 1e-30)

    def _with_unit_diagonal(self, phases: Array) -> Array:
        """Project U in place onto the constraint that each phase has unit modulus, and return it.

        In the real form, that constrains the sum of the two diagonal entries that belong to a
        phase.
        """
        places, basis = np.arange(self._phases), self.basis
        lack = 1 / basis.count - basis.summed(phases[places, places].real)
        phases[places, places] = phases[places, places].real + basis.spread(lack) / basis.parts
        return phases

    def unknowns(self) -> Array:
        """Return the factor Y of the lifted field V U Vᴴ, from the semidefinite copy of U."""
        return positive_factor(self._lifted_field(self.definite))


def _norm(*matrices: Array) -> float:
    """Return the Frobenius norm of several matrices taken together."""
    return float(np.sqrt(sum(np.vdot(each, each).real for each in matrices)))
