"""Whether the prior of --smooth held. It is never taken on trust: see docs/one-exposure.md."""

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
from prcli.quality.checks import Check, Judgement, at_least, at_most, finite
from prcli.quality.held_out import HeldOut, largest_error
from prcli.quality.verdict import judge
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.driver import Driver
from prcli.solvers.task import LIMIT

# The usual checks that few or noisy data fail. The others show a fault, which no prior mends.
OF_POOR_DATA = ("measurements", "error", "rival", "starts_agreeing", "unexplained_error")
_NEIGHBOURHOOD = 5  # pixels, over which the prior can fill a gap


def judge_smooth(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Judgement:
    """Judge by the data alone where they suffice, and else by pixels that were held out."""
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
    """The field is as good as the fit without the prior, if the two are near each other."""
    given, field = without_prior(given), solution.fit.field
    plain = solution.plain or solve_automatically(driver, given, detector, field)
    judgement = judge(driver, given, plain, detector)
    if judgement.verdict != RECOVERED:
        return replace(judgement, estimated_error=None, deviation=None)
    moved = plain.distance(field, plain.fit.field)
    error = max(judgement.estimated_error or 0, moved)
    reason = f"The field is {moved:.2g} from the one that the data give: leave out --smooth."
    check = at_most("moved_by_prior", moved, limits.LARGEST_ERROR, reason)
    if not check.passed:
        return judgement.overruled(check)
    checks = (*judgement.checks, check)
    return replace(judgement, checks=checks, estimated_error=error, deviation=None)


def _by_prediction(driver: Driver, solution: Solution, detector: Detector) -> Judgement:
    reason = "It fits, but only random masks or filters can show that a smooth field is right."
    if is_unmasked(solution.problem):
        reason = "It fits, but so few planes barely show large shapes or a slow phase: add planes."
    testable = at_least("testable_prior", solution.problem.operator.scrambles, 1, reason)
    if not testable.passed:
        return Judgement.of([testable])
    found = HeldOut.of(driver, solution, detector)
    judgement = Judgement.of([testable, *_checks(solution, found, detector)])
    judgement = replace(judgement, facts=found.facts())
    if judgement.verdict == RECOVERED:
        reason = "A smooth field predicts pixels that were held out, and a restart reaches it too."
        judgement = replace(judgement, reason=reason)
    if judgement.failed_check in (None, "error") and found.total_error < 1:
        judgement = replace(judgement, estimated_error=found.total_error)
    return judgement


def _checks(solution: Solution, found: HeldOut, detector: Detector) -> Iterator[Check]:
    problem, fit = solution.problem, solution.fit
    reason = (
        "No smooth field predicts pixels that were held out: the field is too rough for so few"
        " frames and photons, or the model is wrong."
    )
    verdict = FAILED if fit.residual > limits.NO_FIT_RESIDUAL else UNCERTAIN
    yield at_most("held_out_error", found.error, limits.NO_PREDICTION, reason, verdict)
    reason = f"A restart that predicts held-out pixels differs by {found.apart:.2g}"
    reason += ": use more --iterations." if fit.stop == LIMIT else "."
    yield at_most("restart_distance", found.apart, found.same, reason, verdict)
    dim = _dim_share(problem)
    reason = f"{dim:.1%} of the field is too dim to be checked"
    if problem.operator.traits.diagonal_in == "pixels":
        reason += ": if nothing is there, say so with --support"
    yield at_most("unlit", math.sqrt(dim), limits.UNLIT_ERROR, f"It fits, but {reason}.")
    error = found.total_error
    # Noise only adds contrast. A fault that takes it away also scales the field.
    pairs = Pairs.of(problem, problem.operator.moduli(fit.field))
    measured, fitted = (values.std() / (abs(values.mean()) + 1e-30) for values in pairs)
    if measured < limits.LOW_CONTRAST * fitted:
        reason = "The speckle has too little contrast: check --background, --amplitudes and focus."
        yield at_most("error_at_low_contrast", error, limits.LOW_CONTRAST_ERROR, reason)
    reason = f"It fits, but held-out pixels show an error of about {error:.2g}: add frames."
    if found.blindness > 2:
        reason = "It fits, but the measured pixels barely see some sizes of the field's detail."
    yield at_most("error", error, largest_error(detector), reason)


def _dim_share(problem: Problem) -> float:
    """Return the share of the field in patches whose errors no held-out pixel would show."""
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
