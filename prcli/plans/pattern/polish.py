"""From a field that is nearly right to the best fit on the smallest support."""

import math
from dataclasses import replace

from prcli.arrays import Array
from prcli.plans.pattern.chains import after, expected_residual
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.projections.methods import ErrorReduction
from prcli.solvers.projections.shrinkwrap import ShrinkwrapOptions
from prcli.solvers.task import STALL, TOLERANCE, Fit, Task

_ROUNDS = 8
_BRIEF = 12  # passes
_ROUGH = 0.07  # a residual
_TIGHT_THRESHOLDS = (0.03, 0.08)
_REDRAW = ShrinkwrapOptions(shrinkwrap="background", contrast=3.5, halo=0.6, blur=0.3, every=2)


def refined(driver: Driver, problem: Problem, field: Array) -> Fit:
    """Alternate between the support that a fit shows and the best fit on that support."""
    before = math.inf
    start: Array | Fit = field
    # A rough fit has specks all round it, which a wider blur leaves out.
    redraw = replace(_REDRAW, blur=1.0) if problem.residual(field) > _ROUGH else _REDRAW
    for _ in range(_ROUNDS):
        fit = _refitted(driver, problem, start, redraw)
        if fit.stop == TOLERANCE or fit.residual > 0.9 * before:
            break
        start, before = fit, fit.residual
    return fit


def tightened(driver: Driver, problem: Problem, fit: Fit) -> Fit:
    """Cut into the object's edge and let it grow back, for as long as that costs no fit.

    A support with a pixel to spare also holds slightly defocused copies of the object, and they
    all have its pattern. The cut leaves only the sharpest.
    """
    for threshold in _TIGHT_THRESHOLDS:
        if driver.spent:
            break
        options = replace(_REDRAW, shrinkwrap="threshold", threshold=threshold)
        tight = refined(driver, problem, _refitted(driver, problem, fit.field, options).field)
        if tight.stop != TOLERANCE and not is_as_good(problem, tight, fit):
            break
        fit = tight
    return fit


def briefly_fitted(driver: Driver, problem: Problem, field: Array, rounds: int = 3) -> Fit:
    """Fit what the data decide firmly, which takes few passes, and leave the rest as it is."""
    start: Array | Fit = field
    for _ in range(rounds):
        start = fit = _refitted(driver, problem, start, replace(_REDRAW, blur=1.0), _BRIEF)
    stop = STALL if fit.passes == _BRIEF else fit.stop  # no more --iterations would change it
    return replace(fit, stop=stop)


def is_as_good(problem: Problem, fit: Fit, other: Fit) -> bool:
    return expected_residual(problem, fit) <= 1.02 * expected_residual(problem, other)


def _refitted(
    driver: Driver,
    problem: Problem,
    start: Array | Fit,
    redraw: ShrinkwrapOptions,
    limit: int = 150,
) -> Fit:
    drawn = driver.run(Task(ErrorReduction, problem, start, redraw, redraw.every))
    fit = driver.run(after(Task(LBFGS, problem, limit=limit, progress=0.02), drawn))
    return replace(fit, extras=drawn.extras)
