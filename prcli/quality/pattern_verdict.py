"""Whether the field from one pattern is right. See docs/single-patterns.md.

A close fit shows little here: with a support that is a little loose, fields that differ by a
fifth fit to the noise. The evidence is that starts with different supports reach one field.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.fourier import registered
from prcli.plans.pattern.auto import PatternSolution, is_systematic, solve_pattern
from prcli.plans.pattern.search import ROUND_PASSES, SAME_SHAPE
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector, Noise
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.resampling import misfits_with_random_signs, with_amplitudes
from prcli.problem.shapes import core_of, overlap, shape_of
from prcli.quality import pattern_thresholds as pattern_limits
from prcli.quality.checks import Check, Judgement, at_least, at_most, finite, stopped_short
from prcli.quality.transfer import resolution, transfer_function
from prcli.result import FAILED, RECOVERED
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

_CHECKING_WORK = 3e9  # pixels times passes that even a short run's check may take
_OF_VALUES = ("rival", "starts_agreeing", "error", "spread")  # checks that say nothing of the shape


def judge_pattern(
    driver: Driver, given: Problem, solution: Solution, detector: Detector
) -> Judgement:
    fit, pattern = solution.fit, Pattern(solution.problem)
    if not finite(fit).passed:
        return Judgement.of([finite(fit)])
    problem = _on_support(solution.problem, fit.field)
    noise = detector.noise(problem, problem.operator.moduli(fit.field))
    with driver.aside("checking"):
        checks = [finite(fit), *_fits(pattern, fit, noise), *_unique(pattern, fit)]
        if isinstance(solution, PatternSolution):
            judgement = _of_search(driver, solution, checks)
        elif (judgement := Judgement.of(checks)).verdict == RECOVERED:
            judgement = _against_a_search(driver, solution, detector, checks)
    if judgement.verdict != RECOVERED and not _oversampled(pattern, fit):
        judgement = replace(judgement, warnings=(_undersampled(pattern),), estimated_error=None)
    facts = judgement.facts | {"unknowns": problem.unknowns, "centre_offset": list(pattern.centre)}
    return replace(judgement, noise=None if fit.residual < EXACT else noise, facts=facts)


def _on_support(problem: Problem, field: Array) -> Problem:
    constraints = replace(problem.constraints, real=not field.imag.any(), support=field != 0)
    return replace(problem, constraints=constraints)


def _oversampled(pattern: Pattern, fit: Fit) -> bool:
    if pattern.problem.constraints.support is not None:
        return pattern.problem.spare > 0
    return pattern.looks_oversampled and core_of(fit.field).mean() < pattern_limits.CROWDED


def _undersampled(pattern: Pattern) -> str:
    if pattern.problem.constraints.support is not None:
        return (
            "The pattern is not oversampled: the support covers half of the measured pixels or"
            " more. Tighten it, bin less, or move the detector back."
        )
    stack = " If these are coded or defocused frames, give --masks or --distances."
    return (
        "The pattern is not oversampled, or is mostly noise. If a speckle spans under two pixels,"
        " move the detector back, or bin less; if it spans many faint ones, use --bin."
    ) + (stack if pattern.amplitudes.ndim > 1 else "")


def _fits(pattern: Pattern, fit: Fit, noise: Noise) -> Iterator[Check]:
    if not noise.explains:
        # Without oversampling, a misfit is as rough as noise is.
        residual = pattern.smooth_residual(fit.field) if pattern.looks_oversampled else fit.residual
        reason = "The residual is too large to be taken for noise."
        if pattern.problem.constraints.real:
            reason += " Unless the field has no phase at all, leave out --real and --nonnegative."
        yield at_most("misfit", residual, pattern_limits.PATTERN_RESIDUAL, reason, FAILED)


def _unique(pattern: Pattern, fit: Fit) -> Iterator[Check]:
    axes = sum(length > 1 for length in fit.field.shape)
    yield at_least("dimensions", axes, 2, "In one dimension, very many fields share one pattern.")
    core = _on_support(pattern.problem, fit.field * core_of(fit.field))
    reason = "The pattern is not oversampled, so wrong fields fit too."
    yield at_least("measurements", core.spare + core.unknowns, core.needed, reason)


def _of_search(driver: Driver, solution: PatternSolution, earlier: list[Check]) -> Judgement:
    search, whole = solution.search, Pattern(solution.problem)
    judgement = Judgement.of([*earlier, *_starts_agree(solution)])
    if judgement.verdict == RECOVERED:
        slack = _slack(driver, search.pattern, solution.found.field)
        error = math.hypot(search.spread, whole.smooth_residual(solution.fit.field), slack)
        judgement = Judgement.of([*judgement.checks, *_close_enough(solution, whole, error)])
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
    """Measured data seldom settle the values, so say whether they settle the object's shape."""
    search, reason, settled = solution.search, judgement.reason, judgement.verdict == RECOVERED
    if judgement.failed_check in _OF_VALUES:
        alike, reason = search.of_one_shape, reason[0].lower() + reason[1:]
        count = sum(start.own_support for start in alike)
        share = np.mean([start in alike for start in search.good])
        agreed = count >= pattern_limits.SAME_SHAPES and share >= pattern_limits.SHAPE_SHARE
        settled = bool(agreed and _is_sharp(solution.found.field))
        if settled:
            reason = f"Independent starts show this shape, but not its values: {reason}"
        else:
            support = "" if solution.problem.constraints.support is not None else " or a --support"
            reason = f"Not even the shape is settled: {reason} More --starts{support} may help."
    return replace(judgement, reason=reason, facts=judgement.facts | {"shape_settled": settled})


