"""Refines a good fit: corrects the data's faults, then maximises the likelihood."""

import functools
from dataclasses import replace

import numpy as np

from prcli.plans.attempts import attempts
from prcli.plans.convergence import FINAL, FINE
from prcli.plans.faults import (
    MOST_ROUNDS,
    exposures_differ,
    mended_in_rounds,
    with_term,
    without_hot_pixels,
)
from prcli.plans.solution import CLOSE, EXACT, Solution
from prcli.problem.noise import Detector, Noise
from prcli.problem.problem import Problem
from prcli.problem.resampling import even_sample
from prcli.problem.terms.exposures import Exposures
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import STALL, TOLERANCE, Fit, Task

_MANY_PHOTONS = 100  # the median count above which the likelihood gains almost nothing


def without_faults(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Solution:
    """Leave out hot pixels and equalise the exposures, refitting until no more faults are found."""

    def mend(solution: Solution) -> Solution:
        """Make one round of both corrections, each with its refit."""
        solution = without_hot_pixels(given, solution, detector, functools.partial(_refit, driver))
        wanted = "exposures" in given.calibration.tried and solution.fit.stop != TOLERANCE
        if wanted and exposures_differ(solution.problem, solution.fit.field):
            solution = _with_exposures(driver, given, solution)
        return solution

    return mended_in_rounds(driver, solution, mend, while_improving=True)


def _refit(driver: Driver, problem: Problem, before: Fit) -> Fit:
    """Refit once hot pixels are left out, and also restart if they may have spoilt the field."""
    fit = driver.run(Task(LBFGS, problem, before.field, limit=100))
    if fit.stop != TOLERANCE and CLOSE < fit.residual < before.residual / 2:
        fresh = next(attempts(problem))(driver, problem, None)
        return min(fit, fresh, key=lambda candidate: candidate.residual)
    return fit


def _with_exposures(driver: Driver, given: Problem, solution: Solution) -> Solution:
    """Fit an exposure factor for each frame along with the field, and correct the data by it."""
    terms = solution.terms
    if not any(isinstance(term, Exposures) for term in terms):
        terms = with_term(terms, Exposures.starts(given)[0])
    problem = replace(solution.kept(given), terms=terms)
    fit = driver.run(Task(LBFGS, problem, solution.fit.field, limit=300))
    return solution.with_terms(given, terms, fit) if fit.extras else solution


def polished(driver: Driver, solution: Solution, detector: Detector) -> Solution:
    """Refine the fit to the maximum of the likelihood, and attach the noise model to it.

    The noise is estimated from the misfit, so the two are updated in turn until the noise model
    stops changing.
    """
    problem, fit = solution.problem, solution.fit
    if fit.stop == TOLERANCE or fit.residual < EXACT:
        return solution
    used = None
    for _ in range(MOST_ROUNDS):
        noise = detector.noise(problem, problem.operator.moduli(fit.field))
        options = likelihood(problem, noise, detector)
        if detector.model == "auto" and _is_likeliest_already(problem, fit, noise):
            break
        if (
            used
            and used.likelihood == options.likelihood
            and _offsets_agree(used.offset, options.offset)
        ):
            break
        # A field that is far off creeps on for hundreds of passes, and gains nothing by it.
        progress = FINAL if noise.explains or noise.structured else FINE
        task = Task(descent(problem), problem, fit, options, 500, progress=progress)
        if problem.is_ample:  # stopping this early leaves under 1% of the noise's variance unfitted
            task = replace(task, progress=FINE, patience=2 if noise.quiet else 3)
        fit = driver.run(task)
        used = options
    return replace(solution, fit=fit, noise=None if driver.spent else noise)


def _is_likeliest_already(problem: Problem, fit: Fit, noise: Noise) -> bool:
    """Say whether a converged fit of the amplitudes is as good as Poisson's maximum likelihood.

    The square root of a large count has nearly Gaussian noise of constant variance. So where most
    pixels count many photons, the likelihood would lower the field's error by under 1%.
    """
    if not (problem.is_ample and noise.counting and noise.quiet and fit.stop == STALL):
        return False
    return bool(np.median(even_sample(problem.data).clip(0)) ** 2 > _MANY_PHOTONS * noise.gain)


def likelihood(problem: Problem, noise: Noise, detector: Detector) -> LBFGS.Options:
    """Return the L-BFGS options whose loss suits this noise: Poisson, Gaussian or amplitude.

    Where the misfit shows an error of the model, least squares on the amplitudes is the most
    robust.
    """
    if detector.model == "none" or (noise.structured and detector.model == "auto"):
        return LBFGS.Options()
    if not noise.gain:
        return LBFGS.Options(likelihood="gaussian")
    offset = noise.read / noise.gain * problem.count / problem.energy
    return LBFGS.Options(likelihood="poisson", offset=offset)


def _offsets_agree(first: float, second: float) -> bool:
    """Say whether two offsets of the Poisson likelihood are within a factor of 3 of each other."""
    return first <= 3 * second and second <= 3 * first
