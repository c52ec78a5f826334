"""Runs the methods that --method names on a scan. They take the probe and the axes as known."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.errors import InputError
from prcli.scan.plan import gauge
from prcli.scan.plan.motions import first_travel
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.unknowns import BACKGROUND, POINTING, STRETCH, TRAVEL
from prcli.scan.solvers.altmin import ScanAltMin
from prcli.scan.solvers.given import ScanUnsolved, scan_solver_of
from prcli.scan.solvers.lbfgs import ScanLBFGS
from prcli.solvers.driver import Driver
from prcli.solvers.registry import OwnMethod, parse_chain
from prcli.solvers.task import TOLERANCE

_SOLVERS = {solver.name: solver for solver in (ScanAltMin, ScanLBFGS, ScanUnsolved)}
_FIRST_BACKGROUND = 1e-4  # solvers fit the background's square root, which has no gradient at zero


def solve_scan_by_chain(
    driver: Driver, request: ScanRequest, text: str | OwnMethod
) -> Iterator[ScanSolution]:
    """Run the named methods one after another, and yield the start and each method's solution."""
    chain, asked = parse_chain(text), request.calibration.asked
    solvers = {text.name: scan_solver_of(text)} if isinstance(text, OwnMethod) else _SOLVERS
    if others := [method.name for method, _ in chain if method.name not in solvers]:
        raise InputError(
            f"{others[0]} does not take scans. Leave out --method, or use altmin or lbfgs with a"
            " known --probe."
        )
    if request.probe is None:
        raise InputError(
            f"--method {text} takes the probe as known. Give --probe, or leave out --method to"
            " have it found."
        )
    if (
        request.calibration.tried
        or request.modes
        or (asked and chain[-1][0].name != ScanLBFGS.name)
    ):
        raise InputError(
            "On a scan, a named method fits no modes, and only lbfgs fits the terms that"
            " --calibrate names. Leave out --method to have them chosen."
        )
    fit = ScanFit(request.problem, _start(request, own=isinstance(text, OwnMethod)))
    if solvers[chain[0][0].name] is ScanUnsolved:
        fit = _with_probe_rescaled(fit)
    yield ScanSolution(fit, request.placement.axes)
    for method, passes in chain:
        solver = solvers[method.name]
        fit = replace(fit, free=(*asked, STRETCH) if solver is ScanLBFGS else ())
        fit = fit.run(driver, solver, passes or driver.budget or solver.passes)
        fit = fit.at(gauge.smooth_in_time(fit.estimate, fit.problem.frames))
        yield ScanSolution(fit, request.placement.axes)
        if fit.stop == TOLERANCE:
            return


def _with_probe_rescaled(fit: ScanFit) -> ScanFit:
    """Scale the probe by the factor that fits the frames best, by least squares.

    A field and a probe from another program may have any normalisation.
    """
    slope, energy = float(fit.exposure_slopes.sum()), float(fit.problem.energies.sum())
    power = energy + 2 * slope - float(fit.misfits.sum())
    factor = 1 - slope / power if power > 0 else 1
    return fit.at(replace(fit.estimate, probe=fit.estimate.probe * factor))


def _start(request: ScanRequest, own: bool) -> ScanEstimate:
    """Build a named method's first estimate, from the given probe and a given or uniform field.

    A user's `own` method needs the field on the operator's pixels, with no margin.
    """
    assert request.probe is not None
    positions = request.placement.positions
    start = ScanEstimate.flat(request.probe, positions)
    level = math.sqrt(request.problem.mean_frame.sum() / start.intensity.sum())
    start = replace(start, field=start.field * level)
    field, scan = request.field, request.scan
    if own:
        field = np.full(scan.field_shape, level, start.field.dtype) if field is None else field
        start = ScanEstimate(field, request.probe, positions, np.ones(scan.frames))
    elif field is not None:
        start = ScanEstimate.of_field(field, request.probe, positions)
    asked = request.calibration.asked
    return replace(
        start,
        background=_FIRST_BACKGROUND if BACKGROUND in asked else 0.0,
        pointing=np.zeros_like(start.positions) if POINTING in asked else None,
        travel=first_travel(start) if TRAVEL in asked else None,
    )
