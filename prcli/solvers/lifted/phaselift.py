"""PhaseLift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost, Refined
from prcli.solvers.lifted.dense import DenseModel, LiftedSize
from prcli.solvers.lifted.interior import IntensityLoss, InteriorPoint
from prcli.solvers.lifted.lifting import RANK_ONE, dagger, rank_one_ratio
from prcli.solvers.options import setting

_REWEIGHTING_ETA = 0.05  # η of the reweighting, as a fraction of the largest eigenvalue


class PhaseLift(Refined):
    """Fit a semidefinite matrix of small trace to the intensities, and take its top eigenvector.

    Candès, Strohmer and Voroninski (2013), in the penalised form of Waldspurger, d'Aspremont and
    Mallat (2015), equation 18, by an interior-point method. The weak form has no trace term. The
    reweighted form solves again with Tr((X + ηI)⁻¹ X') in its place, until the rank is one.
    """

    name = "phaselift"
    carried = (*Refined.carried, "rounds", *(f"program.{name}" for name in InteriorPoint.carried))

    @dataclass(frozen=True)
    class Options(Refined.Options):
        form: str = setting("trace", "What is minimised", choices=("trace", "weak", "reweighted"))
        trace: float = setting(1e-4, "The trace's weight, relative to the data's", above=0)
        rounds: int = setting(10, "Reweighted only: the most problems to solve", at_least=1)

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate the interior-point method's cost, with one solve for each reweighting round."""
        memory, operations = InteriorPoint.cost(LiftedSize.of(problem))
        return Cost(memory, operations * (options.rounds if options.form == "reweighted" else 1))

    def prepare(self, given_start: bool) -> None:
        """Build the dense model, and start the interior-point method with the trace penalty."""
        super().prepare(given_start)
        self.model = DenseModel(self.problem)
        self.program = InteriorPoint(
            self.model.range.lifting, IntensityLoss(self.model.intensities)
        )
        self.rounds, inverse = 1, self.model.range.inverse
        weight = 0 if self.options.form == "weak" else self.options.trace
        self.program.start(weight * dagger(inverse) @ inverse)

    def factor(self) -> Array:
        """Return the eigenvectors of X, each times the root of its eigenvalue, the largest last."""
        factor = self.model.range.inverse @ self.program.factor
        return np.asarray(factor @ np.linalg.eigh(dagger(factor) @ factor)[1])

    def relax(self) -> Array:
        """Make one interior-point iteration, reweight if that is due, and return the field."""
        self.program.step()
        factor = self.factor()
        if self.program.done:
            values = squared(factor).sum(axis=0)
            last = self.options.form != "reweighted" or self.rounds >= self.options.rounds
            self.relaxed = last or rank_one_ratio(values) < RANK_ONE
            if not self.relaxed:
                self._reweight(factor, values[-1])
        return self.leading(np.array([self.model.field(column) for column in factor.T[-2:]]))

    def _reweight(self, factor: Array, largest: float) -> None:
        """Restart the program with the trace weighted by (X + ηI)⁻¹, which favours a low rank."""
        inverse = self.model.range.inverse
        shifted = factor @ dagger(factor) / largest + _REWEIGHTING_ETA * np.eye(len(factor))
        weights = dagger(inverse) @ np.linalg.solve(shifted, inverse)
        self.program.start(self.options.trace * weights)
        self.rounds += 1

    def finish(self) -> dict[str, Any]:
        """Return the rank-one ratio: the second largest eigenvalue of X over the largest."""
        return {"rank_one_ratio": rank_one_ratio(squared(self.factor()).sum(axis=0))}
