"""The default plan for one pattern: start until several starts agree, and combine those."""

from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array
from prcli.solvers.driver import TOLERANCE, Driver, Fit, Task
from prcli.solvers.lbfgs import LBFGS
from prcli.solvers.noise import Detector
from prcli.solvers.patterns.pattern import Pattern
from prcli.solvers.patterns.search import CLOSE, Search
from prcli.solvers.patterns.shapes import blurred
from prcli.solvers.problem import Problem
from prcli.solvers.projections import ErrorReduction
from prcli.solvers.solution import Solution

WITNESSES = 3  # agreeing starts that make evidence

_MOST_ROUNDS, _REFINEMENTS = 6, 8
_SPECK = 0.4  # of the peak, times the residual
_REDRAW = ErrorReduction.Options(shrinkwrap="background", contrast=3.5, blur=0.3, every=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternSolution(Solution):
    search: Search


def solve_pattern(
    driver: Driver,
    problem: Problem,
    detector: Detector,
    start: Array | str | None = None,
    starts: int = 1,
    rounds: int = _MOST_ROUNDS,
) -> PatternSolution:
    pattern = Pattern(problem)
    hot = pattern.arranged(pattern.spikes(detector.photon) & (detector.model != "none"))
    search = Search(driver, problem.without(hot))
    rounds = min(rounds, _rounds_allowed(search.pattern))
    search.run_round(start if isinstance(start, np.ndarray) else None)
    while driver.passes_left > 100 and (
        search.tried < starts or (search.rounds < rounds and not _settled(search))
    ):
        search.run_round()
    problem = replace(search.pattern.problem, prior=problem.prior)
    return PatternSolution(problem, _combined(driver, problem, search), hot=hot, search=search)


def _rounds_allowed(pattern: Pattern) -> int:
    operator = pattern.problem.operator
    if len(operator.field_shape) == 1 or not pattern.looks_oversampled:
        return 2
    return _MOST_ROUNDS if operator.field_size < 1 << 18 else 3


def _settled(search: Search) -> bool:
    """Say whether another round has little to gain. The later it is, the less is asked."""
    near = CLOSE * (1 + max(search.rounds - 2, 0) / 2)
    close = [start for start in search.agreeing if start.apart <= near]
    return len(close) >= WITNESSES and close[1] in search.good


def _combined(driver: Driver, problem: Problem, search: Search) -> Fit:
    """Refine the mean of the agreeing starts, and the best alone if the mean fits worse."""
    best, *others = search.agreeing
    problem = replace(problem, prior=replace(problem.prior, real=best.real))
    peers = [start.field for start in others if start.real == best.real and start in search.good]
    fits = []
    if peers:
        mean = sum(peers, best.field) / (1 + len(peers))
        fits.append(refined(driver, problem, mean * (best.field != 0)))
    if not fits or fits[0].residual > best.fit.residual:
        fits.append(refined(driver, problem, best.field))
    return min(fits, key=lambda fit: fit.residual)


def refined(driver: Driver, problem: Problem, field: Array) -> Fit:
    """Alternate between the support that a fit shows and the best fit on that support."""
    before = np.inf
    for _ in range(_REFINEMENTS):
        fit = driver.run(Task(ErrorReduction, problem, field, _REDRAW, 2))
        support = _without_specks(fit)
        if driver.passes_left < 1:
            return fit
        confined = replace(problem, prior=replace(problem.prior, support=support))
        fit = driver.run(Task(LBFGS, confined, fit.field, limit=150, progress=0.02))
        if fit.stop == TOLERANCE or fit.residual > 0.9 * before or driver.passes_left < 1:
            break
        field, before = fit.field, fit.residual
    return replace(fit, extras={"support": support})


def _without_specks(fit: Fit) -> Array:
    """Drop lone faint pixels: where the model is off, they only soak up the misfit."""
    strength = blurred(abs(fit.field), 1.0)
    least = min(_SPECK * fit.residual, 0.05) * strength.max()
    return np.asarray(fit.extras["support"] & (strength >= least))
