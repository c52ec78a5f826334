"""Leaves cosmic hits out of a scan's fit: pixels that are far too bright in one frame."""

import math
from dataclasses import replace

import numpy as np

from prcli.problem.noise import Detector
from prcli.problem.outliers import OutlierTest, are_few
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE


def without_hits(driver: Driver, fit: ScanFit, detector: Detector) -> ScanFit:
    """Mark the pixels that are far brighter than the fit, such as cosmic hits, as unmeasured.

    Every pixel is tested afresh, so one that an earlier, poorer fit excluded can come back.
    """
    if detector.model == "none" or fit.stop == TOLERANCE or driver.spent:
        return fit
    problem, estimate = fit.problem, fit.estimate
    sample = Misfit.of(problem, estimate)
    known = np.isfinite(sample.measured)
    typical = math.sqrt(problem.energies.sum() / problem.count)
    test = OutlierTest(sample.measured[known], sample.fitted[known], typical, detector.photon)

    hits = problem.outliers(estimate, test)
    hits = hits if are_few(len(hits), problem.count) else hits[:0]
    if np.array_equal(hits, problem.hits.places):
        return fit
    problem = problem.without(hits)
    return replace(fit, problem=problem, residual=problem.residual(estimate))