def _is_sharp(field: Array) -> bool:
    """Starts may agree on the focus of a curved wave, which is a bright spot in a wide halo."""
    inside = abs(field[shape_of(field)]).sum() / abs(field).sum()
    return bool(inside >= pattern_limits.INSIDE_SHAPE and _tail(field) >= pattern_limits.LEAST_TAIL)


def _starts_agree(solution: PatternSolution) -> Iterator[Check]:
    search = solution.search
    as_good = max(pattern_limits.AS_GOOD_SCORE * search.starts[0].score, EXACT)
    apart = max((start.apart for start in search.starts if start.score < as_good), default=0)
    yield at_most(
        "rival", apart, search.same_field, f"A field that differs by {apart:.2g} fits as well."
    )
    reason = f"Fewer than {search.needed} of {search.tried} starts reach one field."
    yield at_least("starts_agreeing", len(search.agreeing), search.needed, reason)
    reason = "The object has no sharp edge, so a defocused copy of it fits as well."
    yield at_least("edges", _tail(solution.found.field), pattern_limits.LEAST_TAIL, reason)


def _close_enough(solution: PatternSolution, whole: Pattern, error: float) -> Iterator[Check]:
    reason = f"Starts agree only to an error of about {error:.2g}."
    yield at_most("error", error, pattern_limits.PATTERN_ERROR, reason)
    # Starts may share a false minimum, which fits almost as well and lies far from the truth.
    fit = solution.fit
    if is_systematic(whole, fit):
        reason = "The misfit is not noise, and the starts agree only roughly."
        yield at_most("spread", solution.search.spread, pattern_limits.CLOSE_AGREEMENT, reason)
    if fit.residual > pattern_limits.ROUGH_FOR_A_ROD:
        reason = "So thin an object has near twins, which the noise hides."
        yield at_most("elongation", _elongation(solution.found.field), pattern_limits.ROD, reason)


def _elongation(field: Array) -> float:
    """Return length over width. A long object is nearly 1-D, where many fields share a pattern."""
    core = core_of(field)
    if core.sum() < 3:
        return 1.0
    spreads = np.linalg.eigvalsh(np.cov(np.nonzero(core), aweights=abs(field[core]), bias=True))
    return math.sqrt(spreads[-1] / max(spreads[-2], 1e-9))


