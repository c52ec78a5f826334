"""Estimates a field's error by the jackknife: refits that each leave out one group of the data.

Each frame carries the noise, and any fault of the instrument, into the field in its own way. So the
refits disagree by about as much as the field is wrong, whatever the cause. The exception is a
camera that is not linear, since it distorts all frames alike. One more refit, without the brightest
pixels, shows that.
"""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, aligned, squared
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.plans.convergence import FINAL
from prcli.plans.solution import Solution
from prcli.problem.prediction import corrected
from prcli.problem.problem import Problem
from prcli.problem.resampling import even_sample
from prcli.problem.terms.base import Stage
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Task

_GROUPS = 8  # into which the data are split, and so the usual number of refits
_FEWEST_GROUPS = 3  # with fewer distinct frames, strips of pixels are left out instead
# A field with more unknowns averages over so many pixels that the fewest groups' refits suffice.
_MANY_UNKNOWNS = 20_000


def jackknife_variances(
    driver: Driver, given: Problem, solution: Solution, loss: LBFGS.Options
) -> Array:
    """Return the jackknife variance of each pixel of a field that minimises `loss`."""
    problem, field = _problem_to_refit(given, solution), solution.fit.field
    groups = _group_labels(given)
    totals = _misfits_of_groups(solution, groups)
    # The groups that fit worst come first, so that a few refits cannot miss a bad frame.
    order = [group for group in np.argsort(-totals) if totals[group] > 0]

    def refitted(rest: Problem) -> Array:
        """Return the field refitted to part of the data, with its global phase aligned."""
        task = Task(
            descent(problem), rest, field, loss, _refit_passes(rest), progress=FINAL, patience=6
        )
        return aligned(driver.run(task).field, field)

    refits, weights = [], []
    for group in order[: _FEWEST_GROUPS if problem.unknowns > _MANY_UNKNOWNS else _GROUPS]:
        rest = problem.without(groups == group)
        refits.append(refitted(rest))
        # A fit's variance is in proportion to 1 / spare, and a refit moves by the difference.
        weights.append(max(rest.spare, 1) / (problem.count - rest.count))
    if len(refits) < 2:
        return np.zeros(solution.counted(field).shape)
    mean = np.mean(refits, axis=0)
    pairs = zip(weights, refits, strict=True)
    total = sum(weight * squared(solution.counted(refit - mean)) for weight, refit in pairs)
    variances = total / (len(refits) - 1) * (len(order) - 1) / len(order)
    if problem.is_generic:
        dimmer = refitted(problem.without(_brightest_pixels(solution)))
        # Nothing says which of the two is right, so half of their distance counts.
        variances += squared(solution.counted(dimmer - mean) / 2)
    return np.asarray(variances)


def _misfits_of_groups(solution: Solution, groups: Array) -> Array:
    """Return the sum of squared amplitude misfits in each group of measurements."""
    problem, totals = solution.problem, np.zeros(groups.max() + 1)
    for frames in problem.operator.frame_groups():
        data, moduli = problem.data[frames], problem.operator.moduli(solution.fit.field, frames)
        misfits = np.where(data > MEASURED_ABOVE, data.clip(0) - moduli, 0) ** 2
        totals += np.bincount(groups[frames].ravel(), misfits.ravel(), len(totals))
    return totals


def _brightest_pixels(solution: Solution) -> Array:
    """Mark the brightest pixels, which together hold up to half of the light.

    The fitted intensities choose them, so that the choice does not depend on their noise. They take
    no more than a small part of the spare measurements.
    """
    problem = solution.problem
    moduli = problem.operator.moduli(solution.fit.field)
    moduli *= problem.measured
    sample = np.sort(even_sample(moduli))[::-1]
    half = np.searchsorted(np.cumsum(sample**2, dtype=float), np.sum(sample**2, dtype=float) / 2)
    most = len(sample) * problem.spare // (_GROUPS * problem.count)
    return np.asarray(moduli > sample[min(half + 1, most)])


def _problem_to_refit(given: Problem, solution: Solution) -> Problem:
    """Return the problem for the jackknife's refits, with its calibration terms free or fixed.

    With few data, all terms are refitted, except those that have a value for each frame. Ample data
    determine the terms so well that they can stay fixed, which is faster. They are then applied to
    the data once, unless that correction depends on the field, as a blur's does.
    """
    kept, terms = solution.kept(given), solution.terms
    if not solution.problem.is_ample:
        # The values of a frame that is left out would drift.
        free = (replace(term, held=term.held or term.per_frame) for term in terms)
        return replace(kept, terms=tuple(free))
    if not solution.leans_on_field:
        return solution.problem
    on_light = [term for term in terms if term.stage is not Stage.INTENSITIES]
    held = (replace(term, held=True) for term in terms if term not in on_light)
    return replace(corrected(kept, on_light, None), terms=tuple(held))


def _group_labels(problem: Problem) -> Array:
    """Label each measurement with its jackknife group: consecutive frames, or strips of pixels.

    Frames that repeat a mask share its fault, so they stay together. No group takes more than half
    of the spare measurements, or the rest would not determine the field.
    """
    settings = problem.operator.setting_numbers[:, None]
    distinct, pixels = int(settings.max()) + 1, problem.data.shape[1]
    count = problem.count * distinct / len(settings)
    needed = math.ceil(2 * count / max(count - problem.count + problem.spare, 1))
    if distinct >= max(needed, _FEWEST_GROUPS):
        groups = settings * max(min(distinct, _GROUPS), needed) // distinct
        return np.broadcast_to(groups, problem.data.shape)
    strips = min(max(needed, _GROUPS), pixels)
    # Each frame loses another strip, since a near-field pixel sees only its own part of the field.
    return np.asarray((np.arange(pixels) * strips // pixels + settings) % strips)


def _refit_passes(problem: Problem) -> int:
    """Return a refit's limit on passes, which grows as the root of the condition number."""
    if not problem.is_ample:
        return 150
    ratio = math.sqrt(problem.unknowns / problem.count)  # by the Marchenko-Pastur law
    return math.ceil(3 + 2 * (1 + ratio) / (1 - ratio))
