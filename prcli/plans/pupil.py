"""Fits the background of a point's defocus stack, which holds far more light than the point."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.calibration.estimate import CalibratedField
from prcli.plans.convergence import FINAL, FINE
from prcli.plans.solution import IMPROVED
from prcli.problem.prediction import corrected
from prcli.problem.problem import Problem
from prcli.problem.terms.background import Background
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Fit, Task

_POINT_CONTRAST = 5.0  # frames show a point if the brightest pixel is this many times the median
_COVERED = 0.9  # an uneven background's level is set at this quantile of the darker pixels
_ROUNDS = 2  # of raising that level and refitting the field
_APART = 2  # pixels, at which distance noise is independent
_UNEVEN_CORRELATION = 0.08  # beyond chance, between such pixels, that shows an uneven background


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
    if amplitudes.max() ** 2 < _POINT_CONTRAST * level:
        return problem
    with driver.aside("fitting the background"):
        field = _fit_at_level(driver, problem, level, None).field
        first = CalibratedField(field, (_background(problem, level),))
        joint, fit = first.refitted(driver, problem, LBFGS.Options(), FINAL)
        # Beads in an even beam look the same, but their background is part of the field.
        if fit.residual > IMPROVED * _fit_at_level(driver, problem, 0, None).residual:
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
    background = replace(_background(problem, level), variant=uneven)
    held = {**wishes.held, "background": background.report()}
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
    limit = _UNEVEN_CORRELATION + 4 / math.sqrt(max(products.size, 1))
    return bool(products.sum() > limit * products.size * np.mean(excess[darker] ** 2))


def _background(problem: Problem, level: float) -> Background:
    """Return the background term with this level, in the problem's units of intensity."""
    return Background(problem, np.array([level]))


def _fit_at_level(driver: Driver, problem: Problem, level: float, start: Array | None) -> Fit:
    """Fit the field to the data from which this background level has been subtracted."""
    clean = corrected(problem, [_background(problem, level)], None)
    return driver.run(Task(LBFGS, clean, start, limit=200, progress=FINE, patience=6))
