"""`auto` for a scan: search, fit one mode, add what the data support, and polish."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.operators.scan import AXES, Scan
from prcli.scan.plan import gauge, modes, motions, raster, terms
from prcli.scan.plan.calibration import calibrated
from prcli.scan.plan.hits import without_hits
from prcli.scan.plan.lattice import without_lattice
from prcli.scan.plan.search.trials import ProbeSearch
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.plan.stages import NEAR, ROUGH, ROUNDS, ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.misfit import LEAST_OFFSET, Misfit
from prcli.scan.problem.unknowns import EXPOSURES, POINTING, POSITIONS, PROBE, TRAVEL
from prcli.solvers.driver import Driver

_CLOSE = 2e-4  # the same, where only noise is left
_SLACK = 1.02  # a ratio of misfits that may come from a probe's tails, or from rounding
_SAMPLE = 24  # frames
_CURVED = 0.3  # the divergence from which a probe is clearly on one side of its focus


def solve_scan(driver: Driver, request: ScanRequest) -> Iterator[ScanSolution]:
    """Yield the best solution after each step, so that an interrupted run has one."""
    start = _start(driver, request)
    yield start
    for step in (_first_fit, _with_terms, _with_modes):
        yield (start := replace(start, fit=step(driver, request, start.fit)))
    if POSITIONS in request.calibration.tried and not driver.spent:
        start = _with_given_positions(driver, request.scan, start)
    fit = _with_pattern_chosen(request, _tidied(start.fit))
    yield (solution := _polished(driver, request, replace(start, fit=fit)))
    yield _settled(request, solution)


def _start(driver: Driver, request: ScanRequest) -> ScanSolution:
    problem, scan = request.problem, request.scan
    if request.field is not None and request.probe is not None:
        axes, positions = request.placement
        estimate = ScanEstimate.of_field(request.field, request.probe, positions)
        return ScanSolution(ScanFit(problem, estimate, (PROBE,)), axes, from_given_probe=True)
    probe = request.probe
    if probe is not None:
        probe = probe * float(np.sqrt(problem.mean_frame.sum()) / np.linalg.norm(probe))
    refined = POSITIONS in (*request.calibration.tried, *request.calibration.asked)
    with driver.aside("finding the probe"):
        best = ProbeSearch(driver, problem, scan, probe, refined).best()
    estimate, notes = gauge.normalised(best.estimate), []
    from_given_probe = best.guess.defocus is None
    if probe is not None and not from_given_probe:
        notes.append("The given probe fitted worse than one from the frames, so it was not used.")
    elif probe is not None:
        estimate = replace(estimate, probe=probe)
    estimate = gauge.centred(estimate) if problem.far_field else estimate
    estimate = ScanEstimate.flat(estimate.probe, scan.along(best.guess.axes))
    fit = ScanFit(problem, estimate, () if from_given_probe else (PROBE,))
    return ScanSolution(fit, best.guess.axes, tuple(notes), from_given_probe=from_given_probe)


def _first_fit(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Fit the field, the probe and the positions, roughly.

    A given probe is held until there is a picture, or it would take up some of the sample's detail.
    Whole pixels cost half, and serve until there is a picture for the positions to follow.
    """
    passes = 3 if fit.is_large else 6
    if PROBE not in fit.free:
        fit = fit.descended(driver, passes).freeing(PROBE)
    elif request.field is None:
        rough = fit.at(fit.estimate.on_whole_pixels()).descended(driver, math.ceil(passes / 2))
        fit = rough.at(replace(rough.estimate, positions=fit.estimate.positions))
    fit = without_hits(driver, fit, request.detector)
    wanted = {*request.calibration.tried, *request.calibration.asked}
    fit = fit.freeing(*wanted & {POSITIONS}, *{EXPOSURES} & {*request.calibration.asked})
    for _ in range(ROUNDS):
        before, fit = fit.residual, _tidied(fit)
        fit = fit.at(without_lattice(fit.estimate)).descended(driver, passes)
        if fit.residual > 0.8 * before:
            break
    fit = fit.converged(driver, ROUGH)
    for _ in range(ROUNDS):  # a better fit shows fainter hits, and clears innocent pixels
        before_hits, fit = fit, without_hits(driver, fit, request.detector)
        if fit.residual > 0.97 * before_hits.residual:
            break
        fit = fit.descended(driver, passes).converged(driver, ROUGH)
    return fit


