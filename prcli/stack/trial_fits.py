"""Finds which of several conventions of the data can be fitted, by a few passes on each."""

import statistics
from collections.abc import Callable, Sequence
from typing import TypeVar

from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation, predicted_residual
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

Candidate = TypeVar("Candidate")

# The method, its passes, and the lead that decides there.
_ROUNDS = ((ExpectationPropagation, 12, 0.5), (ExpectationPropagation, 60, None), (LBFGS, 60, None))
_FITS = 0.02  # a residual that no wrong convention reaches


def best_by_trial_fits(
    driver: Driver,
    candidates: Sequence[Candidate],
    pose: Callable[[Candidate], Problem],
    lead: float = 0.75,
    most: float = 1.0,
) -> tuple[Candidate, Fit] | None:
    """Return the candidate whose misfit is below `lead` times the others', if there is one.

    Misfits count against the data's own variation, and may be `most` of it at most.
    Earlier candidates win ties.
    """
    faded = False  # ep lets the field fade away if it takes a large fault for noise
    for solver, passes, early_lead in _ROUNDS:
        if solver is LBFGS and not faded:
            break
        faded = True
        scores: list[float] = []
        for candidate in candidates:
            problem = pose(candidate)
            fit = driver.run(Task(solver, problem, limit=passes, tolerance=_FITS))
            residual = predicted_residual(fit)
            if residual <= _FITS:
                return candidate, fit
            share = problem.variation_left if problem.regulariser else problem.unexplained
            score = share(residual)
            if not scores or score < 0.95 * min(scores):
                leader = candidate, fit
            scores.append(score)
            faded &= problem.variation_left(residual) > 1 and not problem.regulariser
        best, *rest = sorted(scores)
        if rest and best < min(min(early_lead or lead, lead) * statistics.median_low(rest), most):
            return leader
    return None
