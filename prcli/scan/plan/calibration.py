"""Adds the calibration terms to a scan's fit, one after another."""

from prcli.scan.plan import motions, terms
from prcli.scan.plan.solution import ScanRequest
from prcli.scan.plan.stages import SCAN_ROUGH, ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.unknowns import BACKGROUND, EXPOSURES, POINTING, POSITIONS, STRETCH, TRAVEL
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE


def calibrated(driver: Driver, request: ScanRequest, fit: ScanFit) -> ScanFit:
    """Fit the terms that are asked for, and those that are tried if the data support them."""
    tried, asked = request.calibration.tried, request.calibration.asked
    if fit.stop == TOLERANCE or driver.spent:
        return fit

    def is_noise(fit: ScanFit) -> bool:
        """Say whether a fit leaves nothing but noise for a term to explain."""
        return Misfit.of(fit.problem, fit.estimate).is_nearly_noise(request.detector.photon)

    # Freed any sooner, the scan's scale would make up for the first probe's wrong defocus.
    more = [STRETCH] if POSITIONS in fit.free else []
    if EXPOSURES in tried and terms.shows_exposures(fit):
        more.append(EXPOSURES)
    if more == [STRETCH] and fit.is_large and is_noise(fit):
        # To stretch a large field takes many passes, which nothing in the misfit would drive.
        fit = fit.freeing(STRETCH)
    elif more:
        fit = fit.freeing(*more).converged(driver, SCAN_ROUGH)
    if BACKGROUND in (*tried, *asked):
        fit = terms.with_background(driver, fit, BACKGROUND in asked)
    if POINTING in (*tried, *asked):
        fit = motions.with_pointing(driver, fit, POINTING in asked)
    if TRAVEL in asked or (TRAVEL in tried and not is_noise(fit)):
        fit = motions.with_travel(driver, fit, TRAVEL in asked)
    return fit
