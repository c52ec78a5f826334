"""Mends the faults in the data that only a fit can show: hot pixels, and unequal exposures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.outliers import ROUNDING, hot_pixels
from prcli.problem.prediction import corrected, in_order
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Term
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE, Fit

# Fits a mended problem, given the fit before the mending. None means that it has not helped.
Refit = Callable[[Problem, Fit], Fit | None]

_ROUNDS = 5


def mended_in_rounds(
    driver: Driver, solution: Solution, mend: Callable[[Solution], Solution], gain: float = 0.0
) -> Solution:
    """Mend again and again, since a better fit shows more faults.

    Stop once nothing changes or, if `gain` is given, the residual falls by less than that share.
    """
    for _ in range(_ROUNDS):
        if solution.fit.stop == TOLERANCE or driver.spent:
            break
        before, solution = solution, mend(solution)
        if solution is before or (
            gain and solution.fit.residual > (1 - gain) * before.fit.residual
        ):
            break
    return solution


def without_hot_pixels(
    given: Problem, solution: Solution, detector: Detector, refit: Refit
) -> Solution:
    """Leave out the pixels that lie far above the fit, and refit.

    Every pixel is judged afresh, so one that a poor fit put under suspicion comes back.
    """
    if detector.model == "none":
        return solution
    whole = corrected(given, solution.terms, solution.fit.field)
    hot = hot_pixels(whole, whole.operator.moduli(solution.fit.field), detector.photon)
    if np.array_equal(hot, np.zeros_like(hot) if solution.hot is None else solution.hot):
        return solution
    problem = whole.without(hot)
    fit = refit(problem, solution.fit) if problem.energies.any() else None
    return replace(solution, problem=problem, fit=fit, hot=hot) if fit else solution


def with_term(terms: tuple[Term, ...], new: Term) -> tuple[Term, ...]:
    """Add a term to others, in place of any that has its name."""
    return in_order([*(term for term in terms if term.name != new.name), new])


def exposures_differ(problem: Problem, field: Array) -> bool:
    """Say whether a factor for each frame would lower the misfit by more than chance would."""
    frames, spare = problem.operator.frames, problem.count - problem.unknowns
    if not problem.operator.traits.exposures or frames < 2 or spare < 20 * frames:
        return False
    misfit, radial = problem.misfits(field).T
    fitted = np.maximum(problem.energies + 2 * radial - misfit, 1e-30)
    lack = radial / fitted - radial.sum() / fitted.sum()
    gained = float(np.sum(lack**2 * fitted))
    chance = (2 * frames + 20) * float(misfit.sum()) / spare
    return gained > chance and float(abs(lack).max()) > ROUNDING / 10
