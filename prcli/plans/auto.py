"""The default method: fit, correct the data's faults, restart if in doubt, and polish."""

import itertools
from dataclasses import replace

from prcli.plans.attempts import Start, attempts, attempts_allowed
from prcli.plans.calibration.estimate import is_large
from prcli.plans.calibration.plan import calibrated
from prcli.plans.calibration.selection import FAR_OFF
from prcli.plans.polish import polished, without_faults
from prcli.plans.solution import CLOSE, EXACT, IMPROVED, Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected, held_terms
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE, Fit

# A sparse search has few false minima and often meets one twice, so two sparse fits that agree
# end the restarts only below this residual.
_SPARSE_AGREEMENT = 0.15


def solve_automatically(
    driver: Driver, problem: Problem, detector: Detector, start: Start | Fit = None, starts: int = 1
) -> Solution:
    """Run the method that suits the model and the constraints, and stop if it fits exactly.

    Otherwise leave out hot pixels, equalise the exposures, try other starts and methods while the
    fit is in doubt, and maximise the likelihood for the noise that the data show. If the misfit is
    then more than noise, fit the calibration terms that explain it.
    """
    given, held = problem, held_terms(problem)
    problem = corrected(given, held, None)
    plan = attempts(problem)
    attempt = next(plan)
    first = start if isinstance(start, Fit) else attempt(driver, problem, start)
    if not problem.is_determined:
        more = (attempt(driver, problem, None) for attempt in itertools.islice(plan, starts - 1))
        return Solution(problem, min([first, *more], key=lambda fit: fit.residual), terms=held)
    solution = Solution(problem, first, terms=held)
    if is_large(problem) and _is_far_off(solution, detector):
        # A large problem seldom meets a false minimum, and restarts are expensive.
        solution = calibrated(driver, given, solution, detector, given.calibration)
    if solution.noise is None:
        solution = without_faults(driver, given, solution, detector)
    most = max(starts, attempts_allowed(problem))
    for made, attempt in enumerate(itertools.islice(plan, most - 1), 1):
        if driver.spent or (made >= starts and _needs_no_restart(solution, detector)):
            break
        fit = attempt(driver, solution.problem, None)
        best, other = sorted((solution.fit, fit), key=lambda candidate: candidate.residual)
        noise = None if best is fit else solution.noise
        solution = replace(solution, fit=best, others=(*solution.others, other), noise=noise)
        if best.residual < IMPROVED * other.residual and best is fit:
            solution = without_faults(driver, given, solution, detector)
    if solution.noise is not None:  # the likelihood has been maximised already
        return solution
    solution = polished(driver, solution, detector)
    return calibrated(driver, given, solution, detector, given.calibration)


def first_fit(driver: Driver, given: Problem, start: Start) -> Solution:
    """Make only the first attempt of `solve_automatically`, which can later go on from its fit."""
    held = held_terms(given)
    problem = corrected(given, held, None)
    return Solution(problem, next(attempts(problem))(driver, problem, start), terms=held)


def _is_far_off(solution: Solution, detector: Detector) -> bool:
    """Say whether the fit leaves much variance unexplained, and more than photon noise would."""
    far = solution.problem.unexplained(solution.fit.residual) > FAR_OFF
    return far and not _is_within_photon_noise(solution, detector)


def _is_within_photon_noise(solution: Solution, detector: Detector) -> bool:
    """Say whether the data are photon counts, and Poisson noise explains the fit's misfit."""
    if not detector.photon:
        return False
    problem, field = solution.problem, solution.fit.field
    return (solution.noise or detector.noise(problem, problem.operator.moduli(field))).explains


def _needs_no_restart(solution: Solution, detector: Detector) -> bool:
    """Say whether another start is unlikely to give a better fit.

    That is so if the fit is exact, if another start has reached the same field, if random
    measurements are fitted closely, or if photon noise explains the misfit.
    """
    problem, fit = solution.problem, solution.fit
    if fit.stop == TOLERANCE or fit.residual < EXACT:
        return True
    agreed = any(solution.distance(f.field, fit.field) < fit.residual for f in solution.others)
    if agreed and (not problem.constraints.sparsity or fit.residual < _SPARSE_AGREEMENT):
        return True
    ample = problem.is_generic and problem.spare > 100 and not problem.is_lopsided
    if fit.residual < CLOSE and ample:
        return True
    return _is_within_photon_noise(solution, detector)
