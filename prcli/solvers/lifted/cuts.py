"""Three algorithms for PhaseCut's relaxation, for problems whose matrices fit in memory.

PhaseCut minimises Tr(M U) over U ⪰ 0 with a unit diagonal, where M = diag(b) (I - A A⁺) diag(b).
If U = W Wᴴ, it corresponds to the fields Y = A⁺ diag(b) W, and at the optimum W is A Y with its
rows normalised. So every algorithm here and in low_rank.py returns its solution as such fields, and
PhaseCut is the minimum of Σ (bᵢ - √(A X Aᴴ)ᵢᵢ)² over X = Y Yᴴ: a program of order n instead of m.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.interior import AmplitudeLoss, InteriorPoint
from prcli.solvers.lifted.lifting import dagger, positive_factor

_NEGLIGIBLE_EIGENVALUE = 1e-14  # eigenvectors below this fraction of the largest are dropped
# The spectral shortcut divides by no less than this times the mean intensity.
_INTENSITY_FLOOR = 1e-2
_MOST_SWEEPS = 500  # the limit for block coordinate descent
_CONVERGED_FALL = 1e-3  # the relative fall of its objective in a sweep at which it ends


class Cut(ABC):
    """One algorithm for PhaseCut's semidefinite relaxation. `options` are those of PhaseCut."""

    carried: ClassVar[tuple[str, ...]]
    done: bool

    @abstractmethod
    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        """Set up the algorithm's state for this problem, from `start` if it can use one."""

    @staticmethod
    @abstractmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the algorithm's memory and operations from the problem's sizes alone."""

    @abstractmethod
    def step(self) -> Array:
        """Make one iteration, and return a cheap estimate of the field."""

    @abstractmethod
    def fields(self) -> Array:
        """Return the fields Y whose Y Yᴴ is the current lifted solution, along the first axis."""


class DenseCut(Cut):
    """A PhaseCut algorithm that works on the operator as a dense matrix.

    `basis` is an orthonormal basis of the waves. It and `amplitudes` have one row for each unknown
    phase.
    """

    in_basis = False  # whether the unknowns are the coefficients of --basis

    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        """Build the dense model and an orthonormal basis of its waves, and call `begin`."""
        self.model, self.options, self.done = DenseModel(problem, self.in_basis), options, False
        basis, self.inverse = self.model.range
        self.basis, self.amplitudes = self.model.grouped(basis), self.model.group_amplitudes
        self.ridge = options.trace * squared(self.inverse).sum(axis=0)  # PhaseCutMod's penalty on Y
        self.begin()

    @abstractmethod
    def begin(self) -> None:
        """Allocate the state."""

    @abstractmethod
    def unknowns(self) -> Array:
        """Return the factor Y of the lifted solution: a row per unknown, largest column last."""

    def _from_waves(self, lifted: Array) -> Array:
        """Return the factor Y, given the lifted matrix in the orthonormal basis of the waves."""
        return np.asarray(self.inverse @ positive_factor(lifted))

    def estimate(self) -> Array:
        """Return the field given by the leading eigenvector of the current lifted solution."""
        return self.model.field(self.unknowns()[:, -1])

    def fields(self) -> Array:
        """Return the lifted solution's scaled eigenvectors as fields, without negligible ones."""
        columns = self.unknowns()
        values = squared(columns).sum(axis=0)
        kept = columns[:, values >= _NEGLIGIBLE_EIGENVALUE * values[-1]]
        return np.array([self.model.field(column) for column in kept.T])


class InteriorCut(DenseCut):
    """Solve PhaseCut by an interior-point method, in a form that has only an n×n matrix.

    Eliminating the phases leaves the minimum of ‖b - √diag(A X Aᴴ)‖² over semidefinite X.
    """

    carried = ("done", *(f"program.{name}" for name in InteriorPoint.carried))

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the interior-point method's cost, with one row for each unknown phase."""
        return InteriorPoint.cost(LiftedSize.of_phases(problem))

    def begin(self) -> None:
        """Set up the semidefinite program, with penalties for the trace and for unequal phases."""
        self.program = InteriorPoint(self.basis, AmplitudeLoss(self.amplitudes))
        # The waves that equal phases forbid: none, if the basis is still orthonormal.
        forbidden = np.eye(len(self.ridge)) - dagger(self.basis.rows) @ self.basis.rows
        self.program.start(np.diag(self.ridge) + forbidden)

    def step(self) -> Array:
        """Make one interior-point iteration, and return the leading field."""
        self.program.step()
        self.done = self.program.done
        return self.estimate()

    def unknowns(self) -> Array:
        """Return the factor Y of the interior-point method's current solution X = Y Yᴴ."""
        return self._from_waves(self.program.factor @ dagger(self.program.factor))


