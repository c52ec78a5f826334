"""The verdict on a stack's field, from the data alone and not from how the solver stopped.

docs/verdict.md explains each check to the user.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import distance, participation, squared
from prcli.operators.abilities import Masked, is_defocused
from prcli.plans.attempts import complex_fit
from prcli.plans.hologram import is_unmasked
from prcli.plans.solution import CLOSE, EXACT, Solution
from prcli.problem.noise import Detector, Pairs
from prcli.problem.problem import Problem
from prcli.quality import thresholds as limits
from prcli.quality.checks import Check, Judgement, at_least, at_most, finite, percent, stopped_short
from prcli.quality.optimum import Optimum
from prcli.quality.reasons import (
    priors_to_offer,
    remaining_misfit,
    remedy_for_unlit,
    unfitted_terms,
)
from prcli.quality.restarts import restart
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.driver import Driver

# If one of these fails, a very different field may fit too, and a local error estimate misleads.
_AMBIGUITY_CHECKS = ("twin", "imaginary_part", "points", "error_with_little_spare")
# Where the verdict ends at one of these (None: all passed), the restarts have given an error.
_CHECKS_AFTER_RESTARTS = (None, "rival", "hidden_terms", "unexplained_error", "error")


def judge(driver: Driver, given: Problem, solution: Solution, detector: Detector) -> Judgement:
    """Return the verdict on a solution, with its estimated error and the noise that it shows.

    The checks run from the cheapest to the costliest, and stop at the first that fails. `given` is
    the problem before any hot pixels were masked or calibration terms applied.
    """
    counted = Judgement.of([finite(solution.fit), _enough_measurements(solution)])
    if counted.verdict != RECOVERED:
        return counted
    with driver.aside("checking"):
        best = Optimum(driver, given, solution, detector)
        judgement = Judgement.of(_checks(best, counted.checks))
        if judgement.verdict != FAILED and judgement.failed_check not in _AMBIGUITY_CHECKS:
            judgement = _with_estimate(judgement, best)
    if judgement.verdict == RECOVERED:
        judgement = replace(judgement, reason=_reason_for_recovered(best))
    suspect = _looks_misread(best, judgement.verdict)
    facts = best.restarts.facts() if best.restarts else {}
    misfit = best.residual**2 * best.problem.energy
    noise = best.noise_shown
    # Rescale the excess misfit to that of the written field, which may lack calibration terms.
    if noise and noise.over_known:
        noise = replace(noise, over_known=noise.over_known * best.written.residual / best.residual)
    return replace(
        judgement,
        noise=noise,
        stated_residual=best.stated_residual,
        suspect_residual=given.relative(misfit) if suspect else None,
        facts=facts,
    )


def _with_estimate(judgement: Judgement, best: Optimum) -> Judgement:
    """Add the estimated relative error and its map to a judgement, where they can be trusted.

    Without random masks they can be trusted only if the checks got as far as the restarts.
    """
    best.measure_scatter()
    unsettled = judgement.failed_check not in _CHECKS_AFTER_RESTARTS
    error = max(best.error, best.restarts.rival / math.sqrt(2) if best.restarts else 0)
    if error > 1 or (unsettled and not best.problem.is_generic):
        return judgement
    return replace(judgement, estimated_error=error, deviation=best.deviation())


def _checks(best: Optimum, earlier: tuple[Check, ...]) -> Iterator[Check]:
    """Yield the `earlier` checks, and then every check at the optimum, in order of cost."""
    yield from earlier
    for kind in (
        _misfit_checks,
        _calibration_checks,
        _twin_checks,
        _coverage_checks,
        _restart_checks,
        _error_checks,
    ):
        yield from kind(best)


def _enough_measurements(solution: Solution) -> Check:
    """Check that the measurements outnumber the unknowns by enough to rule out wrong fields."""
    problem = solution.problem
    count = problem.spare + problem.unknowns
    counts = f"{count:,} measurements for {problem.unknowns:,} unknowns"
    more = "masks" if problem.operator.traits.diagonal_in == "pixels" else "measurements"
    remedy = f"add {more}{priors_to_offer(problem)}"
    if is_unmasked(problem):  # --real turns a measured hologram into speckle
        remedy = "add planes"
    verdict, reason = UNCERTAIN, f"With too few {more} ({counts}) wrong fields fit too: {remedy}."
    if solution.fit.residual > limits.NO_FIT_RESIDUAL:
        verdict, reason = FAILED, f"The field does not fit, and {counts} are too few: {remedy}."
    return at_least("measurements", count, problem.needed, reason, verdict)


def _misfit_checks(best: Optimum) -> Iterator[Check]:
    """Check that the misfit is small enough to be noise, and that the run did not stop early."""
    problem, written = best.problem, best.written.residual
    if best.unexplained and best.residual >= CLOSE:
        if problem.is_generic or not (best.noise and best.noise.structured):
            yield _every_frame_fits(best)
        reason = "The field does not fit: the residual is too large to be noise."
        yield at_most(
            "misfit", problem.unexplained(best.residual), limits.UNEXPLAINED, reason, FAILED
        )
        if problem.is_generic:
            yield at_most("misfit_as_noise", best.noise_error, limits.NO_FIT_ERROR, reason, FAILED)
    if written > limits.SHORT_RESIDUALS * best.reached:
        reason = stopped_short(best.written, best.reached)
        yield at_most("shortfall", best.shortfall, limits.STOPPED_SHORT, reason, FAILED)


def _every_frame_fits(best: Optimum) -> Check:
    """Check that no frame's unexplained variance is both large and far above the median frame's."""
    problem = best.problem
    shares = problem.misfits(best.field)[:, 0] * problem.overfit / problem.scatter.clip(1e-30)
    lit = problem.energies > 0
    limit = max(limits.UNEXPLAINED, limits.CONCENTRATED_MISFIT * float(np.median(shares[lit])))
    frames = ", ".join(map(str, np.flatnonzero(lit & (shares > limit))[:8]))
    reason = f"Some frames fit far worse than the rest ({frames}, counting from 0):"
    reason += " check their order."
    return at_most("worst_frame", shares[lit].max(), limit, reason, FAILED)


def _calibration_checks(best: Optimum) -> Iterator[Check]:
    """Check that the calibration terms are reliable, and that no large one was left unfitted."""
    problem = best.problem
    for term in best.solution.terms:
        if term.doubt:
            yield at_most("rough_terms", 1, 0, f"It fits, but {term.doubt}.")
        if term.share_kept < 1:
            left = term.share_kept * (problem.spare + problem.unknowns)
            reason = f"It fits, but with a {term.describe()} wrong fields fit too: add frames."
            yield at_least("independent_measurements", left, problem.needed, reason)
    if best.hidden and best.gap > max(limits.NO_FIT_ERROR, 2 * best.shortfall):
        best.measure_scatter()
        yield at_most("hidden_terms", best.gap, limits.NO_FIT_ERROR, unfitted_terms(best), FAILED)


def _twin_checks(best: Optimum) -> Iterator[Check]:
    """Check that no conjugate twin, and no field with another imaginary part, fits as well."""
    problem, operator = best.problem, best.problem.operator
    as_good = max(limits.AS_GOOD * best.residual, EXACT)
    for twin in operator.twins(best.field) if operator.is_real or not problem.is_generic else ():
        problem.constraints.turn(twin)
        problem.constraints.project(twin)
        if distance(twin, best.field) > max(limits.SAME_FIELD, 2 * best.noise_error):
            reason = "The field's conjugate twin fits the data just as well."
            yield at_least("twin", problem.residual(twin), as_good, reason)
    # A real operator sees an imaginary part only to second order, so noise can hide one.
    if best.noise and not problem.constraints.real and "conjugate" in operator.ambiguities:
        fit = complex_fit(best.driver, problem, best.field)
        apart = distance(fit.field, best.field) if fit.residual <= as_good else 0.0
        reason = f"A complex field that differs by {percent(apart)} fits as well"
        reason += ": if yours is real, give --real."
        yield at_most("imaginary_part", apart, limits.HIDDEN_IMAGINARY, reason)


def _coverage_checks(best: Optimum) -> Iterator[Check]:
    """Check that all of the field is lit, and that it is more than a few isolated points."""
    far_field = best.problem.operator.traits.far_field
    remedy = remedy_for_unlit(best.problem) if best.unlit_error else ""
    reason = f"It fits, but {best.unlit_error**2:.1%} of the field is unlit: {remedy}."
    yield at_most("unlit", best.unlit_error, limits.UNLIT_ERROR, reason)
    if far_field and best.field.size >= 100:
        points = participation(squared(best.field)) * best.field.size
        # Each point constrains the masks once a frame, and fitted terms use up some of that.
        by_terms = 2 * best.problem.fitted / max(best.problem.operator.frames - 1, 1)
        least = by_terms + (limits.FEW_POINTS if best.unexplained else limits.ONE_POINT)
        reason = "The field is only a few points, which may fit elsewhere too."
        yield at_least("points", points, least, reason)


def _is_unique_by_counting(best: Optimum) -> bool:
    """Say whether the number of measurements alone shows the fit to be unique, with no restart.

    A random operator with measurements to spare has no false minimum that fits to the noise.
    """
    if best.problem.is_ample and best.noise and best.noise.quiet:
        return True
    at_noise = not best.unexplained and best.noise_error < limits.SURE_ERROR
    ample = best.problem.spare > limits.AMPLE_SPARE and (best.residual < CLOSE or at_noise)
    random = best.problem.is_generic and not best.problem.is_lopsided
    return random and (best.noise is None or ample)


def _restart_checks(best: Optimum) -> Iterator[Check]:
    """Check that refits to parts of the data, and independent restarts, reach the same field."""
    problem = best.problem
    best.measure_scatter()
    if isinstance(problem.operator, Masked) and best.noise and best.noise.structured:
        # Terms may absorb much of the misfit of wrong masks, but cannot make the frames agree.
        reason = "The frames contradict each other, so no field explains them."
        yield at_most("frames_disagree", best.scatter, limits.NO_FIT_ERROR, reason, FAILED)
    too_noisy = best.error > limits.LARGEST_ERROR and not best.unexplained
    if too_noisy or (_is_unique_by_counting(best) and not best.solution.others):
        return
    best.restarts = found = restart(best.driver, best.solution, best.scatter)
    if not problem.is_generic:
        best.scatter = max(best.scatter, found.spread / math.sqrt(2))
    if found.better is not None:
        reason = f"Another start fits better, to a residual of {found.better:.2g}."
        yield at_least(
            "better_start", found.better, limits.MUCH_BETTER * best.residual, reason, FAILED
        )
    unique = problem.is_generic or is_defocused(problem.operator)
    if (found.rival or not found.agreeing) and best.unexplained and unique:
        reason = "Independent starts reach different fields, so the large residual is not noise."
        yield at_most("disputed_misfit", best.residual, limits.DISPUTED_RESIDUAL, reason, FAILED)
    reason = f"Another field, which differs by {percent(found.rival)}, fits as well."
    yield at_most("rival", found.rival, 0, reason)
    if not _is_unique_by_counting(best):
        reason = "It fits, but independent starts do not reach the same field."
        yield at_least("starts_agreeing", found.agreeing, found.needed, reason)


def _error_checks(best: Optimum) -> Iterator[Check]:
    """Check that the estimated relative error is small enough for the verdict `recovered`."""
    error, problem = best.error, best.problem
    if best.hidden and best.gap > best.calibrated_error:  # else the next checks name the cause
        most = min(2 * best.calibrated_error, limits.SURE_ERROR)
        yield at_most("hidden_terms", error, most, unfitted_terms(best))
    if best.unexplained:
        reason = f"The field's relative error is about {percent(error)}."
        if error > limits.SURE_ERROR:
            reason += f" {remaining_misfit(best)}"
            reason += " The field may not obey its constraints." if best.prior_error else ""
        yield at_most("unexplained_error", error, limits.SURE_ERROR, reason)
    reason = f"It fits, but the noise leaves a relative error of about {percent(error)}."
    yield at_most("error", error, limits.LARGEST_ERROR, reason)
    if problem.spare < limits.AMPLE_SPARE:  # no local estimate can see the far fields that fit
        trusted = limits.LARGEST_ERROR * problem.spare / (2 * problem.unknowns)
        reason = (
            f"It fits, but the measurements outnumber the unknowns by only {problem.spare},"
            " which is too few at this level of noise."
        )
        yield at_most("error_with_little_spare", best.noise_error, trusted, reason)


def _reason_for_recovered(best: Optimum) -> str:
    """Return the reason for `recovered`: the evidence for it, and any misfit that remains."""
    faulty = bool(best.noise and best.noise.structured and best.residual >= CLOSE)
    grounds = "fits the data exactly"
    if noise := best.noise_shown:
        closeness = " to the photon noise" if noise.counting else "" if faulty else " closely"
        grounds = f"fits the data{closeness}"
    if best.gap > max(best.noise_error, 10 * EXACT):
        grounds = f"is within {percent(best.gap)} of one that {grounds}"
    if best.restarts and best.restarts.agreeing:
        grounds = f"is reached again by {best.restarts.agreeing} of {best.restarts.tried} restarts"
    ratio = round(1 + best.problem.spare / best.problem.unknowns, 1)
    sentences = [f"The field {grounds}, with {ratio:g} measurements for each unknown."]
    if best.hidden and best.gap > best.calibrated_error:
        sentences.append(unfitted_terms(best))
    if faulty:
        sentences.append(remaining_misfit(best))
    return " ".join(sentences)


def _looks_misread(best: Optimum, verdict: str) -> bool:
    """Say whether the fit is poor enough to suggest that the data were read with a wrong option.

    The caller then tries other orientations, other readings of the masks, and --amplitudes.
    """
    if best.noise is None or best.residual < CLOSE:
        return False
    # Amplitudes that were taken for intensities have too little contrast, whatever the noise.
    # A fitted background can absorb that loss of contrast, so it is suspect too.
    flat = lacks_contrast(best.pairs) or any(
        term.name == "background" and not term.held for term in best.solution.terms
    )
    return verdict == FAILED or best.unexplained or flat


def lacks_contrast(pairs: Pairs) -> bool:
    """Say whether the measured intensities have clearly less speckle contrast than the fit's."""
    measured, fitted = (values.std() / (abs(values.mean()) + 1e-30) for values in pairs)
    return bool(measured < limits.LOW_CONTRAST * fitted)
