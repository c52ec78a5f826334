"""Three ways to PhaseCut's matrix U for problems that fit in memory.

PhaseCut minimises Tr(M U) over U ⪰ 0 with a unit diagonal, where M = diag(b) (I - A A⁺) diag(b).
If U = W Wᴴ, the fields Y = A⁺ diag(b) W explain it, and at the optimum W is A Y with its rows
normalised. So every method here and in low_rank.py hands on its solution as such fields, and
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

_NEGLIGIBLE = 1e-14  # an eigenvalue, relative to the largest
_DARK = 1e-2  # of the mean intensity: the least that the spectral shortcut divides by
_MOST_SWEEPS = 500
_SETTLED = 1e-3  # the relative fall of the objective in a sweep


class Cut(ABC):
    """One algorithm for the relaxation. `options` are those of PhaseCut."""

    carried: ClassVar[tuple[str, ...]]
    done: bool

    @abstractmethod
    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None: ...

    @staticmethod
    @abstractmethod
    def cost(problem: Problem, options: Any) -> Cost: ...

    @abstractmethod
    def step(self) -> Array:
        """Make one iteration, and return a cheap estimate of the field."""

    @abstractmethod
    def fields(self) -> Array:
        """Return the columns of Y, along the first axis."""


class DenseCut(Cut):
    """`basis` and `amplitudes` have one row for each unknown phase."""

    in_basis = False  # whether the unknowns are the coefficients of --basis

    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        self.model, self.options, self.done = DenseModel(problem, self.in_basis), options, False
        basis, self.inverse = self.model.range
        self.basis, self.amplitudes = self.model.grouped(basis), self.model.group_amplitudes
        self.ridge = options.trace * squared(self.inverse).sum(axis=0)  # PhaseCutMod's, on Y
        self.begin()

    @abstractmethod
    def begin(self) -> None:
        """Allocate the state."""

    @abstractmethod
    def unknowns(self) -> Array:
        """Return Y, with a row for each of the model's unknowns and the strongest column last."""

    def _from_waves(self, lifted: Array) -> Array:
        """Return Y, given Y Yᴴ in the orthonormal basis of the waves."""
        return np.asarray(self.inverse @ positive_factor(lifted))

    def estimate(self) -> Array:
        return self.model.field(self.unknowns()[:, -1])

    def fields(self) -> Array:
        columns = self.unknowns()
        values = squared(columns).sum(axis=0)
        kept = columns[:, values >= _NEGLIGIBLE * values[-1]]
        return np.array([self.model.field(column) for column in kept.T])


class InteriorCut(DenseCut):
    """Eliminating W leaves the minimum of ‖b - √diag(A X Aᴴ)‖² over X = Y Yᴴ, which is only n×n."""

    carried = ("done", *(f"program.{name}" for name in InteriorPoint.carried))

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        return InteriorPoint.cost(LiftedSize.of_phases(problem))

    def begin(self) -> None:
        self.program = InteriorPoint(self.basis, AmplitudeLoss(self.amplitudes))
        # The waves that equal phases forbid: none, if the basis is still orthonormal.
        forbidden = np.eye(len(self.ridge)) - dagger(self.basis.rows) @ self.basis.rows
        self.program.start(np.diag(self.ridge) + forbidden)

    def step(self) -> Array:
        self.program.step()
        self.done = self.program.done
        return self.estimate()

    def unknowns(self) -> Array:
        return self._from_waves(self.program.factor @ dagger(self.program.factor))


class BlockCut(DenseCut):
    """Algorithm 3: give each row and column of U, in turn, its best value.

    In the real form a measurement has two rows, whose 2×2 block of M is bounded by a multiple of
    the identity to keep the update in closed form.
    """

    carried = ("done", "phases", "value", "sweeps")

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        size = LiftedSize.of_phases(problem)
        order = size.rows * (1 + size.real)
        memory = size.item * order * (3 * order + 8 * size.columns)
        return Cost(memory, _MOST_SWEEPS * 4 * size.item * order**3)  # memory sets the pace

    def begin(self) -> None:
        amplitudes = self.basis.spread(self.amplitudes)
        weighted = amplitudes[:, None] * self.basis.rows
        self.fit = dagger(weighted) / (1 + self.ridge)[:, None]  # takes W to Y
        self.costs = -weighted @ self.fit  # M
        self.costs[np.diag_indices_from(self.costs)] += amplitudes**2
        self.phases = np.eye(len(self.costs), dtype=self.costs.dtype) / self.basis.parts
        self.value, self.sweeps = np.inf, 0

    def step(self) -> Array:
        count = self.basis.count
        for index in range(count):
            self._update(slice(index, None, count))
        before, self.value = self.value, float(np.vdot(self.costs, self.phases).real)
        self.sweeps += 1
        self.done = before - self.value < _SETTLED * self.value or self.sweeps >= _MOST_SWEEPS
        return self.estimate()

    def _update(self, rows: slice) -> None:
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
        return self._from_waves(self.fit @ self.phases @ dagger(self.fit))


class SpectralCut(DenseCut):
    """The shortcut of section 3.4: the phases of a lowest eigenvector of M, and no relaxation.

    Every A x / b is a null vector of M, so an arbitrary one is only a random start. This takes
    the one that is lowest for M - γ diag(b²) as γ vanishes, a shift that no phases can change.
    """

    carried = ("done", "point")

    @staticmethod
    def cost(problem: Problem, options: Any) -> Cost:
        return DenseModel.cost(LiftedSize.of(problem))

    def begin(self) -> None:
        self.point = np.zeros(self.basis.rows.shape[1], self.basis.rows.dtype)

    def step(self) -> Array:
        amplitudes = self.model.amplitudes
        weights = 1 / np.maximum(amplitudes**2, _DARK / len(amplitudes))
        lowest = np.linalg.eigh(self.basis.adjoint(weights))[1][:, 0]
        waves = self.model.with_measured_amplitudes(self.basis.rows @ lowest)[0]
        self.point, self.done = dagger(self.basis.rows) @ waves, True
        return self.estimate()

    def unknowns(self) -> Array:
        return self._from_waves(np.outer(self.point, self.point.conj()))
