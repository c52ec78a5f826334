"""Finds which of several conventions of the data can be fitted, by a few passes on each."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from prcli.operators.abilities import Masked
from prcli.plans.auto import solve_automatically
from prcli.plans.solution import CLOSE
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import TERMS, Calibration
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation, predicted_residual
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.starts import spectral_lead
from prcli.solvers.task import Fit, Task

Candidate = TypeVar("Candidate")

# Two ratios of unexplained variances, one model's over another's.
BETTER = 0.75  # enough to choose between models where one has to be chosen
MUCH_BETTER = 0.5  # enough to decide after a few passes, or to contradict what the user stated
_FIRST_PASSES, _PASSES = 12, 60  # of a trial fit: for a first look, and if that does not decide
_TIE = 0.95  # a later candidate takes the lead only with this fraction of the leader's variance
_LEAST_SPECTRAL_LEAD = 1.05  # wrong conventions seldom reach this value of `spectral_lead`


def best_by_trial_fits(
    driver: Driver,
    candidates: Sequence[Candidate],
    pose: Callable[[Candidate], Problem],
    lead: float = BETTER,
    most: float = 1.0,
) -> tuple[Candidate, Fit] | None:
    """Fit each candidate briefly; return the clear winner with its fit, or None if there is none.

    `pose` turns a candidate into its problem. The winner's unexplained variance must be below
    `lead` times the median of the others', and below `most`. Earlier candidates win ties.
    """
    faded = False  # whether ep took a large fault for noise, and shrank every field to zero
    for solver, passes, ratio in (
        (ExpectationPropagation, _FIRST_PASSES, MUCH_BETTER),
        (ExpectationPropagation, _PASSES, lead),
        (LBFGS, _PASSES, lead),
    ):
        if solver is LBFGS and not faded:
            break
        faded = True
        scores: list[float] = []
        for candidate in candidates:
            problem = pose(candidate)
            fit = driver.run(Task(solver, problem, limit=passes, tolerance=CLOSE))
            residual = predicted_residual(fit)
            if residual <= CLOSE:
                return candidate, fit
            share = problem.variation_left if problem.regulariser else problem.unexplained
            score = share(residual)
            if not scores or score < _TIE * min(scores):
                leader = candidate, fit
            scores.append(score)
            faded &= problem.variation_left(residual) > 1 and not problem.regulariser
        best, *rest = sorted(scores)
        if rest and best < min(ratio * statistics.median_low(rest), most):
            return leader
    return None


def best_despite_faults(
    driver: Driver,
    given: Problem,
    others: Mapping[Candidate, Callable[[], Problem]],
    detector: Detector,
    most: float,
) -> tuple[Candidate, Fit] | None:
    """Find the reading of the data that fits once it is calibrated; return it and its fit, or None.

    Short trial fits miss it if the instrument has large faults. The spectral start's eigenvalue
    (`spectral_lead`), which such faults do not spoil, picks a candidate from `others`. A full
    calibrated fit of that must leave less than the fraction `most` of the variance unexplained.
    """
    if not isinstance(given.operator, Masked) or given.operator.frames < 3:
        return None
    if not others or spectral_lead(given, driver.rng()) > _LEAST_SPECTRAL_LEAD:
        return None
    leads = {candidate: spectral_lead(pose(), driver.rng()) for candidate, pose in others.items()}
    best = max(leads, key=leads.__getitem__)
    if not leads[best] > _LEAST_SPECTRAL_LEAD:
        return None
    problem = replace(others[best](), calibration=Calibration(tried=TERMS))
    found = solve_automatically(driver, problem, detector)
    return (best, found.fit) if found.problem.unexplained(found.fit.residual) < most else None
