"""The default plan for a scan: find the probe, fit it, add what the data support, and polish."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.operators.scan import AXES, Scan
from prcli.plans.convergence import FINAL, FINE
from prcli.scan.plan import gauge, modes, motions, raster, terms
from prcli.scan.plan.calibration import calibrated
from prcli.scan.plan.hits import without_hits
from prcli.scan.plan.lattice import without_lattice
from prcli.scan.plan.search.trials import ProbeSearch
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.plan.stages import ROUNDS, SCAN_ROUGH, ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.misfit import LEAST_OFFSET, Misfit
from prcli.scan.problem.unknowns import EXPOSURES, POINTING, POSITIONS, PROBE, TRAVEL
from prcli.solvers.driver import Driver

_SLACK = 1.02  # a change of gauge may raise the misfit by this factor, through the probe's tails
_SAMPLE = 24  # the frames on which a change of gauge is tried
_CURVED = 0.3  # the divergence from which a probe is clearly on one side of its focus


def solve_scan(driver: Driver, request: ScanRequest) -> Iterator[ScanSolution]:
    """Reconstruct a scan, and yield the solution after each step, in case of an interruption."""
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
    """Return the first estimate: the given field and probe, or a flat field and a found probe.

    The search for the probe also decides how the stage's axes map onto the field's.
    """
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
    """Fit the field, one mode of the probe and the positions roughly, leaving out cosmic hits.

    A given probe is held fixed until the field shows the sample, or it would take up some of the
    sample's detail. Otherwise the first passes round the positions to whole pixels, which halves
    their cost.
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
        # On a raster, descent would make any periodic pattern in the field grow.
        fit = fit.at(without_lattice(fit.estimate)).descended(driver, passes)
        if fit.residual > 0.8 * before:
            break
    if not fit.is_large:  # on a large scan, descent alone comes as close
        fit = fit.converged(driver, SCAN_ROUGH)
    for _ in range(ROUNDS):  # a better fit shows fainter hits, and restores pixels wrongly left out
        before_hits, fit = fit, without_hits(driver, fit, request.detector)
        if not terms.improves(fit, before_hits, 0):
            break
        fit = fit.descended(driver, passes).converged(driver, SCAN_ROUGH)
    return fit


def _with_terms(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Add the calibration terms that the data support, and then look for cosmic hits again.

    A probe that tilts or travels lights pixels that a fit without those terms took for hits.
    """
    fit = calibrated(driver, request, fit)
    has_moved = {POINTING, TRAVEL} & {*fit.free}
    return without_hits(driver, fit, request.detector) if has_moved else fit


def _with_modes(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Give the probe as many incoherent modes as were asked for, or as the data support."""
    if request.modes is None:
        return terms.with_supported_modes(driver, fit, request.detector.photon)
    if request.modes <= len(fit.estimate.probe):
        return fit.at(modes.strongest(fit.estimate, request.modes))
    return fit.at(modes.with_modes(fit.estimate, request.modes)).descended(driver, 8)


def _with_given_positions(driver: Driver, scan: Scan, solution: ScanSolution) -> ScanSolution:
    """Return to the given positions, unless the fitted ones are clearly better.

    If the search found that the scan is rotated, it knows the angle only roughly. The fitted
    positions are then kept, and the angle is refined from them.
    """
    axes, fit = solution.axes, solution.fit
    if axes.degrees and scan.rotation is None:
        return replace(solution, axes=scan.axes_towards(fit.estimate.positions))
    return replace(solution, fit=motions.with_given_positions(driver, fit, scan.along(axes)))


def _polished(driver: Driver, request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """Converge the fit, by maximum likelihood if the misfit is no more than noise.

    Otherwise the model's own errors dominate. Least squares on the amplitudes tolerates those
    better than Poisson's likelihood does, and it need not converge as closely.
    """
    fit = solution.fit
    noise = Misfit.of(fit.problem, fit.estimate).noise(request.detector)
    if not (noise and noise.explains) or len(fit.estimate.probe) > 1:
        fit = fit.converged(driver, FINE * len(fit.estimate.probe))
        if request.modes is None and (fewer := terms.without_empty_modes(fit)) is not fit:
            fit = fewer.converged(driver, FINE * len(fewer.estimate.probe))
        noise = Misfit.of(fit.problem, fit.estimate).noise(request.detector)
    if noise is None:
        return replace(solution, fit=fit)
    if noise.gain:
        offset = max(noise.read / noise.gain, LEAST_OFFSET * noise.gain)
    else:  # so large an offset weighs all pixels alike, as Gaussian noise does
        offset = 10 * float(fit.problem.mean_frame.max())
    fit = replace(fit, problem=fit.problem.with_likelihood(offset))
    fit = fit.converged(driver, FINAL * len(fit.estimate.probe))
    return replace(solution, fit=fit, noise=noise)


def _tidied(fit: ScanFit) -> ScanFit:
    """Fix the gauge: centre the probe, and move the field's linear phase ramp into the probe."""
    if fit.problem.far_field:
        fit = _changed_if_unseen(fit, gauge.centred(fit.estimate))
    fit = _changed_if_unseen(fit, gauge.levelled(fit.estimate))
    return fit.at(gauge.smooth_in_time(fit.estimate, fit.problem.frames))


def _with_pattern_chosen(request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Resolve the raster grid pathology: a periodic factor that field and probe can trade."""
    return fit.at(raster.choose_pattern(fit.estimate, request.probe).estimate)


def _changed_if_unseen(fit: ScanFit, changed: ScanEstimate) -> ScanFit:
    """Apply a change of gauge, unless it makes a sample of the frames fit worse.

    In theory such a change leaves the frames as they are, but a probe whose tails reach the edge of
    its window can break that.
    """
    if changed is fit.estimate:
        return fit
    some = np.arange(0, len(fit.problem.frames), len(fit.problem.frames) // _SAMPLE + 1)
    before, after = (each.of_frames(some).misfits.sum() for each in (fit, fit.at(changed)))
    return fit.at(changed) if after <= _SLACK * before else fit


def _settled(request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """Put the final solution into a standard gauge, and choose between it and its twin.

    The twin is the field and the probe, conjugated and rotated by 180 degrees, which fits far-field
    frames equally well. --focus-distance decides between them if it is given. Otherwise the one is
    taken whose axes are as the user gave them.
    """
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
