"""Calibration as a whole: from a fit of the stated model to a fit with the terms it lacked."""

from dataclasses import replace

from prcli.footprints import CALIBRATION
from prcli.plans.calibration.contrast import lost_contrast
from prcli.plans.calibration.estimate import CalibratedField
from prcli.plans.calibration.selection import Selection
from prcli.plans.convergence import FINAL
from prcli.plans.polish import likelihood, without_faults
from prcli.plans.solution import CREDIBLE, EXACT, Solution
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import TERMS, Calibration
from prcli.solvers.driver import Driver
from prcli.solvers.task import expect_fit

LEAST_SPARE = 150  # with fewer spare measurements, too few can be held out to confirm a term


def calibrated(
    driver: Driver, given: Problem, solution: Solution, detector: Detector, wishes: Calibration
) -> Solution:
    """Return the solution refitted with the calibration terms that are asked for or needed.

    The terms are selected on held-out pixels, and then fitted to all data by maximum likelihood. If
    none is needed, or the data still cannot be fitted, the solution stays as it was.
    """
    if solution.terms and solution.noise:
        solution = _with_noise_as_measured(given, solution, detector)
    known = {term.name for term in solution.terms}
    asked = [name for name in wishes.asked if name not in known]
    # Exposures have a test of their own, which is made before any other start.
    tried = {*wishes.tried} & {*TERMS} if shows_a_fault(solution) else set()
    tried -= {"exposures", *known, *asked}
    if driver.spent or not (asked or tried or solution.leans_on_field):
        return solution
    expect_fit(driver.memory, given.operator, given.operator.dtype, CALIBRATION)
    with driver.aside("calibrating"):
        estimate = Selection(driver, given, solution, detector).select(asked, tried)
    if {term.name for term in estimate.terms} == known and not solution.leans_on_field:
        return solution
    better = _jointly_fitted(driver, given, replace(solution, others=()), estimate, detector)
    found = without_faults(driver, given, better, detector)
    if found.problem is not better.problem:
        better = _jointly_fitted(
            driver, given, found, CalibratedField(found.fit.field, found.terms), detector
        )
    unexplained = better.problem.unexplained(better.fit.residual)
    credible = unexplained < CREDIBLE or (better.noise and better.noise.explains)
    if not credible and not asked:
        return solution
    return replace(better, stated_residual=solution.stated_residual or solution.fit.residual)


def shows_a_fault(solution: Solution) -> bool:
    """Say whether calibration is worth trying: the misfit may exceed noise, or contrast is lost."""
    problem, fit = solution.problem, solution.fit
    if fit.residual < EXACT or problem.spare < LEAST_SPARE:
        return False
    quiet = solution.noise is not None and solution.noise.quiet
    return not quiet or lost_contrast(problem, fit.field) > 0


def _jointly_fitted(
    driver: Driver,
    given: Problem,
    solution: Solution,
    estimate: CalibratedField,
    detector: Detector,
) -> Solution:
    """Fit the field and the terms to all data by maximum likelihood, and re-estimate the noise."""
    problem = solution.kept(given)
    if driver.spent:
        return solution
    loss = likelihood(problem, estimate.noise(problem, detector), detector)
    estimate, fit = estimate.refitted(driver, problem, loss, FINAL)
    solution = solution.with_terms(given, estimate.terms, fit)
    if solution.fit.residual < EXACT or driver.spent:
        return replace(solution, noise=None)
    return _with_noise_as_measured(given, solution, detector)


def _with_noise_as_measured(given: Problem, solution: Solution, detector: Detector) -> Solution:
    """Return the solution with its noise model estimated from the uncorrected data.

    Corrected data are no longer photon counts, so they would hide the noise's true level.
    """
    noise = CalibratedField(solution.fit.field, solution.terms).noise(
        solution.kept(given), detector
    )
    for term in solution.terms:
        noise = term.noise_left(noise)
    return replace(solution, noise=noise)