def _tail(field: Array) -> float:
    """Return the pattern's share in the tails that an edge gives; 1 if it fills the detector."""
    powers = squared(np.fft.fftn(field, norm="ortho"))
    radii = np.zeros(field.shape, powers.dtype)
    for axis, length in enumerate(field.shape):
        others = tuple(other for other in range(field.ndim) if other != axis)
        frequencies, profile = np.fft.fftfreq(length), powers.sum(axis=others) + 1e-30
        offsets = frequencies - np.average(frequencies, weights=profile)
        variance = max(np.average(offsets**2, weights=profile), 1e-12)
        radii += np.expand_dims(offsets**2 / variance, others)
    tail = radii > pattern_limits.TAIL**2
    return 1.0 if tail.mean() < 0.5 else float(powers[tail].sum() / max(powers.sum(), 1e-30))


def _slack(driver: Driver, pattern: Pattern, field: Array) -> float:
    """Measure what all starts share: the noise, and whatever the gaps hide.

    Half of what falls on unmeasured pixels is taken from the field, and the misfits get random
    signs. A refit then comes back only as far as the data compel it.
    """
    problem = _on_support(pattern.problem, field)
    hidden = np.fft.ifftn(np.fft.fftn(field, norm="ortho") * ~pattern.measured, norm="ortho")
    moduli = problem.operator.moduli(field)
    problem = with_amplitudes(
        problem, moduli + misfits_with_random_signs(problem, moduli, driver.rng())
    )
    refit = driver.run(Task(LBFGS, problem, field - hidden / 2, limit=200, progress=0.001))
    return distance(registered(refit.field, field), field)


def _with_evidence(judgement: Judgement, solution: PatternSolution) -> Judgement:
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
    # Where too few starts agree, the function should show that, and so takes in the next best.
    starts = search.agreeing if search.is_confirmed else search.starts[:3]
    fields = [start.field for start in starts]
    frequencies, prtf = transfer_function(fields, search.pattern.measured)
    facts["resolution_pixels"] = resolution(frequencies, prtf)
    return replace(judgement, facts=facts, arrays={"prtf": prtf, "prtf_frequency": frequencies})


def _against_a_search(
    driver: Driver, solution: Solution, detector: Detector, checks: list[Check]
) -> Judgement:
    """A named method's field is as good as its distance from what independent starts find."""
    problem, fit = solution.problem, solution.fit
    rounds = math.sqrt(max(_CHECKING_WORK / fit.field.size, 3 * len(driver.rows)) / ROUND_PASSES)
    if rounds < 1:
        reason = "One run shows too little; --method auto compares several."
        return Judgement.of([*checks, at_least("restarts", 0, 1, reason)])
    found = solve_pattern(driver, problem, detector, rounds=int(rounds))
    judgement = _of_search(driver, found, [*checks, *_unique(found.search.pattern, found.found)])
    if overlap(placed := registered(fit.field, found.fit.field), found.fit.field) < SAME_SHAPE:
        judgement = replace(judgement, facts=judgement.facts | {"shape_settled": False})
        if judgement.failed_check in _OF_VALUES:
            reason = "Independent starts reach another shape: use --method auto."
            judgement = replace(judgement, reason=reason)
    apart = distance(placed, found.fit.field)
    if apart > pattern_limits.PATTERN_ERROR and fit.residual > max(2 * found.fit.residual, EXACT):
        reason = stopped_short(fit, found.fit.residual)
        return judgement.overruled(
            at_most("shortfall", apart, pattern_limits.PATTERN_ERROR, reason, FAILED)
        )
    if judgement.estimated_error is None:
        return judgement
    error = math.hypot(judgement.estimated_error, apart)
    if judgement.verdict == RECOVERED and error > pattern_limits.PATTERN_ERROR:
        reason = f"It fits, but lies {apart:.2g} from the field that independent starts reach."
        judgement = judgement.overruled(
            at_most("shortfall", error, pattern_limits.PATTERN_ERROR, reason)
        )
    return replace(judgement, estimated_error=error)
