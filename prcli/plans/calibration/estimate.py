"""A field with its terms, and how the two are fitted together."""

from dataclasses import dataclass, replace

from prcli.arrays import Array
from prcli.operators.abilities import divisible
from prcli.problem.noise import Detector, Noise
from prcli.problem.prediction import Instrument, corrected, in_order, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Stage, Term
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.lbfgs.terms_only import TermsOnly
from prcli.solvers.task import Fit, Task

_LARGE, _ENOUGH = 1 << 21, 1 << 19  # measurements: of a large problem, and for a few values
_MOST_TURNS, _PATIENCE = 12, 2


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
class Estimate:
    field: Array
    terms: tuple[Term, ...]

    def moduli(self, problem: Problem) -> Array:
        return Instrument(problem.operator, self.terms).predicted(self.field)

    def noise(self, problem: Problem, detector: Detector) -> Noise:
        return detector.noise(replace(problem, terms=self.terms), self.moduli(problem))

    def refitted(
        self, driver: Driver, problem: Problem, loss: LBFGS.Options, progress: float
    ) -> tuple["Estimate", Fit]:
        """Go to the optimum of the loss on `problem`, which is as it was given."""
        on_masks = [term for term in self.terms if term.stage in (Stage.PHASE, Stage.MASKS)]
        start, terms = self, self.terms
        if is_large(problem) and on_masks:
            if not all(term.held for term in on_masks):
                start = self._by_turns(driver, problem, loss)
            problem = corrected(problem, start.terms[: len(on_masks)], None)
            terms = start.terms[len(on_masks) :]
        joint, options = replace(problem, terms=terms), replace(loss, memory=10)
        patience = 3 if is_large(problem) else 6
        task = Task(descent(problem), joint, start.field, options, 300)
        fit = driver.run(replace(task, progress=progress, patience=patience))
        fitted = with_values(terms, fit.extras["terms"]) if fit.extras else ()
        found = start._with(fit.field, fitted)._in_gauge()
        return found, replace(fit, field=found.field, extras={})

    def _in_gauge(self) -> "Estimate":
        field, terms = self.field, []
        for term in self.terms:
            term, field = term.in_gauge(field)
            terms.append(term)
        return Estimate(field, tuple(terms))

    def _with(self, field: Array, terms: tuple[Term, ...]) -> "Estimate":
        by_name = {term.name: term for term in (*self.terms, *terms)}
        return Estimate(field, in_order(by_name.values()))

    def _by_turns(self, driver: Driver, problem: Problem, loss: LBFGS.Options) -> "Estimate":
        """Fit the terms to a few frames, then the field to all, and so on.

        A pass with terms on the masks costs six plain ones. Under random masks the two fits hardly
        interact. Terms that move the detector or differ between frames wait for the joint fit.
        """
        waiting = [t for t in self.terms if t.held or t.per_frame or t.stage is Stage.GEOMETRY]
        free, estimate = [term for term in self.terms if term not in waiting], self
        options = replace(loss, memory=2 * sum(term.values.size for term in free))
        for _ in range(_MOST_TURNS):
            few = last_frames(corrected(problem, waiting, estimate.field))
            few = replace(few, terms=tuple(_for_few_frames(term, few) for term in free))
            with driver.aside("calibrating"):
                task = Task(TermsOnly, few, estimate.field, options, progress=0.003)
                fit = driver.run(replace(task, patience=_PATIENCE))
                if not fit.extras:  # it has overflowed
                    break
                free = list(with_values(free, fit.extras["terms"]))
                estimate = estimate._with(estimate.field, tuple(free))
                if fit.passes <= _PATIENCE + 1:  # no pass after the first has gained anything
                    break
                estimate = replace(estimate, field=estimate._refitted_field(driver, problem))
        return estimate

    def _refitted_field(self, driver: Driver, problem: Problem) -> Array:
        whole = corrected(problem, self.terms, self.field)
        return driver.run(Task(descent(whole), whole, self.field, progress=0.05, patience=2)).field


def _for_few_frames(term: Term, few: Problem) -> Term:
    """A term on the masks keeps tables of them, which must be made anew."""
    return term if term.stage is Stage.INTENSITIES else replace(term, problem=few, cache={})
