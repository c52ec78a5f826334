"""PhaseCut for large problems, by a low-rank factorisation that needs no matrix."""

import math
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.detector import weigh
from prcli.operators.abilities import Dense
from prcli.problem.problem import Problem
from prcli.solvers.lbfgs.quasi_newton import QuasiNewton
from prcli.solvers.lifted.base import Cost, sees_real_part
from prcli.solvers.lifted.cuts import Cut
from prcli.solvers.lifted.equal_phases import EqualPhases
from prcli.solvers.lifted.lifting import RANK_ONE, rank_one_ratio
from prcli.solvers.starts import gaussian_field

_HISTORY = 5  # past steps that L-BFGS keeps
_MOST_ITERATIONS = 1500  # the limit, after which the refinement takes over
_USUAL_ITERATIONS = 400  # a typical run's, for the estimate of its time


class LowRankCut(Cut):
    """Solve PhaseCut with U restricted to a small rank (Burer and Monteiro), by L-BFGS.

    This minimises ‖b - the row norms of A Y‖². The columns of Y are a few fields, which are fitted
    to the data together as if they were incoherent modes.
    """

    carried = ("done", "point", "iterations", *(f"search.{name}" for name in QuasiNewton.carried))

    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        """Start L-BFGS from `rank` random fields, of which `start` replaces the first if given."""
        self.problem, self.operator = problem, problem.operator
        self.constraints = problem.constraints
        self._equal = None if problem.equal_phases is None else EqualPhases(problem)
        self.ridge = options.trace * self.operator.mean_weight
        fields = np.array([gaussian_field(problem, rng) for _ in range(options.rank)])
        fields /= math.sqrt(options.rank)
        if start is not None:
            fields[0] = start
            self.constraints.turn(fields[0])
        if sees_real_part(problem):
            fields.imag = 0
        for field in fields:
            self.constraints.confine(field)
        self.point = fields.ravel()
        self.search = QuasiNewton(self.point, _HISTORY, self._precondition)
        self.iterations, self.done = 0, False

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the memory and operations of a typical run of L-BFGS on `rank` fields."""
        operator = problem.operator
        fields, waves = options.rank * operator.field_size, options.rank * operator.data_size
        memory = operator.dtype.itemsize * ((2 * _HISTORY + 7) * fields + 2 * waves)
        transform = 8 * operator.field_size if isinstance(operator, Dense) else 100
        return Cost(memory, _USUAL_ITERATIONS * (6 * transform * waves + 800 * fields))

    def _split(self, vector: Array) -> Array:
        """View a flat vector of unknowns as a stack of fields."""
        return vector.reshape(-1, *self.operator.field_shape)

    def fields(self) -> Array:
        """Return the current incoherent modes, the columns of Y, as a stack of fields."""
        return self._split(self.point)

    def step(self) -> Array:
        """Make one L-BFGS evaluation, test for convergence, and return the dominant mode."""
        self.search.report(self.point, self._evaluate(), first_step=1.0)
        self.iterations += 1
        rows = self.point.reshape(-1, self.operator.field_size)
        values, vectors = np.linalg.eigh(rows.conj() @ rows.T)
        tight = self.iterations > _HISTORY and rank_one_ratio(values) < RANK_ONE
        self.done = tight or self.search.settled or self.iterations >= _MOST_ITERATIONS
        return np.asarray(vectors[:, -1] @ rows).reshape(self.operator.field_shape)

    def _evaluate(self) -> float:
        """Store the gradient at the search's trial point, and return the loss there."""
        trial, gradient = self.search.trial, self.search.trial_gradient
        loss = self._compare(self._split(trial), self._split(gradient))
        for slope in self._split(gradient):
            self.constraints.confine(slope)
        if self.ridge:
            gradient += self.ridge * trial
            loss += self.ridge * float(np.vdot(trial, trial).real)
        return loss

    def _compare(self, fields: Array, slopes: Array) -> float:
        """Store the amplitude misfit's gradient for each field in `slopes`; return the misfit."""
        if self._equal:
            misfits = self._equal.misfits(fields)
            slopes[...] = [self.operator.adjoint(each) for each in misfits]
            return float(squared(misfits).sum(dtype=float))
        norms = np.sqrt(sum(self.operator.moduli(field) ** 2 for field in fields))
        misfits = np.where(self.problem.measured, norms - self.problem.amplitudes, 0)
        weights = misfits / np.where(norms, norms, 1)
        for field, slope in zip(fields, slopes, strict=True):
            self.operator.sweep(field, weights, weigh, slope)
        return float(np.square(misfits).sum(dtype=float))

    def _precondition(self, vector: Array) -> None:
        """Apply the operator's preconditioner and the constraints to each field of a gradient."""
        for field in self._split(vector):
            self.operator.precondition(field, self.constraints.real)
            self.constraints.confine(field)
