"""After a poor fit, looks for a mistake in how the data were read, and names the remedy."""

import functools
from collections.abc import Callable

import numpy as np

from prcli.arrays import Array
from prcli.footprints import DIAGNOSIS
from prcli.operators.abilities import is_defocused
from prcli.problem.problem import Problem
from prcli.quality.checks import Judgement, at_most
from prcli.result import FAILED, RECOVERED
from prcli.solvers.driver import Driver
from prcli.solvers.task import expect_fit
from prcli.stack.conventions import Convention
from prcli.stack.misread_masks import other_masks
from prcli.stack.outcome import Outcome
from prcli.stack.trial_fits import MUCH_BETTER, best_by_trial_fits, best_despite_faults

_POOR_FIT = 0.1  # the unexplained variance above which other readings of the masks are tried
# The advice, by the power of the data that fits and by whether --amplitudes was given.
_POWERS = {
    (2.0, False): "the data look like amplitudes: add --amplitudes",
    (2.0, True): "the data look like roots of amplitudes: square them",
    (0.5, False): "the data look like squared intensities: take their root",
    (0.5, True): "the data look like intensities: leave out --amplitudes",
}


def diagnosed(driver: Driver, outcome: Outcome, judgement: Judgement, residual: float) -> Judgement:
    """Return the judgement with advice added, or failed if another reading of the data fits.

    Other units of the masks, other orientations and other powers of the data are tried. `residual`
    is the least that was reached with the data as read, with any calibration terms. Other masks and
    orientations are tried without terms, so they are compared with the fit without terms: a blur
    and a background can hide much of the misfit of misread masks.
    """
    request, measured = outcome.request, outcome.measurement
    convention, failed = outcome.convention, judgement.verdict == FAILED
    stated = max(judgement.stated_residual or residual, residual)
    poor = judgement.verdict != RECOVERED and outcome.given.unexplained(stated) > _POOR_FIT
    expect_fit(driver.memory, outcome.given.operator, outcome.given.operator.dtype, DIAGNOSIS)
    with driver.aside("looking for a fault"):
        remedy = _better_masks(driver, outcome, stated) if poor else ""
        absorbed = poor and stated > residual and judgement.failed_check != "hidden_terms"
        if (
            not remedy
            and (failed or absorbed)
            and (better := measured.better_orientation(driver, convention, stated))
        ):
            remedy = _advised_orientation(outcome, *better)
        if not remedy and failed:
            remedy = _better_reading_with_terms(driver, outcome, stated)
        if not remedy and (power := measured.better_power(driver, convention, residual)):
            remedy = _POWERS[power, request.settings.detector.amplitudes]
    if remedy:
        reason = f"The field does not fit, but {remedy}."
        return judgement.overruled(at_most("better_conventions", 1, 0, reason, FAILED))
    if judgement.verdict != RECOVERED and _looks_clipped(request.intensities):
        return judgement.with_clause(
            "; if the brightest pixels, which are all equal, are clipped, give --saturation"
        )
    advised = judgement.failed_check in ("shortfall", "hidden_terms")
    if failed and not request.settings.solver.automatic and not advised:
        return judgement.with_clause("; --method auto may do better")
    return judgement


def _better_masks(driver: Driver, outcome: Outcome, residual: float) -> str:
    """Return advice if another reading of the masks fits clearly better, or an empty string."""
    given = outcome.given
    reached = given.unexplained(residual)
    if not (others := dict(other_masks(given, outcome.request.settings.model))):
        return ""
    problems = {"": lambda: given} | others
    winner = best_by_trial_fits(driver, list(problems), lambda name: problems[name](), MUCH_BETTER)
    if winner is None:
        return ""
    left = problems[winner[0]]().unexplained(winner[1].residual)
    return winner[0] if left <= MUCH_BETTER * reached else ""


def _better_reading_with_terms(driver: Driver, outcome: Outcome, residual: float) -> str:
    """Return advice if other masks or another orientation fit once they are calibrated.

    This finds the mistakes that large faults of the instrument hide from short trial fits. An empty
    string means that none was found.
    """
    given, measured, convention = outcome.given, outcome.measurement, outcome.convention
    others: dict[str | Convention, Callable[[], Problem]] = {}
    others.update(other_masks(given, outcome.request.settings.model))
    for each in measured.alternatives(convention, turning=True):
        if each.orientation != convention.orientation:
            others[each] = functools.partial(measured.problem, each)
    most = MUCH_BETTER * given.unexplained(residual)
    if not (winner := best_despite_faults(driver, given, others, outcome.detector, most)):
        return ""
    found, fit = winner
    if isinstance(found, str):
        return found
    return _advised_orientation(outcome, *measured.unmirrored(found, fit.field))


def _advised_orientation(outcome: Outcome, convention: Convention, doubt: str | None) -> str:
    """Write the advice to use this convention's --orientation, with any equivalent remedy."""
    advice = f"the frames fit with --orientation {convention.orientation}"
    advice += f"; {doubt}" if doubt else ""
    if convention.conjugate and is_defocused(outcome.request.operator):
        advice += ", or with the signs of --distances reversed"
    return advice


def _looks_clipped(intensities: Array) -> bool:
    """Say whether the camera seems to have saturated: its largest value is unusually common."""
    top = np.nanmax(intensities)
    below = np.max(intensities, where=intensities < top, initial=0)
    return bool(np.count_nonzero(intensities == top) > 4 * np.count_nonzero(intensities == below))
