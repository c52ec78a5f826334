"""Decides whether to fit a drift of the beam, a fly scan's travel, and errors of the positions."""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.kernels import windows
from prcli.scan.plan import gauge
from prcli.scan.plan.patches import cut_out, patch_of, refitted
from prcli.scan.plan.stages import SCAN_ROUGH, ScanFit
from prcli.scan.plan.terms import CHANCE, beyond_chance, improves, noise_of
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.motion import Drifts, path_steps
from prcli.scan.problem.nearby import PATCH_FRAMES
from prcli.scan.problem.unknowns import POINTING, POSITIONS, PROBE, TRAVEL
from prcli.solvers.driver import Driver

_FIRST_TRAVEL = 0.7  # a fit of the travel starts from this fraction of the scan's step
# A term is beyond doubt if it gains this many times the least significant fall of the misfit.
_BEYOND_DOUBT = 20


def with_pointing(driver: Driver, fit: ScanFit, asked: bool) -> ScanFit:
    """Fit a drift of the beam's direction, if it is asked for or the frames show one.

    They show one if the misfit's gradient by each frame's tilt has a part that is smooth in time,
    and larger than its scatter explains. This is a score test, and costs one pass.
    """
    trial = fit.freeing(POINTING)
    trial = trial.at(replace(fit.estimate, pointing=np.zeros_like(fit.estimate.positions)))
    drifts = Drifts(fit.problem.frames, fit.estimate.positions)
    if not asked:
        slopes = trial.slopes()[:, windows.BY_POINTING]
        smooth, scatter = np.sum(drifts.projected(slopes) ** 2), slopes.var(axis=0).mean()
        if smooth <= CHANCE * drifts.count * scatter:
            return fit
    trial = trial.converged(driver, SCAN_ROUGH / 3)
    steady = trial.holding(POINTING).at(replace(trial.estimate, pointing=None))
    if not asked and not _is_plainly_better(trial, steady, drifts.count):
        return steady  # only the further passes have helped
    if not asked and not improves(trial, fit, drifts.count):
        # A small drift may be only a ripple of the field, which more passes remove.
        steady = steady.converged(driver, SCAN_ROUGH / 3)
        if not _is_plainly_better(trial, steady, drifts.count):
            return steady
    return trial.at(gauge.smooth_in_time(trial.estimate, fit.problem.frames))


def first_travel(estimate: ScanEstimate) -> Array:
    """Return a first guess of each frame's travel: most of a step, along the scan's path.

    A fit cannot start from zero travel, where the misfit has no gradient.
    """
    return _FIRST_TRAVEL * path_steps(estimate.positions)


def with_travel(driver: Driver, fit: ScanFit, asked: bool) -> ScanFit:
    """Fit a fly scan's travel, if it is asked for or it clearly improves the fit to a patch.

    Travel in any direction helps to fit frames that are blurred for another reason, so travel along
    the path must also fit better than travel across it.
    """

    def moving(travel: Array) -> ScanFit:
        """Return the fit with this travel, which is free to change."""
        return replace(
            fit.freeing(TRAVEL), estimate=replace(fit.estimate, travel=travel), residual=1
        )

    along = first_travel(fit.estimate)
    if not asked:
        if np.median(np.hypot(*along.T)) > fit.estimate.probe_width / 2:
            return fit  # the frames are not in the order of a path that a stage could fly
        patch = patch_of(fit.problem, fit.estimate.positions, PATCH_FRAMES)
        with driver.aside("trying a fly scan"):
            trial = cut_out(moving(along), patch).polished(driver, 30, 2 * SCAN_ROUGH)
            for rival in (fit, moving(along[:, ::-1] * (1, -1))):
                other = cut_out(rival, patch).polished(driver, 30, 2 * SCAN_ROUGH)
                if not improves(trial, other, 1):
                    return fit
        along *= np.linalg.norm(np.asarray(trial.estimate.travel)) / np.linalg.norm(along[patch])
    trial = moving(along).descended(driver, 4).converged(driver, SCAN_ROUGH)
    return trial if asked or improves(trial, fit, 1) else fit


def with_given_positions(driver: Driver, fit: ScanFit, given: Array) -> ScanFit:
    """Go back to the given scan positions, unless the refined ones are significantly better.

    A close case is decided on held-out frames. On a weak sample, free positions fit the noise, and
    the field is then distorted to suit them.
    """
    moves = fit.estimate.positions - given
    back = fit.at(
        replace(fit.estimate, positions=given + moves.mean(axis=0)).inside_field()
    ).holding(POSITIONS)
    if _is_plainly_better(fit, back, given.size):
        return fit
    if beyond_chance(back.misfits.sum() - fit.misfits.sum(), fit, given.size):
        back = back.polished(driver, 30, SCAN_ROUGH / 10)
    if not beyond_chance(back.misfits.sum() - fit.misfits.sum(), fit, given.size):
        return back
    patch = patch_of(fit.problem, given, 2 * PATCH_FRAMES)
    with driver.aside("trying the given positions"):
        gains = _held_out_misfits(driver, back, patch) - _held_out_misfits(driver, fit, patch)
    # A held-out frame's own position was fitted to it, which gains two pixels' noise by chance.
    gain, doubt = gains.mean() - 2 * noise_of(fit), gains.std() / np.sqrt(len(gains))
    return fit if gain > doubt else back


def _is_plainly_better(fit: ScanFit, without: ScanFit, unknowns: int) -> bool:
    """Say whether a term lowers the misfit far more than noise or a few more passes could."""
    return beyond_chance(without.misfits.sum() - fit.misfits.sum(), fit, _BEYOND_DOUBT * unknowns)


def _held_out_misfits(driver: Driver, fit: ScanFit, patch: Array) -> Array:
    """Fit a patch without one in five of its frames, and return the misfits of those."""
    part, is_held = cut_out(fit, patch), np.arange(len(patch)) % 5 == 2
    found = refitted(driver, replace(part, free=(PROBE,)).of_frames(~is_held)).estimate
    unseen = part.at(replace(part.estimate, field=found.field, probe=found.probe))
    return unseen.of_frames(is_held).rescaled_misfits()
