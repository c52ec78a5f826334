"""Corrects the faults in the data that only a fit can show: hot pixels and unequal exposures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.solution import IMPROVED, Solution
from prcli.problem.noise import Detector
from prcli.problem.outliers import ROUNDING, hot_pixels
from prcli.problem.prediction import corrected, in_order
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Term
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE, Fit

# Fits a corrected problem, given the fit before the correction. None rejects the correction.
Refit = Callable[[Problem, Fit], Fit | None]

# The most times that a fit alternates with what is estimated from it: faults, or the noise.
MOST_ROUNDS = 5


def mended_in_rounds(
    driver: Driver,
    solution: Solution,
    mend: Callable[[Solution], Solution],
    while_improving: bool = False,
) -> Solution:
    """Apply `mend`, which corrects a fault and refits, repeatedly: a better fit shows more faults.

    Stop once nothing changes or, with `while_improving`, the residual no longer falls clearly.
    """
    for _ in range(MOST_ROUNDS):
        if solution.fit.stop == TOLERANCE or driver.spent:
            break
        before, solution = solution, mend(solution)
        if solution is before or (
            while_improving and solution.fit.residual > IMPROVED * before.fit.residual
        ):
            break
    return solution


def without_hot_pixels(
    given: Problem, solution: Solution, detector: Detector, refit: Refit
) -> Solution:
    """Leave out the pixels whose intensity lies far above the fit's prediction, and refit.

    Every pixel is tested afresh, so one that a poor fit had made look hot is used again.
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
    """Return the calibration terms with `new` added, in place of any term of the same name."""
    return in_order([*(term for term in terms if term.name != new.name), new])


def exposures_differ(problem: Problem, field: Array) -> bool:
    """Say whether an exposure factor for each frame would lower the misfit significantly.

    The fall of the misfit under the least-squares factors is compared with what noise would give,
    as in a chi-squared test.
    """
    frames, spare = problem.operator.frames, problem.count - problem.unknowns
    if not problem.operator.traits.exposures or frames < 2 or spare < 20 * frames:
        return False
    misfit, radial = problem.misfits(field).T
    fitted = np.maximum(problem.energies + 2 * radial - misfit, 1e-30)
    deviations = radial / fitted - radial.sum() / fitted.sum()
    gained = float(np.sum(deviations**2 * fitted))
    chance = (2 * frames + 20) * float(misfit.sum()) / spare
    return gained > chance and float(abs(deviations).max()) > ROUNDING / 10
