"""Decides which of a scan's further unknowns the data support: each must lower the misfit."""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array, participation
from prcli.scan.plan import modes
from prcli.scan.plan.stages import ROUGH, ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.unknowns import BACKGROUND, POSITIONS
from prcli.scan.solvers.curvature import Curvature
from prcli.solvers.driver import Driver
from prcli.solvers.task import TOLERANCE

_CHANCE = 3  # how many times its unknowns' share of the noise a term must remove
_WORTHWHILE = 0.97  # a ratio of residuals, for what makes the model slower or harder to use
_MODE_PASSES = {3: 4, 6: 8}  # modes with all the first, then all the second powers of y and x
_LEAST_SHARE = 0.005  # of a mode
_STILL = 0.15  # pixels: positions that moved less may have been right


def _noise(fit: ScanFit) -> float:
    """Return about the misfit of one pixel that has light."""
    problem = fit.problem
    pixels = problem.count * participation(problem.mean_amplitude)
    return float(fit.residual**2 * problem.energies.sum() / pixels)


def _improves(trial: ScanFit, fit: ScanFit, unknowns: int) -> bool:
    left = max(1 - unknowns / fit.problem.count, 0)
    return bool(trial.residual < _WORTHWHILE * np.sqrt(left) * fit.residual)


def shows_exposures(fit: ScanFit) -> bool:
    slopes = fit.exposure_slopes
    fall = slopes @ Curvature(fit.problem, fit.estimate, 1).exposure_step(slopes)
    return bool(fall > _CHANCE * len(slopes) * _noise(fit))


def with_background(driver: Driver, fit: ScanFit, asked: bool) -> ScanFit:
    """Start from the darkest parts of the mean frame, which hold little else."""
    problem = fit.problem
    rows, columns = (n // 4 for n in problem.shape)
    blocks = [
        each[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4).sum(axis=(1, 3))
        for each in (problem.mean_amplitude * problem.counts, problem.counts)
    ]
    floor = float(np.percentile(blocks[0][blocks[1] > 0] / blocks[1][blocks[1] > 0], 5)) ** 2
    if not asked and floor * problem.count < 0.05 * fit.residual**2 * problem.energies.sum():
        return fit
    trial = fit.freeing(BACKGROUND).at(replace(fit.estimate, background=max(floor, 1e-8)))
    trial = trial.descended(driver, 4).polished(driver, 30, ROUGH)
    stayed = trial.estimate.background > floor / 3  # or else only the further passes helped
    return trial if asked or (stayed and _improves(trial, fit, 1)) else fit


def with_supported_modes(driver: Driver, fit: ScanFit, photon: float | None) -> ScanFit:
    """Add modes for as long as they help."""
    for count, passes in _MODE_PASSES.items():
        added = count - len(fit.estimate.probe)
        if added <= 0:
            continue
        if fit.stop == TOLERANCE or Misfit.of(fit.problem, fit.estimate).is_noise(photon):
            break
        trial = fit.at(modes.with_modes(fit.estimate, count)).holding(POSITIONS)
        trial = trial.descended(driver, passes).freeing(*fit.free)
        unknowns = 2 * added * fit.estimate.intensity.size
        if trial.residual < fit.residual and not _improves(trial, fit, unknowns):
            trial = trial.polished(driver, 30, ROUGH)  # descent alone ends short of the optimum
        if not _improves(trial, fit, unknowns):
            break
        fit = trial
    return fit


def without_empty_modes(fit: ScanFit) -> ScanFit:
    kept = int(np.sum(modes.orthogonal(fit.estimate).shares >= _LEAST_SHARE))
    return fit.at(modes.strongest(fit.estimate, kept)) if kept < len(fit.estimate.probe) else fit


def with_given_positions(driver: Driver, fit: ScanFit, given: Array) -> ScanFit:
    """Go back to the positions that were given, if they fit as well as chance allows."""
    moves = fit.estimate.positions - given
    if moves.std(axis=0).max() > _STILL:
        return fit
    start = replace(fit.estimate, positions=given + np.rint(moves.mean(axis=0)))
    trial = fit.holding(POSITIONS).at(start).polished(driver, 30, ROUGH / 10)
    rise = (trial.residual**2 - fit.residual**2) * fit.problem.energies.sum()
    return trial if rise <= _CHANCE * given.size * _noise(fit) else fit
