"""The plan for --smooth, which adds a smoothness prior to what the data alone determine."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance
from prcli.errors import InputError
from prcli.operators.abilities import is_hologram
from prcli.plans.attempts import Start, attempts_allowed
from prcli.plans.auto import solve_automatically
from prcli.plans.convergence import COMPARABLE
from prcli.plans.faults import Refit, mended_in_rounds, with_term, without_hot_pixels
from prcli.plans.solution import EXACT, IMPROVED, Solution
from prcli.problem.noise import Detector, Pairs
from prcli.problem.prediction import corrected, held_terms
from prcli.problem.problem import Problem
from prcli.problem.terms.exposures import Exposures
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation, predicted_residual
from prcli.solvers.shrinkage import Shrinkage
from prcli.solvers.task import NON_FINITE, Fit, Task

_FOUND = 0.15  # a search that failed leaves more than this fraction of the variance unpredicted
_SAME_FIELD = 0.1  # the relative distance within which two starts have found the same field
_ASTRAY = 2.0  # ep has lost the fit if its residual is this many times that of the noise
_DENOISING_PASSES = 40  # of wavelet shrinkage, from a fit that was made without the prior
_LEAST_EXPOSURE_ERROR = 0.01  # exposures that are off by a smaller fraction are not worth a refit


def _solve_with_few_masks(
    driver: Driver, given: Problem, detector: Detector, start: Start, starts: int
) -> Solution:
    """Solve with the prior from the start, then correct hot pixels and unequal exposures.

    This is for random masks that are too few to determine the field without the prior.
    """

    def refit(mended: Problem, before: Fit) -> Fit | None:
        """Solve the corrected problem afresh; return None unless it predicts clearly better."""
        fit = _best_of_restarts(driver, mended, detector, None, 1)
        return fit if predicted_residual(fit) <= IMPROVED * predicted_residual(before) else None

    held = held_terms(given)
    problem = corrected(given, held, None)
    solution = Solution(
        problem, _best_of_restarts(driver, problem, detector, start, starts), terms=held
    )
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
    with_few_data: Callable[..., Solution] = _solve_with_few_masks,
) -> Solution:
    """Reconstruct an image with the smoothness prior.

    Where the data alone determine the field, the default plan runs first and finds their faults,
    and the prior then only denoises an inexact fit. Otherwise the plan `with_few_data` runs.
    """
    problem = corrected(given, held_terms(given), None)
    if suffices(problem):
        plain = solve_automatically(driver, without_prior(given), detector, start, starts)
        if plain.fit.residual < EXACT or driver.spent:
            return plain
        problem = replace(plain.problem, regulariser=given.regulariser)
        fit = _refined_with_prior(driver, problem, detector, plain.fit)
        return Solution(problem, fit, hot=plain.hot, terms=plain.terms, plain=plain)
    if asked := given.calibration.asked:
        raise InputError(
            f"The frames are too few to fit {asked[0]} as well. Fit it to a larger stack, and"
            " give that result as --calibration."
        )
    return with_few_data(driver, given, detector, start, starts)


def suffices(problem: Problem) -> bool:
    """Say whether the data can determine the field with no regulariser and no twin image."""
    if problem.operator.scrambles:
        return problem.is_determined and problem.is_generic
    confined = problem.constraints.support is not None
    return problem.is_determined and (confined or not is_hologram(problem.operator))


def without_prior(problem: Problem) -> Problem:
    """Return the problem without its regulariser."""
    return replace(problem, regulariser=None)


def smooth_fit(driver: Driver, problem: Problem, detector: Detector, start: Start = None) -> Fit:
    """Run expectation propagation once with the smoothness prior, and return its fit."""
    fit = driver.run(Task(ExpectationPropagation, problem, start, progress=COMPARABLE))
    if not detector.photon:
        return fit
    field = fit.field * _low_count_correction(problem, fit.field)
    return replace(fit, field=field, residual=problem.residual(field))


def _refined_with_prior(driver: Driver, problem: Problem, detector: Detector, plain: Fit) -> Fit:
    """Refine a fit that was made without the prior by applying the smoothness prior.

    Behind random masks, expectation propagation does that. Elsewhere, or if it loses the fit,
    wavelet shrinkage does, at the noise level that the plain fit's misfit shows.
    """
    noise = plain.residual * math.sqrt(problem.overfit)
    if problem.operator.scrambles:
        fit = _best_of_restarts(driver, problem, detector, plain.field, 1)
        if fit.residual < _ASTRAY * noise or driver.spent:
            return fit
    deviation = noise * math.sqrt(problem.energy / problem.count / problem.operator.mean_weight)
    options = Shrinkage.Options(deviation, deviation, _DENOISING_PASSES)
    return driver.run(Task(Shrinkage, problem, plain.field, options))


def _low_count_correction(problem: Problem, field: Array) -> float:
    """Return the factor, at least 1, that undoes the dimming of a field fitted to few photons.

    The square root of a small count is biased low, but the count is not, so the factor comes from a
    regression of the measured intensities on the fitted ones.
    """
    measured, fitted = Pairs.of(problem, problem.operator.moduli(field))
    slope = np.mean((fitted - fitted.mean()) * measured) / max(fitted.var(), 1e-30)
    return math.sqrt(max(min(slope, measured.mean() / max(fitted.mean(), 1e-30)), 1))


def _best_of_restarts(
    driver: Driver, problem: Problem, detector: Detector, start: Start, starts: int
) -> Fit:
    """Restart `smooth_fit` until a fit is convincing, and return the one that predicts best."""
    fits = [smooth_fit(driver, problem, detector, start)]
    for attempt in range(1, max(starts, attempts_allowed(problem))):
        if driver.spent or (attempt >= starts and _needs_no_restart(problem, fits)):
            break
        fits.append(smooth_fit(driver, problem, detector))
        fits.sort(key=lambda fit: (fit.stop == NON_FINITE, predicted_residual(fit)))
    return fits[0]


def _needs_no_restart(problem: Problem, fits: list[Fit]) -> bool:
    """Say whether the first fit predicts the data well, or another start found the same field."""
    best, *others = fits
    if problem.variation_left(predicted_residual(best)) < _FOUND:
        return True
    return any(distance(other.field, best.field) < _SAME_FIELD for other in others)


def _with_exposures(given: Problem, solution: Solution, refit: Refit) -> Solution:
    """Estimate each frame's exposure as its measured over its fitted intensity, and refit."""
    problem, kept = solution.problem, solution.kept(given)
    fitted = np.sum(problem.operator.moduli(solution.fit.field) ** 2, axis=1, where=kept.measured)
    others = [term for term in solution.terms if not isinstance(term, Exposures)]
    energies = corrected(kept, others, None).energies
    if not (fitted > 0).all() or not energies.all():
        return solution
    ratios = problem.energies / fitted
    if abs(ratios / ratios.mean() - 1).max() < _LEAST_EXPOSURE_ERROR:
        return solution
    terms = with_term(solution.terms, Exposures.restored(kept, {"factors": energies / fitted}))
    problem = corrected(kept, terms, None)
    fit = refit(problem, solution.fit)
    return replace(solution, problem=problem, fit=fit, terms=terms) if fit else solution
