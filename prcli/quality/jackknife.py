"""The error of a fit, from refits that each leave out a group of the data: the jackknife.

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
from prcli.plans.solution import Solution
from prcli.problem.prediction import corrected
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Stage
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Task

_GROUPS = 8
_FEWEST = 3  # groups of frames; also the refits of a large field, which averages over its pixels
_LARGE = 20_000  # unknowns


def jackknife_variances(
    driver: Driver, given: Problem, solution: Solution, loss: LBFGS.Options
) -> Array:
    """Return the variance of each value of a field that is at the optimum of `loss`."""
    problem, field = _with_terms(given, solution), solution.fit.field
    groups = _groups(given)
    totals = _misfits_of_groups(solution, groups)
    # The groups that fit worst come first, so that a few refits cannot miss a bad frame.
    order = [group for group in np.argsort(-totals) if totals[group] > 0]

    def refitted(rest: Problem) -> Array:
        task = Task(descent(problem), rest, field, loss, _passes(rest), progress=1e-4, patience=6)
        return aligned(driver.run(task).field, field)

    refits, weights = [], []
    for group in order[: _FEWEST if problem.unknowns > _LARGE else _GROUPS]:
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
        dimmer = refitted(problem.without(_brightest(solution)))
        # Nothing says which of the two is right, so half of their distance counts.
        variances += squared(solution.counted(dimmer - mean) / 2)
    return np.asarray(variances)


def _misfits_of_groups(solution: Solution, groups: Array) -> Array:
    problem, totals = solution.problem, np.zeros(groups.max() + 1)
    for frames in problem.operator.frame_groups():
        data, moduli = problem.data[frames], problem.operator.moduli(solution.fit.field, frames)
        misfits = np.where(data > MEASURED_ABOVE, data.clip(0) - moduli, 0) ** 2
        totals += np.bincount(groups[frames].ravel(), misfits.ravel(), len(totals))
    return totals


def _brightest(solution: Solution) -> Array:
    """Mark the pixels that hold half of the light, by the fit and so regardless of their noise."""
    problem = solution.problem
    moduli = problem.operator.moduli(solution.fit.field)
    moduli *= problem.measured
    sample = np.sort(moduli.ravel()[:: (moduli.size >> 16) | 1])[::-1]
    half = np.searchsorted(np.cumsum(sample**2, dtype=float), np.sum(sample**2, dtype=float) / 2)
    most = len(sample) * problem.spare // (_GROUPS * problem.count)
    return np.asarray(moduli > sample[min(half + 1, most)])


def _with_terms(given: Problem, solution: Solution) -> Problem:
    """Return the problem to refit. Ample data settle the terms, which can then stay as they are."""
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


def _groups(problem: Problem) -> Array:
    """Number each measurement's group: frames that follow each other, or else strips of pixels.

    Frames that repeat a mask share its fault, so they stay together. No group takes more than half
    of the spare measurements, or the rest would not determine the field.
    """
    settings = problem.operator.setting_numbers[:, None]
    distinct, pixels = int(settings.max()) + 1, problem.data.shape[1]
    count = problem.count * distinct / len(settings)
    needed = math.ceil(2 * count / max(count - problem.count + problem.spare, 1))
    if distinct >= max(needed, _FEWEST):
        groups = settings * max(min(distinct, _GROUPS), needed) // distinct
        return np.broadcast_to(groups, problem.data.shape)
    strips = min(max(needed, _GROUPS), pixels)
    # Each frame loses another strip, since a near-field pixel sees only its own part of the field.
    return np.asarray((np.arange(pixels) * strips // pixels + settings) % strips)


def _passes(problem: Problem) -> int:
    """Return the passes of a refit, which go with the root of the Hessian's condition number."""
    if not problem.is_ample:
        return 150
    ratio = math.sqrt(problem.unknowns / problem.count)  # by the Marchenko-Pastur law
    return math.ceil(3 + 2 * (1 + ratio) / (1 - ratio))
