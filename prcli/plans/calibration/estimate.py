"""A field with its terms, and how the two are fitted together."""

from dataclasses import dataclass, replace

from prcli.arrays import Array
from prcli.operators.abilities import divisible
from prcli.problem.noise import Detector, Noise
from prcli.problem.prediction import Instrument, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Term
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

_LARGE, _ENOUGH = 1 << 21, 1 << 19  # measurements: of a large problem, and for a few values


def is_large(problem: Problem) -> bool:
    return problem.data.size >= _LARGE and problem.operator.frames > 2


def last_frames(problem: Problem, measurements: int = _ENOUGH, least: int = 1) -> Problem:
    """Return the problem of a few frames. The first are often a reference without a mask."""
    count = max(measurements // problem.data.shape[1], least)
    if count >= len(problem.data) or not problem.operator.traits.diagonal_in:
        return problem
    chosen = slice(len(problem.data) - count, None)
    return replace(
        problem, operator=divisible(problem.operator).part(chosen), data=problem.data[chosen]
    )


@dataclass(frozen=True, eq=False)
class CalibratedField:
    field: Array
    terms: tuple[Term, ...]

    def moduli(self, problem: Problem) -> Array:
        return Instrument(problem.operator, self.terms).predicted(self.field)

    def noise(self, problem: Problem, detector: Detector) -> Noise:
        return detector.noise(replace(problem, terms=self.terms), self.moduli(problem))

    def refitted(
        self, driver: Driver, problem: Problem, loss: LBFGS.Options, progress: float
    ) -> tuple["CalibratedField", Fit]:
        """Go to the optimum of the loss on `problem`, which is as it was given."""
        joint, options = replace(problem, terms=self.terms), replace(loss, memory=10)
        patience = 3 if is_large(problem) else 6
        task = Task(descent(problem), joint, self.field, options, 300)
        fit = driver.run(replace(task, progress=progress, patience=patience))
        terms = with_values(self.terms, fit.extras["terms"]) if fit.extras else self.terms
        found = CalibratedField(fit.field, terms)._in_gauge()
        return found, replace(fit, field=found.field, extras={})

    def _in_gauge(self) -> "CalibratedField":
        field, terms = self.field, []
        for term in self.terms:
            term, field = term.in_gauge(field)
            terms.append(term)
        return CalibratedField(field, tuple(terms))
