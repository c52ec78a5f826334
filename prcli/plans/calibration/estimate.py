"""A field with its calibration terms, and the joint fit of the two."""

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

_LARGE = 1 << 21  # measurements, from which a problem counts as large
_ENOUGH = 1 << 19  # measurements that suffice to test for a term of a few parameters


def is_large(problem: Problem) -> bool:
    """Say whether the problem is so large that calibration must save on refits."""
    return problem.data.size >= _LARGE and problem.operator.frames > 2


def last_frames(problem: Problem, measurements: int = _ENOUGH, least: int = 1) -> Problem:
    """Return the problem cut down to its last frames, with about this many measurements.

    At least `least` frames are kept. The first are avoided, as they are often taken without a mask.
    """
    count = max(measurements // problem.data.shape[1], least)
    if count >= len(problem.data) or not problem.operator.traits.diagonal_in:
        return problem
    chosen = slice(len(problem.data) - count, None)
    return replace(
        problem, operator=divisible(problem.operator).part(chosen), data=problem.data[chosen]
    )


@dataclass(frozen=True, eq=False)
class CalibratedField:
    """A field, and the calibration terms with which it predicts the data."""

    field: Array
    terms: tuple[Term, ...]

    def moduli(self, problem: Problem) -> Array:
        """Return the amplitudes that the field and the terms predict on the detector."""
        return Instrument(problem.operator, self.terms).predicted(self.field)

    def noise(self, problem: Problem, detector: Detector) -> Noise:
        """Estimate the noise model from the misfit to the uncorrected data of `problem`."""
        return detector.noise(replace(problem, terms=self.terms), self.moduli(problem))

    def refitted(
        self, driver: Driver, problem: Problem, loss: LBFGS.Options, progress: float
    ) -> tuple["CalibratedField", Fit]:
        """Fit the field and the terms jointly by L-BFGS, to the uncorrected data of `problem`.

        The fit stops once the loss falls by less than the fraction `progress` in a few passes.
        """
        joint, options = replace(problem, terms=self.terms), replace(loss, memory=10)
        patience = 3 if is_large(problem) else 6
        task = Task(descent(problem), joint, self.field, options, 300)
        fit = driver.run(replace(task, progress=progress, patience=patience))
        terms = with_values(self.terms, fit.extras["terms"]) if fit.extras else self.terms
        found = CalibratedField(fit.field, terms)._in_gauge()
        return found, replace(fit, field=found.field, extras={})

    def _in_gauge(self) -> "CalibratedField":
        """Return the equivalent field and terms in which each term has fixed its gauge."""
        field, terms = self.field, []
        for term in self.terms:
            term, field = term.in_gauge(field)
            terms.append(term)
        return CalibratedField(field, tuple(terms))
