"""Named methods on a scan. They take the probe, the axes and the positions as known."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.errors import InputError
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import Estimate
from prcli.scan.problem.unknowns import BACKGROUND, STRETCH
from prcli.scan.solvers.altmin import ScanAltMin
from prcli.scan.solvers.lbfgs import ScanLBFGS
from prcli.solvers.driver import Driver
from prcli.solvers.registry import parse_chain
from prcli.solvers.task import TOLERANCE

_SOLVERS = {solver.name: solver for solver in (ScanAltMin, ScanLBFGS)}


def solve_scan_by_chain(driver: Driver, request: ScanRequest, text: str) -> Iterator[ScanSolution]:
    chain, asked = parse_chain(text), request.calibration.asked
    if others := [method.name for method, _ in chain if method.name not in _SOLVERS]:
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
    fit = ScanFit(request.problem, _start(request))
    yield ScanSolution(fit)
    for method, passes in chain:
        solver = _SOLVERS[method.name]
        fit = replace(fit, free=(*asked, STRETCH) if solver is ScanLBFGS else ())
        fit = fit.run(driver, solver, passes or driver.budget or solver.passes)
        yield ScanSolution(fit)
        if fit.stop == TOLERANCE:
            return


def _start(request: ScanRequest) -> Estimate:
    assert request.probe is not None
    start = Estimate.flat(request.probe, request.scan.positions)
    level = math.sqrt(request.problem.mean_frame.sum() / start.intensity.sum())
    start = replace(start, field=start.field * level)
    if request.field is not None:
        start = Estimate(
            request.field, request.probe, request.scan.positions, np.ones(request.scan.frames)
        )
    # At zero the background's root would have no gradient.
    return replace(start, background=1e-4) if BACKGROUND in request.calibration.asked else start
