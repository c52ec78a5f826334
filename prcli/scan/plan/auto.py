"""`auto` for a scan: search, fit one mode, add what the data support, and polish."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.operators.scan import AXES, Scan
from prcli.scan.plan import gauge, modes, terms
from prcli.scan.plan.hits import without_hits
from prcli.scan.plan.lattice import lattice_waves, without_lattice
from prcli.scan.plan.search import Search
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.plan.stages import ROUGH, ScanFit
from prcli.scan.problem.estimate import Estimate
from prcli.scan.problem.misfit import LEAST_OFFSET, Misfit
from prcli.scan.problem.unknowns import BACKGROUND, EXPOSURES, POSITIONS, PROBE, STRETCH
from prcli.solvers.driver import Driver
from prcli.solvers.task import LIMIT, TOLERANCE

_ROUNDS, _ROUND = 6, 40  # L-BFGS renews its scales and its windows after a round of passes
_NEAR = 1e-3  # the progress at which a fit ends, for each mode, since each makes a pass dearer
_CLOSE = 2e-4  # the same, where only noise is left
_HOPELESS = 0.15  # the share of what sets the frames apart that a whole round may leave unexplained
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
    yield (solution := _polished(driver, request, replace(start, fit=_tidied(start.fit))))
    yield _settled(request, solution)


def _start(driver: Driver, request: ScanRequest) -> ScanSolution:
    problem, scan = request.problem, request.scan
    if request.field is not None and request.probe is not None:
        axes, positions = request.placement
        estimate = Estimate.of_field(request.field, request.probe, positions)
        return ScanSolution(ScanFit(problem, estimate, (PROBE,)), axes, from_given_probe=True)
    probe = request.probe
    if probe is not None:
        probe = probe * float(np.sqrt(problem.mean_frame.sum()) / np.linalg.norm(probe))
    refined = POSITIONS in (*request.calibration.tried, *request.calibration.asked)
    with driver.aside("finding the probe"):
        best = Search(driver, problem, scan, probe, refined).best()
    estimate, notes = gauge.normalised(best.estimate), []
    from_given_probe = best.guess.defocus is None
    if probe is not None and not from_given_probe:
        notes.append("The given probe fitted worse than one from the frames, so it was not used.")
    elif probe is not None and len(probe) > 1:
        estimate = replace(estimate, probe=probe)
    estimate = gauge.centred(estimate) if problem.far_field else estimate
    estimate = Estimate.flat(estimate.probe, scan.along(best.guess.axes))
    fit = ScanFit(problem, estimate, (PROBE,))
    return ScanSolution(fit, best.guess.axes, tuple(notes), from_given_probe=from_given_probe)


def _first_fit(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Whole pixels cost half, and serve until there is a picture for the positions to follow."""
    if request.field is None:
        rough = fit.at(fit.estimate.on_whole_pixels()).descended(driver, 3)
        fit = rough.at(replace(rough.estimate, positions=fit.estimate.positions))
    fit = without_hits(driver, fit, request.detector)
    wanted = {*request.calibration.tried, *request.calibration.asked}
    fit = fit.freeing(*wanted & {POSITIONS}, *{EXPOSURES} & {*request.calibration.asked})
    for _ in range(_ROUNDS):
        before, fit = fit.residual, _tidied(fit).descended(driver, 6)
        if fit.residual > 0.8 * before:
            break
    fit = _converged(driver, fit, ROUGH)
    for _ in range(_ROUNDS):  # a better fit shows fainter hits, and clears innocent pixels
        before_hits, fit = fit, without_hits(driver, fit, request.detector)
        if fit.residual > 0.97 * before_hits.residual:
            break
        fit = _converged(driver, fit.descended(driver, 6), ROUGH)
    return fit


def _with_terms(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    tried, asked = request.calibration.tried, request.calibration.asked
    if fit.stop == TOLERANCE or driver.spent:
        return fit
    # Any sooner, a stretch would stand in for the first probe's wrong defocus, and be slow to go.
    more = [STRETCH] if POSITIONS in fit.free else []
    if EXPOSURES in tried and terms.shows_exposures(fit):
        more.append(EXPOSURES)
    if more:
        fit = _converged(driver, fit.freeing(*more), ROUGH)
    if BACKGROUND in (*tried, *asked):
        fit = terms.with_background(driver, fit, BACKGROUND in asked)
    return fit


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
    return replace(solution, fit=terms.with_given_positions(driver, fit, scan.along(axes)))


def _polished(driver: Driver, request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """End at the optimum: closely, and by the likelihood, if only noise is left.

    Otherwise the model's own errors outweigh what more passes gain, and the amplitudes' misfit
    bears them better than Poisson's likelihood does.
    """
    fit = _converged(driver, solution.fit, _NEAR * len(solution.fit.estimate.probe))
    if request.modes is None and (fewer := terms.without_empty_modes(fit)) is not fit:
        fit = _converged(driver, fewer, _NEAR * len(fewer.estimate.probe))
    noise = Misfit.of(fit.problem, fit.estimate).noise(request.detector)
    if noise is None:
        return replace(solution, fit=fit)
    if noise.gain:
        offset = max(noise.read / noise.gain, LEAST_OFFSET * noise.gain)
    else:  # so large an offset weighs all pixels alike, as Gaussian noise does
        offset = 10 * float(fit.problem.mean_frame.max())
    fit = replace(fit, problem=fit.problem.with_likelihood(offset))
    fit = _converged(driver, fit, _CLOSE * len(fit.estimate.probe))
    return replace(solution, fit=fit, noise=noise)


def _converged(driver: Driver, fit: ScanFit, progress: float) -> ScanFit:
    for _ in range(_ROUNDS):
        fit = fit.polished(driver, _ROUND, progress)
        if fit.stop != LIMIT or Misfit.of(fit.problem, fit.estimate).unexplained > _HOPELESS:
            break
    return fit


def _tidied(fit: ScanFit, slack: float = 0.01) -> ScanFit:
    """Make each change that the frames should not show, unless a sample of them does."""
    some = np.arange(0, len(fit.problem.frames), len(fit.problem.frames) // _SAMPLE + 1)
    allowed = (1 + 2 * slack) * fit.of_frames(some).misfits.sum()
    for change in [gauge.centred] * fit.problem.far_field + [gauge.levelled, without_lattice]:
        changed = change(fit.estimate)
        if changed is not fit.estimate and fit.at(changed).of_frames(some).misfits.sum() <= allowed:
            fit = fit.at(changed)
    return fit


def _settled(request: ScanRequest, solution: ScanSolution) -> ScanSolution:
    """Choose between the twins: by the focus if that is known, else by the axes as given."""
    fit, axes, notes = _tidied(solution.fit, 1e-3), solution.axes, solution.notes
    if len(lattice_waves(fit.estimate.positions)):
        notes += (
            "The positions lie on a lattice, so no fit can tell whether a pattern with its period"
            " is the field's or the probe's. The smoothest field was taken.",
        )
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
