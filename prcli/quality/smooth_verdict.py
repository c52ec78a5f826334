"""The verdict under --smooth, which tests that the field is as smooth as the prior assumes.

docs/one-exposure.md explains it to the user.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.operators.abilities import divisible
from prcli.plans.auto import solve_automatically
from prcli.plans.hologram import is_unmasked
from prcli.plans.smooth import suffices, without_prior
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector, Pairs
from prcli.problem.problem import Problem
from prcli.quality import thresholds as limits
from prcli.quality.checks import Check, Judgement, at_least, at_most, finite, percent
from prcli.quality.held_out import HeldOut, largest_error
from prcli.quality.verdict import judge, lacks_contrast
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.driver import Driver
from prcli.solvers.task import LIMIT

# The checks that fail because data are few or noisy, which a prior can make up for. The others show
# a fault, which it cannot.
OF_POOR_DATA = ("measurements", "error", "rival", "starts_agreeing", "unexplained_error")
_NEIGHBOURHOOD = 5  # the width in pixels of the largest dim patch that the prior can fill in


def judge_smooth(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Judgement:
    """Return the verdict on a --smooth solution.

    Where the data determine the field without the prior, the usual checks decide. Where they are
    too few or too noisy, the prediction of held-out pixels does.
    """
    if not solution.problem.regulariser:  # the data gave an exact fit without the prior
        return judge(driver, given, solution, detector)
    if not (overflow := finite(solution.fit)).passed:
        return Judgement.of([overflow])
    with driver.aside("checking"):
        if not suffices(solution.problem):
            return _by_prediction(driver, solution, detector)
        by_data = _by_data_alone(driver, given, solution, detector)
        # Noise is all that a prior can make up for.
        noisy = by_data.noise is not None and by_data.noise.explains
        poor = by_data.failed_check in OF_POOR_DATA or (noisy and by_data.verdict == RECOVERED)
        if not poor or not solution.problem.operator.scrambles or solution.leans_on_field:
            return by_data
        predicted = _by_prediction(driver, solution, detector)
    surer = (predicted.estimated_error or math.inf) < (by_data.estimated_error or math.inf)
    if by_data.verdict == RECOVERED and not (predicted.verdict == RECOVERED and surer):
        return by_data
    return replace(predicted, noise=by_data.noise, suspect_residual=by_data.suspect_residual)


def _by_data_alone(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Judgement:
    """Judge the fit without the prior, and check that the smooth field is close to it."""
    given, field = without_prior(given), solution.fit.field
    plain = solution.plain or solve_automatically(driver, given, detector, field)
    judgement = judge(driver, given, plain, detector)
    if judgement.verdict != RECOVERED:
        return replace(judgement, estimated_error=None, deviation=None)
    moved = plain.distance(field, plain.fit.field)
    error = max(judgement.estimated_error or 0, moved)
    reason = (
        f"The prior moves the field by {percent(moved)} from the data's fit: leave out --smooth."
    )
    check = at_most("moved_by_prior", moved, limits.LARGEST_ERROR, reason)
    if not check.passed:
        return judgement.overruled(check)
    checks = (*judgement.checks, check)
    return replace(judgement, checks=checks, estimated_error=error, deviation=None)


def _by_prediction(driver: Driver, solution: Solution, detector: Detector) -> Judgement:
    """Judge a smooth field by cross-validation, which needs random masks or filters."""
    reason = "It fits, but only random masks or filters can show that a smooth field is right."
    if is_unmasked(solution.problem):
        reason = "It fits, but so few planes barely show large shapes or a slow phase: add planes."
    testable = at_least("testable_prior", solution.problem.operator.scrambles, 1, reason)
    if not testable.passed:
        return Judgement.of([testable])
    found = HeldOut.of(driver, solution, detector)
    judgement = Judgement.of([testable, *_held_out_checks(solution, found, detector)])
    judgement = replace(judgement, facts=found.facts())
    if judgement.verdict == RECOVERED:
        reason = "A smooth field predicts pixels that were held out, and a restart reaches it too."
        judgement = replace(judgement, reason=reason)
    if judgement.failed_check in (None, "error") and found.total_error < 1:
        judgement = replace(judgement, estimated_error=found.total_error)
    return judgement


def _held_out_checks(solution: Solution, found: HeldOut, detector: Detector) -> Iterator[Check]:
    """Check that a restart predicts its held-out pixels well, and agrees with the field.

    Also check for dim patches and for lost contrast, whose errors those pixels would not show.
    """
    problem, fit = solution.problem, solution.fit
    reason = (
        "No smooth field predicts pixels that were held out: the field is too rough for so few"
        " frames and photons, or the model is wrong."
    )
    verdict = FAILED if fit.residual > limits.NO_FIT_RESIDUAL else UNCERTAIN
    yield at_most("held_out_error", found.error, limits.NO_FIT_ERROR, reason, verdict)
    reason = f"A restart that predicts held-out pixels differs by {percent(found.apart)}"
    reason += ": use more --iterations." if fit.stop == LIMIT else "."
    yield at_most("restart_distance", found.apart, found.agreement_limit, reason, verdict)
    dim = _dim_share(problem)
    reason = f"{dim:.1%} of the field is too dim to be checked"
    if problem.operator.traits.diagonal_in == "pixels":
        reason += ": if nothing is there, say so with --support"
    yield at_most("unlit", math.sqrt(dim), limits.UNLIT_ERROR, f"It fits, but {reason}.")
    error = found.total_error
    # Noise only adds contrast. A fault that takes it away also scales the field.
    if lacks_contrast(Pairs.of(problem, problem.operator.moduli(fit.field))):
        reason = "The speckle has too little contrast: check --background, --amplitudes and focus."
        yield at_most("error_at_low_contrast", error, limits.LOW_CONTRAST_ERROR, reason)
    reason = f"It fits, but held-out pixels show an error of about {percent(error)}: add frames."
    if found.blindness > 2:
        reason = (
            "It fits, but the measured pixels barely see some of the field's spatial frequencies."
        )
    yield at_most("error", error, largest_error(detector), reason)


def _dim_share(problem: Problem) -> float:
    """Return the fraction of the field that is lit too dimly for held-out pixels to test it."""
    from scipy.ndimage import uniform_filter

    operator, support = divisible(problem.operator), problem.constraints.support
    lighting = operator.lighting_map(problem.constraints.real).astype(float)
    if operator.traits.diagonal_in == "frequencies":  # no prior fills a gap between those
        return float(np.mean(lighting < limits.DIM_FREQUENCY * lighting.mean()))
    inside = np.ones(lighting.shape, bool) if support is None else support
    local, area = (
        uniform_filter(each, _NEIGHBOURHOOD)[inside] for each in (lighting * inside, 1.0 * inside)
    )
    return float(np.mean(local / area < limits.DIM_PATCH * lighting[inside].mean()))
