"""Decides whether the data support exposures, a background or more modes in a scan's model."""

from dataclasses import replace

import numpy as np

from prcli.arrays import participation
from prcli.scan.plan import modes
from prcli.scan.plan.patches import decided_on_patch
from prcli.scan.plan.stages import SCAN_ROUGH, ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.unknowns import BACKGROUND, POSITIONS
from prcli.scan.solvers.curvature import Curvature
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE

CHANCE = 3  # a term is significant if it gains this many times what fitting noise would
_WORTHWHILE = 0.97  # what makes the fit slower must lower the residual by this factor
# The numbers of modes to try, with their passes of descent. Three modes have all the first powers
# of y and x, and six have all the second.
_MODE_PASSES = {3: 4, 6: 8}
_LEAST_SHARE = 0.005  # a mode with less of the probe's power than this is dropped


def noise_of(fit: ScanFit) -> float:
    """Estimate the variance of the amplitudes' misfit at one well-lit pixel."""
    problem = fit.problem
    pixels = problem.count * participation(problem.mean_amplitude)
    return float(fit.residual**2 * problem.energies.sum() / pixels)


def improves(trial: ScanFit, fit: ScanFit, unknowns: int) -> bool:
    """Say whether a trial with so many more unknowns has a residual that is worth having.

    It must be lower by a few percent, beyond what those unknowns gain by fitting noise.
    """
    left = max(1 - unknowns / fit.problem.count, 0)
    return bool(trial.residual < _WORTHWHILE * np.sqrt(left) * fit.residual)


def beyond_chance(fall: float, fit: ScanFit, unknowns: int) -> bool:
    """Say whether so many unknowns have lowered the misfit by more than fitting noise would."""
    return bool(fall > CHANCE * unknowns * noise_of(fit))


def shows_exposures(fit: ScanFit) -> bool:
    """Say whether the frames' exposures differ, by a score test that needs no refit."""
    slopes = fit.exposure_slopes
    fall = slopes @ Curvature(fit.problem, fit.estimate).exposure_step(slopes)
    return beyond_chance(float(fall), fit, len(slopes))


def with_background(driver: Driver, fit: ScanFit, asked: bool) -> ScanFit:
    """Fit a uniform background if it is asked for, or if it improves the fit.

    It starts from the darkest parts of the mean frame, which hold little else. It is not tried if
    that level is too low to explain much of the misfit.
    """
    problem = fit.problem
    rows, columns = (n // 4 for n in problem.shape)
    blocks = [
        each[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4).sum(axis=(1, 3))
        for each in (problem.mean_amplitude * problem.counts, problem.counts)
    ]
    floor = float(np.percentile(blocks[0][blocks[1] > 0] / blocks[1][blocks[1] > 0], 5)) ** 2
    if not asked and floor * problem.count < 0.05 * fit.residual**2 * problem.energies.sum():
        return fit

    def decide(fit: ScanFit) -> ScanFit:
        """Fit the background, and return that fit if it is to be kept."""
        trial = fit.freeing(BACKGROUND).at(replace(fit.estimate, background=max(floor, 1e-8)))
        trial = trial.descended(driver, 4).polished(driver, 30, SCAN_ROUGH)
        stayed = trial.estimate.background > floor / 3  # or else only the further passes helped
        return trial if asked or (stayed and improves(trial, fit, 1)) else fit

    return decided_on_patch(driver, fit, decide)


def with_supported_modes(driver: Driver, fit: ScanFit, photon: float | None) -> ScanFit:
    """Add modes to the probe for as long as they lower the residual by enough."""

    def is_done(fit: ScanFit) -> bool:
        """Say whether the fit is exact or leaves only noise, so that no mode could improve it."""
        is_exact = fit.stop == TOLERANCE
        return is_exact or Misfit.of(fit.problem, fit.estimate).is_nearly_noise(photon)

    def decide(fit: ScanFit) -> ScanFit:
        """Try each number of modes in turn, and return the last fit that was an improvement."""
        for count, passes in _MODE_PASSES.items():
            added = count - len(fit.estimate.probe)
            if added <= 0 or is_done(fit):
                continue
            trial = fit.at(modes.with_modes(fit.estimate, count)).holding(POSITIONS)
            trial = trial.descended(driver, passes).freeing(*fit.free)
            unknowns = 2 * added * fit.estimate.intensity.size
            if trial.residual < fit.residual and not improves(trial, fit, unknowns):
                # Descent alone ends short of the optimum.
                trial = trial.polished(driver, 30, SCAN_ROUGH)
            if not improves(trial, fit, unknowns):
                break
            fit = trial
        return fit

    return fit if is_done(fit) else decided_on_patch(driver, fit, decide)


def without_empty_modes(fit: ScanFit) -> ScanFit:
    """Drop the modes that carry next to none of the probe's power."""
    kept = int(np.sum(modes.orthogonal(fit.estimate).shares >= _LEAST_SHARE))
    return fit.at(modes.strongest(fit.estimate, kept)) if kept < len(fit.estimate.probe) else fit
