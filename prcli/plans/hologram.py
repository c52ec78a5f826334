"""In-line holograms, whose frames are too few to fix the phase: autofocus and twin removal."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.operators.abilities import Masked, Propagating
from prcli.plans.attempts import Start
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.outliers import robust_deviation
from prcli.problem.prediction import corrected, held_terms
from prcli.problem.problem import Problem
from prcli.problem.smoothness import roughness
from prcli.solvers.driver import Driver
from prcli.solvers.shrinkage import Shrinkage
from prcli.solvers.task import Task

# The prior's strength is the standard deviation of the detail that it removes.
_FIRST_STRENGTH = 0.8  # in the first pass, over the standard deviation of the amplitudes
_LAST_STRENGTH = 1.5  # in the last pass, over that of the noise
_LEAST_STRENGTH = 0.05  # over that of the amplitudes, so that data without noise lose the twin too
_WORK, _STEPS = 5e7, (50, 300)  # measurements times passes; the fewest and most passes
_FOCUS_RANGE = 1.4  # autofocus searches up to this factor on either side of the stated distance
_FOCUS_TRIALS = 35  # distances on its grid, which are 2% apart


def is_unmasked(problem: Problem) -> bool:
    """Say whether the frames are near-field images that were taken without masks."""
    return isinstance(problem.operator, Propagating) and not isinstance(problem.operator, Masked)


def without_twin(
    driver: Driver, given: Problem, detector: Detector, start: Start, starts: int
) -> Solution:
    """Reconstruct a hologram without its twin image, by a smoothness prior of falling strength.

    In the back-propagated field the twin image is out of focus, so it is the rough part that the
    prior removes.
    """
    held = held_terms(given)
    problem = corrected(given, held, None)
    operator = problem.operator
    contrast = math.sqrt(max(problem.scatter.sum(), 0) / problem.count)
    last = max(_LAST_STRENGTH * _noise_deviation(problem), _LEAST_STRENGTH * contrast) / math.sqrt(
        operator.mean_weight
    )
    first = max(_FIRST_STRENGTH * contrast / math.sqrt(operator.mean_weight), last)
    steps = int(max(min(np.clip(_WORK / problem.count, *_STEPS), driver.passes_left), 2))
    if start is None:
        start = operator.even_start(problem.data)
    fit = driver.run(Task(Shrinkage, problem, start, Shrinkage.Options(first, last, steps)))
    return Solution(problem, fit, terms=held)


def _noise_deviation(problem: Problem) -> float:
    """Estimate the standard deviation of the amplitudes' noise from their second differences.

    The finest detail of a hologram is nearly all noise, and the median ignores its few edges.
    """
    detail = problem.operator.natural(np.where(problem.measured, problem.amplitudes, np.nan))
    for axis in range(1, detail.ndim):
        if detail.shape[axis] > 2:
            detail = np.diff(detail, 2, axis) / math.sqrt(6)
    detail = detail[np.isfinite(detail)]
    return robust_deviation(abs(detail), 0.5) if detail.size else 0.0


def focused(driver: Driver, problem: Problem) -> Problem:
    """Autofocus a hologram if `--calibrate distances` asks for it, and hold that distance fixed.

    One plane can be fitted at any distance, so the misfit cannot choose, and sharpness must.
    """
    wishes = problem.calibration
    if "distances" not in wishes.asked:
        return problem
    stated = float(cast(Propagating, problem.operator).distances[0])
    report = {"stated": [stated], "metres": [_sharpest_distance(problem, stated)]}
    asked = tuple(name for name in wishes.asked if name != "distances")
    wishes = wishes._replace(asked=asked, held={**wishes.held, "distances": report})
    return replace(problem, calibration=wishes)


def _sharpest_distance(problem: Problem, stated: float) -> float:
    """Return the distance, near the stated one, at which the back-propagated field is sharpest.

    Sharpest means of least total variation. Propagation preserves the sum of squared gradients, so
    the sum of their moduli is least where they gather in a few sharp edges.
    """
    from scipy.fft import fftn, ifftn
    from scipy.optimize import minimize_scalar

    spectrum = fftn(problem.operator.even_start(problem.data))
    lag = cast(Propagating, problem.operator).space.phase_lag().real.astype(problem.data.dtype)

    def cost(factor: float) -> float:
        """Return the field's total variation, back-propagated over `factor` times `stated`."""
        phase: Array = lag * (stated * (1 - float(factor)))
        return roughness(ifftn(spectrum * (np.cos(phase) + 1j * np.sin(phase)), overwrite_x=True))

    grid = np.geomspace(1 / _FOCUS_RANGE, _FOCUS_RANGE, _FOCUS_TRIALS)
    best = int(np.argmin([cost(factor) for factor in grid]))
    if best in (0, _FOCUS_TRIALS - 1):
        low, high = sorted(1000 * stated * grid[[0, -1]])
        raise InputError(
            f"No distance from {low:.4g} to {high:.4g} mm brings edges into focus."
            " Give a nearer guess as --distances, or leave out --calibrate distances."
        )
    bounds = grid[best - 1], grid[best + 1]
    return stated * float(minimize_scalar(cost, bounds=bounds, method="bounded").x)
