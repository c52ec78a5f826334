"""Refines a nearly right field to the best fit on the smallest support that holds the object."""

import math
from dataclasses import replace

from prcli.arrays import Array
from prcli.plans.convergence import ROUGH
from prcli.plans.pattern.chains import after, expected_residual
from prcli.plans.solution import IMPROVED
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.projections.methods import ErrorReduction
from prcli.solvers.projections.shrinkwrap import ShrinkwrapOptions
from prcli.solvers.task import STALL, TOLERANCE, Fit, Task

AS_GOOD = 1.03  # a fit whose expected residual is within this factor of another's is as good
_BRIEF_PASSES = 12  # of L-BFGS, in a fit that is stopped early on purpose
_EDGE_THRESHOLD = 0.08  # of the peak: high enough to cut into an object's edge
# A nearly right field needs almost no blur. The large `halo` keeps faint artefacts of the misfit
# out of the support, where they would grow.
_REDRAW = ShrinkwrapOptions(shrinkwrap="background", halo=0.6, blur=0.3, every=2)


def refined(driver: Driver, problem: Problem, field: Array) -> Fit:
    """Redraw the support and refit on it in turns, until the residual falls by less than 10%."""
    before = math.inf
    start: Array | Fit = field
    while True:
        fit = _refitted(driver, problem, start, _REDRAW)
        if fit.stop == TOLERANCE or fit.residual >= IMPROVED * before:
            return fit
        start, before = fit, fit.residual


def tightened(driver: Driver, problem: Problem, fit: Fit) -> Fit:
    """Shrink the support into the object's edge and refine again; keep that if it fits as well.

    A support that is one pixel too loose also holds slightly defocused copies of the object, which
    all have the same pattern. Cutting into the edge leaves only the sharpest of them.
    """
    if driver.spent:
        return fit
    options = replace(_REDRAW, shrinkwrap="threshold", threshold=_EDGE_THRESHOLD)
    tight = refined(driver, problem, _refitted(driver, problem, fit.field, options).field)
    return tight if tight.stop == TOLERANCE or is_as_good(problem, tight, fit) else fit


def briefly_fitted(driver: Driver, problem: Problem, field: Array, rounds: int = 3) -> Fit:
    """Redraw the support and run a few passes of L-BFGS, `rounds` times over.

    Stopping early regularises the fit: the well-determined components converge within a few passes,
    and the poorly determined ones keep their starting values.
    """
    start: Array | Fit = field
    for _ in range(rounds):
        start = fit = _refitted(driver, problem, start, replace(_REDRAW, blur=1.0), _BRIEF_PASSES)
    # Reported as a stall, since more --iterations would not change the result.
    stop = STALL if fit.passes == _BRIEF_PASSES else fit.stop
    return replace(fit, stop=stop)


def is_as_good(problem: Problem, fit: Fit, other: Fit) -> bool:
    """Say whether `fit` matches the data about as well as `other`, allowing for support size."""
    return expected_residual(problem, fit) <= AS_GOOD * expected_residual(problem, other)


def _refitted(
    driver: Driver,
    problem: Problem,
    start: Array | Fit,
    redraw: ShrinkwrapOptions,
    limit: int = 150,
) -> Fit:
    """Update the support once by shrinkwrap, then fit on it with up to `limit` L-BFGS passes."""
    drawn = driver.run(Task(ErrorReduction, problem, start, redraw, redraw.every))
    fit = driver.run(after(Task(LBFGS, problem, limit=limit, progress=ROUGH), drawn))
    return replace(fit, extras=drawn.extras)
