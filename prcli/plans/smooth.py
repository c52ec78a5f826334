"""The plan for --smooth: fit what the data settle by themselves, then bring in the prior."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance
from prcli.errors import InputError
from prcli.operators.abilities import is_hologram
from prcli.plans.attempts import Start, attempts_allowed
from prcli.plans.auto import solve_automatically
from prcli.plans.faults import Refit, mended_in_rounds, with_term, without_hot_pixels
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector, Pairs
from prcli.problem.prediction import corrected, held_terms
from prcli.problem.problem import Problem
from prcli.problem.terms.exposures import Exposures
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation, predicted_residual
from prcli.solvers.shrinkage import Shrinkage
from prcli.solvers.task import NON_FINITE, Fit, Task

_DAMPINGS = (0.0, 0.35, 0.6)
_PROGRESS = 0.003
_FOUND = 0.15  # the share of the amplitudes' variation that a search which failed never gets below
_SAME = 0.1  # a distance
_ASTRAY, _POLISHING_STEPS = 2.0, 40  # times the residual of the noise; and passes
_MENDED = 0.9  # the ratio of predicted residuals that confirms a fault
_UNEQUAL = 0.01  # of an exposure


def _by_random_masks(
    driver: Driver, given: Problem, detector: Detector, start: Start, starts: int
) -> Solution:
    """Search with the prior from the start, then mend the faults that the fit shows."""

    def refit(mended: Problem, before: Fit) -> Fit | None:
        fit = _search(driver, mended, detector, None, 1)
        return fit if predicted_residual(fit) <= _MENDED * predicted_residual(before) else None

    held = held_terms(given)
    problem = corrected(given, held, None)
    solution = Solution(problem, _search(driver, problem, detector, start, starts), terms=held)
    solution = mended_in_rounds(
        driver, solution, lambda each: without_hot_pixels(given, each, detector, refit)
    )
    if "exposures" not in given.calibration.tried or not Exposures.size(given):
        return solution
    return mended_in_rounds(driver, solution, lambda each: _with_exposures(given, each, refit))


def solve_smoothly(
    driver: Driver,
    given: Problem,
    detector: Detector,
    start: Start = None,
    starts: int = 1,
    with_few_data: Callable[..., Solution] = _by_random_masks,
) -> Solution:
    """Fit an image with the prior of smoothness.

    Where the data suffice, the usual plan finds their faults first, and an exact fit needs no
    prior. Otherwise the plan `with_few_data` runs.
    """
    problem = corrected(given, held_terms(given), None)
    if suffices(problem):
        plain = solve_automatically(driver, without_prior(given), detector, start, starts)
        if plain.fit.residual < EXACT or driver.spent:
            return plain
        problem = replace(plain.problem, regulariser=given.regulariser)
        fit = _improved(driver, problem, detector, plain.fit)
        return Solution(problem, fit, hot=plain.hot, terms=plain.terms, plain=plain)
    if asked := given.calibration.asked:
        raise InputError(
            f"The frames are too few to fit {asked[0]} as well. Fit it to a larger stack, and"
            " give that result as --calibration."
        )
    return with_few_data(driver, given, detector, start, starts)


def suffices(problem: Problem) -> bool:
    """Say whether the data may fix the field with no regulariser, and leave it no twin."""
    if problem.operator.scrambles:
        return problem.is_determined and problem.is_generic
    confined = problem.constraints.support is not None
    return problem.is_determined and (confined or not is_hologram(problem.operator))


def without_prior(problem: Problem) -> Problem:
    return replace(problem, regulariser=None)


def smooth_fit(
    driver: Driver, problem: Problem, detector: Detector, start: Start = None, attempt: int = 0
) -> Fit:
    options = ExpectationPropagation.Options(damping=_DAMPINGS[attempt % len(_DAMPINGS)])
    fit = driver.run(Task(ExpectationPropagation, problem, start, options, progress=_PROGRESS))
    if not detector.photon:
        return fit
    field = fit.field * _brightening(problem, fit.field)
    return replace(fit, field=field, residual=problem.residual(field))


def _improved(driver: Driver, problem: Problem, detector: Detector, plain: Fit) -> Fit:
    """Go on from the fit without the prior, whose misfit shows how large the noise is."""
    noise = plain.residual * math.sqrt(problem.overfit)
    if problem.operator.scrambles:
        fit = _search(driver, problem, detector, plain.field, 1)
        if fit.residual < _ASTRAY * noise or driver.spent:
            return fit
    deviation = noise * math.sqrt(problem.energy / problem.count / problem.operator.mean_weight)
    options = Shrinkage.Options(deviation, deviation, _POLISHING_STEPS)
    return driver.run(Task(Shrinkage, problem, plain.field, options))


def _brightening(problem: Problem, field: Array) -> float:
    """The root of a small count is too small on average, but the count itself is not."""
    measured, fitted = Pairs.of(problem, problem.operator.moduli(field))
    slope = np.mean((fitted - fitted.mean()) * measured) / max(fitted.var(), 1e-30)
    return math.sqrt(max(min(slope, measured.mean() / max(fitted.mean(), 1e-30)), 1))


def _search(driver: Driver, problem: Problem, detector: Detector, start: Start, starts: int) -> Fit:
    """Start again until a fit predicts the data well, or a second one agrees with it."""
    fits = [smooth_fit(driver, problem, detector, start)]
    for attempt in range(1, max(starts, attempts_allowed(problem))):
        if driver.spent or (attempt >= starts and _convincing(problem, fits)):
            break
        fits.append(smooth_fit(driver, problem, detector, None, attempt))
        fits.sort(key=lambda fit: (fit.stop == NON_FINITE, predicted_residual(fit)))
    return fits[0]


def _convincing(problem: Problem, fits: list[Fit]) -> bool:
    best, *others = fits
    if problem.variation_left(predicted_residual(best)) < _FOUND:
        return True
    return any(distance(other.field, best.field) < _SAME for other in others)


def _with_exposures(given: Problem, solution: Solution, refit: Refit) -> Solution:
    """Level the frames by the ratios of their measured to their fitted light, and refit."""
    problem, kept = solution.problem, solution.kept(given)
    fitted = np.sum(problem.operator.moduli(solution.fit.field) ** 2, axis=1, where=kept.measured)
    others = [term for term in solution.terms if not isinstance(term, Exposures)]
    energies = corrected(kept, others, None).energies
    if not (fitted > 0).all() or not energies.all():
        return solution
    left = problem.energies / fitted
    if abs(left / left.mean() - 1).max() < _UNEQUAL:
        return solution
    terms = with_term(solution.terms, Exposures.restored(kept, {"factors": energies / fitted}))
    problem = corrected(kept, terms, None)
    fit = refit(problem, solution.fit)
    return replace(solution, problem=problem, fit=fit, terms=terms) if fit else solution
