"""The verdict on a field from one diffraction pattern. See docs/single-patterns.md.

A small residual proves little here: with a support that is slightly loose, fields that differ by
20% fit down to the noise. The evidence is that starts with different supports reach one field.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.fourier import registered
from prcli.plans.pattern.auto import PatternSolution, is_systematic, solve_pattern
from prcli.plans.pattern.chains import on_support
from prcli.plans.pattern.polish import AS_GOOD
from prcli.plans.pattern.search import ROUND_PASSES, SAME_SHAPE
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector, Noise
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.resampling import misfits_with_random_signs, with_amplitudes
from prcli.problem.shapes import core_of, overlap, shape_of
from prcli.quality import pattern_thresholds as limits
from prcli.quality.checks import Check, Judgement, at_least, at_most, finite, percent, stopped_short
from prcli.quality.transfer import resolution, transfer_function
from prcli.result import FAILED, RECOVERED
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

# The search that checks a named method may always take this many pixels times passes.
_CHECKING_WORK = 3e9
# These checks doubt the field's values. Where one of them fails, its shape may still be right.
_CHECKS_OF_VALUES = ("rival", "starts_agreeing", "error", "spread")


def judge_pattern(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Judgement:
    """Give the verdict on a field from one pattern, with its estimated error and its PRTF.

    The default plan brings its own independent starts as evidence. A named method's field is
    compared with a search that is run here for that purpose.
    """
    fit, pattern = solution.fit, Pattern(solution.problem)
    if not finite(fit).passed:
        return Judgement.of([finite(fit)])
    problem = on_support(solution.problem, fit.field)
    noise = detector.noise(problem, problem.operator.moduli(fit.field))
    with driver.aside("checking"):
        checks = [
            finite(fit),
            *_misfit_checks(pattern, fit, noise),
            *_uniqueness_checks(pattern, fit),
        ]
        if isinstance(solution, PatternSolution):
            judgement = _judge_search(driver, solution, checks)
        elif (judgement := Judgement.of(checks)).verdict == RECOVERED:
            judgement = _judge_against_search(driver, solution, detector, checks)
    if judgement.verdict != RECOVERED and not _is_oversampled(pattern, fit):
        judgement = replace(
            judgement, warnings=(_undersampling_warning(pattern),), estimated_error=None
        )
    facts = judgement.facts | {"unknowns": problem.unknowns, "centre_offset": list(pattern.centre)}
    return replace(judgement, noise=None if fit.residual < EXACT else noise, facts=facts)


def _is_oversampled(pattern: Pattern, fit: Fit) -> bool:
    """Say whether the pattern is sampled finely enough for the given or the fitted support."""
    if pattern.problem.constraints.support is not None:
        return pattern.problem.spare > 0
    return pattern.looks_oversampled and core_of(fit.field).mean() < limits.LARGEST_OBJECT_FRACTION


def _undersampling_warning(pattern: Pattern) -> str:
    """Return the warning for a pattern that is not oversampled, with advice that suits the run."""
    if pattern.problem.constraints.support is not None:
        return (
            "The pattern is not oversampled: the support covers half of the measured pixels or"
            " more. Tighten it, bin less, or move the detector back."
        )
    stack = " If these frames are masked or defocused, give --masks or --distances."
    return (
        "The pattern is not oversampled, or is mostly noise. If a speckle spans fewer than two"
        " pixels, move the detector back or bin less. If it spans many faint pixels, use --bin."
    ) + (stack if pattern.amplitudes.ndim > 1 else "")


def _misfit_checks(pattern: Pattern, fit: Fit, noise: Noise) -> Iterator[Check]:
    """Yield the check that the residual is small, unless known noise explains it already."""
    if not noise.explains:
        # Without oversampling, a misfit is as rough as noise is.
        residual = pattern.smooth_residual(fit.field) if pattern.looks_oversampled else fit.residual
        reason = "The field does not fit the pattern: the residual is too large to be noise."
        if pattern.problem.constraints.real:
            reason += " Unless the field has no phase at all, leave out --real and --nonnegative."
        yield at_most("misfit", residual, limits.LARGEST_SYSTEMATIC_RESIDUAL, reason, FAILED)


def _uniqueness_checks(pattern: Pattern, fit: Fit) -> Iterator[Check]:
    """Yield the checks that the field can be unique: two axes or more, and enough measurements."""
    axes = sum(length > 1 for length in fit.field.shape)
    reason = "In one dimension, very many different fields have the same pattern."
    yield at_least("dimensions", axes, 2, reason)
    core = on_support(pattern.problem, fit.field * core_of(fit.field))
    reason = "The pattern is not oversampled, so wrong fields fit too."
    yield at_least("measurements", core.spare + core.unknowns, core.needed, reason)


def _judge_search(driver: Driver, solution: PatternSolution, earlier: list[Check]) -> Judgement:
    """Judge the result of a search by how well its starts agree, after the `earlier` checks.

    The estimated relative error adds three parts in quadrature: the spread of the starts, the
    systematic part of the residual, and the error that all starts share.
    """
    search, whole = solution.search, Pattern(solution.problem)
    judgement = Judgement.of([*earlier, *_agreement_checks(solution)])
    if judgement.verdict == RECOVERED:
        shared = _shared_error(driver, search.pattern, solution.found.field)
        error = math.hypot(search.spread, whole.smooth_residual(solution.fit.field), shared)
        judgement = Judgement.of([*judgement.checks, *_error_checks(solution, whole, error)])
        if judgement.failed_check in (None, "error"):
            judgement = replace(judgement, estimated_error=error)
    if judgement.verdict == RECOVERED:
        real = search.starts[0].real and not search.pattern.problem.constraints.real
        assumed = ", which was taken to be real" if real else ""
        judgement = replace(
            judgement,
            reason=f"{len(search.agreeing)} independent starts reach this field{assumed}.",
        )
    return _with_evidence(_with_shape(judgement, solution), solution)


def _with_shape(judgement: Judgement, solution: PatternSolution) -> Judgement:
    """Add to a judgement whether the starts agree on the object's shape, as `shape_settled`.

    On measured data they seldom agree on the field's values, but the shape is often enough.
    """
    search, reason, settled = solution.search, judgement.reason, judgement.verdict == RECOVERED
    if judgement.failed_check in _CHECKS_OF_VALUES:
        alike, reason = search.of_one_shape, reason[0].lower() + reason[1:]
        count = sum(start.own_support for start in alike)
        share = np.mean([start in alike for start in search.good])
        agreed = count >= limits.STARTS_OF_ONE_SHAPE and share >= limits.FRACTION_OF_ONE_SHAPE
        settled = bool(agreed and _is_sharp(solution.found.field))
        if settled:
            reason = f"Independent starts show this shape, but not its values: {reason}"
        else:
            support = "" if solution.problem.constraints.support is not None else " or a --support"
            reason = f"Not even the shape is settled: {reason} More --starts{support} may help."
    return replace(judgement, reason=reason, facts=judgement.facts | {"shape_settled": settled})


def _is_sharp(field: Array) -> bool:
    """Say whether the object has a sharp edge, with most of its amplitude inside it.

    Otherwise the starts may have agreed on the focus of a curved wave, which is a bright spot in a
    wide halo and not the object.
    """
    inside = abs(field[shape_of(field)]).sum() / abs(field).sum()
    has_edge = _tail_fraction(field) >= limits.LEAST_TAIL_FRACTION
    return bool(has_edge and inside >= limits.LEAST_AMPLITUDE_INSIDE)


def _agreement_checks(solution: PatternSolution) -> Iterator[Check]:
    """Yield the checks that no other field fits as well, and that enough starts reach this one.

    Their agreement counts only if the object has a sharp edge, which is checked last.
    """
    search = solution.search
    as_good = max(AS_GOOD * search.starts[0].score, EXACT)
    apart = max((start.apart for start in search.starts if start.score < as_good), default=0)
    reason = f"A field that differs by {percent(apart)} fits as well."
    yield at_most("rival", apart, search.same_field, reason)
    reason = f"Fewer than {search.needed} of {search.tried} starts reach the same field."
    yield at_least("starts_agreeing", len(search.agreeing), search.needed, reason)
    reason = "The object has no sharp edge, so a defocused copy of it fits as well."
    yield at_least(
        "edges", _tail_fraction(solution.found.field), limits.LEAST_TAIL_FRACTION, reason
    )


def _error_checks(solution: PatternSolution, whole: Pattern, error: float) -> Iterator[Check]:
    """Yield the checks that the estimated error is small, and that no false minimum is likely."""
    reason = f"The field's estimated relative error is about {percent(error)}."
    yield at_most("error", error, limits.LARGEST_ERROR, reason)
    # Starts may share a false minimum, which fits almost as well and lies far from the truth.
    fit = solution.fit
    if is_systematic(whole, fit):
        spread = solution.search.spread
        reason = f"The misfit is systematic, not noise, and the starts differ by {percent(spread)}."
        yield at_most("spread", spread, limits.LARGEST_SPREAD_IF_SYSTEMATIC, reason)
    if fit.residual > limits.NOISY_RESIDUAL:
        reason = (
            "The object is so long and thin that other fields have nearly the same pattern, and the"
            " noise hides the difference. A tight --support or a longer exposure may help."
        )
        yield at_most(
            "elongation", _elongation(solution.found.field), limits.LARGEST_ELONGATION, reason
        )


def _elongation(field: Array) -> float:
    """Return the object's length over its width, from the second moments of its amplitude.

    A long, thin object is nearly one-dimensional, and there many fields share one pattern.
    """
    core = core_of(field)
    if core.sum() < 3:
        return 1.0
    spreads = np.linalg.eigvalsh(np.cov(np.nonzero(core), aweights=abs(field[core]), bias=True))
    return math.sqrt(spreads[-1] / max(spreads[-2], 1e-9))


def _tail_fraction(field: Array) -> float:
    """Return the fraction of the field's power spectrum that lies far out in its tails.

    A sharp edge gives heavy tails, and a soft object almost none. If the spectrum is so wide that
    its tails fall mostly off the detector, the result is 1.
    """
    powers = squared(np.fft.fftn(field, norm="ortho"))
    radii = np.zeros(field.shape, powers.dtype)
    for axis, length in enumerate(field.shape):
        others = tuple(other for other in range(field.ndim) if other != axis)
        frequencies, profile = np.fft.fftfreq(length), powers.sum(axis=others) + 1e-30
        offsets = frequencies - np.average(frequencies, weights=profile)
        variance = max(np.average(offsets**2, weights=profile), 1e-12)
        radii += np.expand_dims(offsets**2 / variance, others)
    tail = radii > limits.TAIL_RADIUS**2
    return 1.0 if tail.mean() < 0.5 else float(powers[tail].sum() / max(powers.sum(), 1e-30))


def _shared_error(driver: Driver, pattern: Pattern, field: Array) -> float:
    """Estimate the relative error that all starts share, from noise and from unmeasured pixels.

    The noise is drawn anew by a wild bootstrap, and the field's unmeasured Fourier components are
    halved. A refit then returns to the field only as far as the data constrain it, and the distance
    that remains is the estimate.
    """
    problem = on_support(pattern.problem, field)
    hidden = np.fft.ifftn(np.fft.fftn(field, norm="ortho") * ~pattern.measured, norm="ortho")
    moduli = problem.operator.moduli(field)
    problem = with_amplitudes(
        problem, moduli + misfits_with_random_signs(problem, moduli, driver.rng())
    )
    refit = driver.run(Task(LBFGS, problem, field - hidden / 2, limit=200))
    return distance(registered(refit.field, field), field)


def _with_evidence(judgement: Judgement, solution: PatternSolution) -> Judgement:
    """Add the counts of starts, held-out residual, PRTF and resolution to a judgement."""
    search = solution.search
    facts = judgement.facts | {
        "starts_tried": search.tried,
        "starts_agreeing": len(search.agreeing),
        "held_out_residual": search.starts[0].held_out,
        "resolution_pixels": None,
        "resolution_kind": "full period",
    }
    if judgement.verdict == FAILED:
        return replace(judgement, facts=facts)
    # Where too few starts agree, the PRTF should show that, so it takes the best three.
    starts = search.agreeing if search.is_confirmed else search.starts[:3]
    fields = [start.field for start in starts]
    frequencies, prtf = transfer_function(fields, search.pattern.measured)
    facts["resolution_pixels"] = resolution(frequencies, prtf)
    return replace(judgement, facts=facts, arrays={"prtf": prtf, "prtf_frequency": frequencies})


def _judge_against_search(
    driver: Driver, solution: Solution, detector: Detector, checks: list[Check]
) -> Judgement:
    """Judge a named method's field by its distance from the field that the default plan finds.

    The search gets as many rounds as a limit on its work allows. If that is none, the verdict is
    `uncertain`.
    """
    problem, fit = solution.problem, solution.fit
    rounds = math.sqrt(max(_CHECKING_WORK / fit.field.size, 3 * len(driver.rows)) / ROUND_PASSES)
    if rounds < 1:
        reason = "One start cannot confirm a field. Use --method auto, which compares several."
        return Judgement.of([*checks, at_least("restarts", 0, 1, reason)])
    found = solve_pattern(driver, problem, detector, rounds=int(rounds))
    judgement = _judge_search(
        driver, found, [*checks, *_uniqueness_checks(found.search.pattern, found.found)]
    )
    if overlap(placed := registered(fit.field, found.fit.field), found.fit.field) < SAME_SHAPE:
        judgement = replace(judgement, facts=judgement.facts | {"shape_settled": False})
        if judgement.failed_check in _CHECKS_OF_VALUES:
            reason = "Independent starts reach another shape: use --method auto."
            judgement = replace(judgement, reason=reason)
    apart = distance(placed, found.fit.field)
    if apart > limits.LARGEST_ERROR and fit.residual > max(2 * found.fit.residual, EXACT):
        reason = stopped_short(fit, found.fit.residual)
        return judgement.overruled(
            at_most("shortfall", apart, limits.LARGEST_ERROR, reason, FAILED)
        )
    if judgement.estimated_error is None:
        return judgement
    error = math.hypot(judgement.estimated_error, apart)
    if judgement.verdict == RECOVERED and error > limits.LARGEST_ERROR:
        reason = (
            f"The field fits, but differs by {percent(apart)} from the one that independent starts"
            " reach. Use --method auto."
        )
        judgement = judgement.overruled(at_most("shortfall", error, limits.LARGEST_ERROR, reason))
    return replace(judgement, estimated_error=error)