def _with_terms(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """A probe that moved has lit pixels which were taken for hits, so those are judged again."""
    fit = calibrated(driver, request, fit)
    has_moved = {POINTING, TRAVEL} & {*fit.free}
    return without_hits(driver, fit, request.detector) if has_moved else fit


def _with_modes(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    if request.modes is None:
        return terms.with_supported_modes(driver, fit, request.detector.photon)
    if request.modes <= len(fit.estimate.probe):
        return fit.at(modes.strongest(fit.estimate, request.modes))
    return fit.at(modes.with_modes(fit.estimate, request.modes)).descended(driver, 8)


def _with_given_positions(driver: Driver, scan: Scan, solution: ScanSolution) -> ScanSolution:
    """Go back to the given positions if they fit, unless the turn is still to be refined.

    The search finds a turn only to within its step, so the fitted positions correct it.
    """
    axes, fit = solution.axes, solution.fit
    if axes.degrees and scan.rotation is None:
        return replace(solution, axes=scan.axes_towards(fit.estimate.positions))
    return replace(solution, fit=motions.with_given_positions(driver, fit, scan.along(axes)))


def _polished(driver: Driver, request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """End at the optimum: closely, and by the likelihood, if only noise is left.

    Otherwise the model's own errors outweigh what more passes gain, and the amplitudes' misfit
    bears them better than Poisson's likelihood does.
    """
    fit = solution.fit
    noise = Misfit.of(fit.problem, fit.estimate).noise(request.detector)
    if not (noise and noise.explains) or len(fit.estimate.probe) > 1:
        fit = fit.converged(driver, NEAR * len(fit.estimate.probe))
        if request.modes is None and (fewer := terms.without_empty_modes(fit)) is not fit:
            fit = fewer.converged(driver, NEAR * len(fewer.estimate.probe))
        noise = Misfit.of(fit.problem, fit.estimate).noise(request.detector)
    if noise is None:
        return replace(solution, fit=fit)
    if noise.gain:
        offset = max(noise.read / noise.gain, LEAST_OFFSET * noise.gain)
    else:  # so large an offset weighs all pixels alike, as Gaussian noise does
        offset = 10 * float(fit.problem.mean_frame.max())
    fit = replace(fit, problem=fit.problem.with_likelihood(offset))
    fit = fit.converged(driver, (NEAR if fit.is_large else _CLOSE) * len(fit.estimate.probe))
    return replace(solution, fit=fit, noise=noise)


def _tidied(fit: ScanFit) -> ScanFit:
    """Centre the probe, and hand it the field's ramp."""
    if fit.problem.far_field:
        fit = _changed_if_unseen(fit, gauge.centred(fit.estimate))
    fit = _changed_if_unseen(fit, gauge.levelled(fit.estimate))
    return fit.at(gauge.smooth_in_time(fit.estimate, fit.problem.frames))


def _with_pattern_chosen(request: ScanRequest, fit: ScanFit) -> ScanFit:
    return fit.at(raster.choose_pattern(fit.estimate, request.probe).estimate)


def _changed_if_unseen(fit: ScanFit, changed: ScanEstimate) -> ScanFit:
    """Make a change that the frames should not show, unless a sample of them does."""
    if changed is fit.estimate:
        return fit
    some = np.arange(0, len(fit.problem.frames), len(fit.problem.frames) // _SAMPLE + 1)
    before, after = (each.of_frames(some).misfits.sum() for each in (fit, fit.at(changed)))
    return fit.at(changed) if after <= _SLACK * before else fit


def _settled(request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """Choose between the twins: by the focus if that is known, else by the axes as given."""
    fit, axes, notes = _tidied(solution.fit), solution.axes, solution.notes
    choice = raster.choose_pattern(fit.estimate, request.probe)
    fit = _changed_if_unseen(fit, choice.estimate)
    notes += (choice.note,) if choice.note else ()
    estimate, by_focus = gauge.normalised(modes.orthogonal(fit.estimate)), False
    if fit.problem.far_field:
        divergence, side = gauge.divergence(estimate), request.scan.focus_distance
        if side and abs(divergence) < _CURVED:
            notes += ("The probe is so near its focus that --focus-distance decides nothing.",)
        if side and abs(divergence) >= _CURVED:
            turn, by_focus = divergence * side < 0, True
        elif solution.from_given_probe:
            turn = False
        else:
            plain = axes.unturned
            turn = plain == AXES[0].negated or (plain != AXES[0] and divergence < -_CURVED)
        if turn:
            estimate, axes = gauge.twin(estimate), axes.negated
    return replace(solution, fit=fit.at(estimate), axes=axes, notes=notes, twin_settled=by_focus)
