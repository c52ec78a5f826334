"""Fits the calibration terms that a run left out, to see how far they would move its field.

A field absorbs part of any fault of the instrument, so the misfit that remains understates the
error that the fault causes.
"""

from dataclasses import replace

from prcli.plans.calibration.plan import calibrated, shows_a_fault
from prcli.plans.polish import polished, without_faults
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected, held_terms, in_order
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import TERMS, Calibration
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.task import Task


def with_all_terms(
    driver: Driver, given: Problem, solution: Solution, detector: Detector, finished: bool
) -> Solution:
    """Return the solution refitted with any further calibration terms that the data call for.

    The terms that the run has tried are tried again only if it had not `finished`. For one shot of
    many, the terms that were found in all the shots together are applied instead of searched for.
    """
    wishes = given.calibration
    if wishes.suspected:
        terms = in_order(
            [
                *solution.terms,
                *held_terms(replace(given, calibration=Calibration(held=wishes.suspected))),
            ]
        )
        problem = corrected(solution.kept(given), terms, solution.fit.field)
        fit = driver.run(Task(descent(problem), problem, solution.fit.field, limit=300))
        return polished(
            driver, replace(solution, problem=problem, fit=fit, terms=terms, others=()), detector
        )
    untried = tuple(name for name in TERMS if name not in wishes.tried or not finished)
    if wishes.suspected is not None or not untried or not shows_a_fault(solution):
        return solution
    given = replace(given, calibration=Calibration(tried=untried))
    levelled = without_faults(driver, given, solution, detector)
    if levelled.problem is not solution.problem:
        levelled = polished(driver, replace(levelled, others=()), detector)
    return calibrated(driver, given, levelled, detector, given.calibration)
