"""Greedy descent on the missing phases."""

from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.rows import choose_phases
from prcli.problem.problem import Problem
from prcli.solvers.base import Solver
from prcli.solvers.lifted.base import Cost, Lifted
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.lifting import Lifting
from prcli.solvers.lifted.phasecut import require_redundancy


class GreedyPhase(Lifted):
    """Optimise the phase of one measurement at a time, while the others are held fixed.

    Waldspurger, d'Aspremont and Mallat (2015), Algorithm 2. The matrix M is never formed: with an
    orthonormal basis of the waves, each update takes n operations and not m. With --equal-phases,
    each group of measurements is updated as one.
    """

    name = "greedy-phase"
    patience = Solver.patience
    remedy = "Use --method altmin, which has nearly the same fixed points and needs no matrix."
    carried = ("field", "waves")

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate the cost of the dense matrix and its SVD, plus passes of order m n each."""
        size = LiftedSize.of(problem)
        memory, operations = DenseModel.cost(size)
        return Cost(memory, operations + 100 * size.rows * size.columns * cls.passes)

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse a pattern without a support, too few measurements, or too large a problem."""
        cls.require_support(problem)
        require_redundancy(cls.name, problem)
        super().check(problem, options)

    def own_start(self) -> Array:
        """Return the model's own start or a spectral one, since this method is not convex."""
        return Solver.own_start(self)

    def prepare(self, given_start: bool) -> None:
        """Compute an orthonormal basis of the waves, its leverages, and the start's phases."""
        self.model = model = DenseModel(self.problem)
        self.basis = np.ascontiguousarray(
            model.grouped(Lifting(model.matrix @ model.range.inverse)).rows
        )
        self.leverages = squared(self.basis).sum(axis=1)
        if self.constraints.real:  # the smaller of the leverages of a wave's two parts
            self.leverages = (self.leverages - abs((self.basis**2).sum(axis=1))) / 2
        self.constraints.turn(self.field)
        phases = np.angle(model.grouped(Lifting(model.matrix)).rows @ model.pixels(self.field))
        self.waves = model.group_amplitudes * np.exp(1j * phases)

    def advance(self) -> float:
        """Update every phase once, and return the residual of the least-squares field for them."""
        point = (self.waves.conj() @ self.basis).conj()
        if self.constraints.real:
            point.imag = 0
        choose_phases(self.basis, self.leverages, self.waves, point, self.constraints.real)
        return self.adopt(self.model.field(self.model.range.inverse @ point))
