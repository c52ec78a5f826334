"""Fits the background of a point's defocus stack, which holds far more light than the point."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.calibration.estimate import CalibratedField
from prcli.problem.prediction import corrected
from prcli.problem.problem import Problem
from prcli.problem.terms.background import Background
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

_POINT = 5.0  # the brightest pixel over the median, from which frames are mostly background
_COVERED = 0.9  # of the darker pixels, that lie below the level of an uneven background
_BETTER = 0.9  # a ratio of residuals
_ROUNDS = 2
_APART, _PATCHY = 2, 0.08  # pixels, and a correlation


def with_background(driver: Driver, problem: Problem) -> Problem:
    """Fit the background level of a point's stack, and return the problem with it held fixed.

    This comes before all else, because no field is nearly right until the background is gone. A
    uniform background is fitted along with the field. Of an uneven one, that would leave patches
    which the field takes for coherent light, and which speckle the pupil. Too high a level only
    blurs the pupil a little, so the level is then raised above nearly all of the darker pixels.
    """
    wishes = problem.calibration
    wanted = "background" in (*wishes.tried, *wishes.asked) and "background" not in wishes.held
    if not wanted or not problem.is_determined:
        return problem
    amplitudes = problem.amplitudes[problem.measured]
    level = float(np.median(amplitudes)) ** 2
    if amplitudes.max() ** 2 < _POINT * level:
        return problem
    with driver.aside("fitting the background"):
        first = CalibratedField(
            _fit_at_level(driver, problem, level, None).field, (_background(problem, level),)
        )
        joint, fit = first.refitted(driver, problem, LBFGS.Options(), 1e-4)
        # Beads in an even beam look the same, but their background is part of the field.
        if fit.residual > _BETTER * _fit_at_level(driver, problem, 0, None).residual:
            return problem
        level, field = float(joint.terms[0].values[0]), joint.field
        uneven = _is_uneven(problem, field)
        for _ in range(_ROUNDS if uneven else 0):
            excess, darker = _excess_intensities(problem, field)
            level = float(np.quantile(excess[darker], _COVERED))
            field = _fit_at_level(driver, problem, level, field).field
    # Other terms would be biased by a level that is too high.
    tried = tuple(name for name in wishes.tried if name == "exposures" or not uneven)
    asked = tuple(name for name in wishes.asked if name != "background")
    held = {
        **wishes.held,
        "background": replace(_background(problem, level), variant=uneven).report(),
    }
    return replace(problem, calibration=wishes._replace(tried=tried, asked=asked, held=held))


def _excess_intensities(problem: Problem, field: Array) -> tuple[Array, Array]:
    """Return the measured minus the fitted intensities, and a mask of the darker half of pixels."""
    moduli, measured = problem.operator.moduli(field), problem.measured
    roots = np.where(measured, problem.data, 0)
    return roots * abs(roots) - moduli**2, measured & (moduli <= np.median(moduli[measured]))


def _is_uneven(problem: Problem, field: Array) -> bool:
    """Say whether the background varies across the frames.

    It does if the excess intensity of dark pixels is correlated over a distance at which their
    noise is independent.
    """
    excess, darker = _excess_intensities(problem, field)
    excess -= excess[darker].mean()
    pairs = darker[:, _APART:] & darker[:, :-_APART]
    products = (excess[:, _APART:] * excess[:, :-_APART])[pairs]
    limit = _PATCHY + 4 / math.sqrt(max(products.size, 1))
    return bool(products.sum() > limit * products.size * np.mean(excess[darker] ** 2))


def _background(problem: Problem, level: float) -> Background:
    """Return the background term with this level, in the problem's units of intensity."""
    return Background(problem, np.array([level]))


def _fit_at_level(driver: Driver, problem: Problem, level: float, start: Array | None) -> Fit:
    """Fit the field to the data from which this background level has been subtracted."""
    clean = corrected(problem, [_background(problem, level)], None)
    return driver.run(Task(LBFGS, clean, start, limit=200, progress=1e-3, patience=6))