class BlockCut(DenseCut):
    """Solve PhaseCut by block coordinate descent on the rows of U (the paper's Algorithm 3).

    In the real form a measurement has two rows, whose 2×2 block of M is bounded by a multiple of
    the identity to keep the update in closed form.
    """

    carried = ("done", "phases", "value", "sweeps")

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the memory of the m×m matrices, and the operations at the limit of sweeps."""
        size = LiftedSize.of_phases(problem)
        order = size.rows * (1 + size.real)
        memory = size.item * order * (3 * order + 8 * size.columns)
        return Cost(memory, _MOST_SWEEPS * 4 * size.item * order**3)  # limited by memory bandwidth

    def begin(self) -> None:
        """Build the cost matrix M, and start with U proportional to the identity."""
        amplitudes = self.basis.spread(self.amplitudes)
        weighted = amplitudes[:, None] * self.basis.rows
        self.fit = dagger(weighted) / (1 + self.ridge)[:, None]  # takes W to Y
        self.costs = -weighted @ self.fit  # M
        self.costs[np.diag_indices_from(self.costs)] += amplitudes**2
        self.phases = np.eye(len(self.costs), dtype=self.costs.dtype) / self.basis.parts
        self.value, self.sweeps = np.inf, 0

    def step(self) -> Array:
        """Update every row of U once, test for convergence, and return the leading field."""
        count = self.basis.count
        for index in range(count):
            self._update(slice(index, None, count))
        before, self.value = self.value, float(np.vdot(self.costs, self.phases).real)
        self.sweeps += 1
        self.done = (
            before - self.value < _CONVERGED_FALL * self.value or self.sweeps >= _MOST_SWEEPS
        )
        return self.estimate()

    def _update(self, rows: slice) -> None:
        """Set one measurement's rows and columns of U to their optimum, with the rest fixed."""
        barrier, identity = self.options.barrier, np.eye(self.basis.parts)
        pull = -self.costs[rows]
        pull[:, rows] -= np.linalg.eigvalsh(pull[:, rows])[0] * identity
        product = pull @ self.phases
        block = product @ dagger(pull)
        gamma = float(np.trace(block).real)
        if gamma > 0:
            product *= np.sqrt((1 - barrier) / gamma)
            product[:, rows] = (1 - barrier) / gamma * block + barrier / len(block) * identity
            self.phases[rows], self.phases[:, rows] = product, dagger(product)

    def unknowns(self) -> Array:
        """Return the factor Y of the lifted field that fits the current lifted phases U best."""
        return self._from_waves(self.fit @ self.phases @ dagger(self.fit))


class SpectralCut(DenseCut):
    """Take the phases from a lowest eigenvector of M, with no relaxation (the paper's section 3.4).

    Every A x / b is a null vector of M, so an arbitrary one is only a random start. This takes the
    one that is lowest for M - γ diag(b²) as γ vanishes. That shift changes the objective by the
    same constant for all phases.
    """

    carried = ("done", "point")

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        """Estimate the cost as that of building the dense matrix and its SVD."""
        return DenseModel.cost(LiftedSize.of(problem))

    def begin(self) -> None:
        """Allocate the solution's coordinates in the orthonormal basis of the waves."""
        self.point = np.zeros(self.basis.rows.shape[1], self.basis.rows.dtype)

    def step(self) -> Array:
        """Compute the eigenvector, and return the least-squares field for its phases."""
        amplitudes = self.model.amplitudes
        weights = 1 / np.maximum(amplitudes**2, _INTENSITY_FLOOR / len(amplitudes))
        lowest = np.linalg.eigh(self.basis.adjoint(weights))[1][:, 0]
        waves = self.model.with_measured_amplitudes(self.basis.rows @ lowest)[0]
        self.point, self.done = dagger(self.basis.rows) @ waves, True
        return self.estimate()

    def unknowns(self) -> Array:
        """Return the factor Y of the rank-one lifted matrix of the one field that was found."""
        return self._from_waves(np.outer(self.point, self.point.conj()))
