"""A smooth field's error, measured on pixels that a restart never saw.

A random operator turns any error of the field into an error of the same size in every wave.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.plans.attempts import attempts_allowed
from prcli.plans.smooth import smooth_fit
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.problem.resampling import held_out_pixels
from prcli.quality import thresholds as limits
from prcli.solvers.driver import Driver
from prcli.solvers.starts import gaussian_field

_SHARES, _ENOUGH = (0.02, 0.08), 2000  # of the pixels: the least and the most; and their number
_FEWEST = 20
_BAND_EDGES = (1 / 16, 1 / 8, 1 / 4, 3 / 8)  # cycles a pixel


@dataclass(frozen=True)
class HeldOut:
    error: float = math.inf  # of the restart
    apart: float = math.inf  # its distance from the solution
    tried: int = 0
    blindness: float = 1.0

    @classmethod
    def of(cls, driver: Driver, solution: Solution, detector: Detector) -> "HeldOut":
        """Start afresh until a restart predicts its pixels and agrees, or else keep the best."""
        best, allowed = cls(), attempts_allowed(solution.problem)
        for attempt in range(allowed):
            field, error = restart_without_some(driver, solution.problem, detector, attempt)
            found = cls(min(error, 1), distance(field, solution.fit.field), attempt + 1)
            if found.apart <= found.same and error < limits.NO_PREDICTION:
                return replace(found, blindness=blindness(driver, solution.problem, field))
            best = min(best, found, key=lambda each: each.error)
        return cls(best.error, best.apart, allowed)

    @property
    def same(self) -> float:
        """The distance up to which two fits with this error are one field."""
        return min(max(self.error, limits.SAME_FIELD), limits.NEVER_SAME)

    @property
    def total_error(self) -> float:
        return math.hypot(self.error * self.blindness, self.apart / 2)

    def facts(self) -> dict[str, float]:
        agreeing = self.apart <= self.same and self.error < limits.NO_PREDICTION
        return {"starts_tried": self.tried, "starts_agreeing": int(agreeing)}


def largest_error(detector: Detector) -> float:
    """Return the error that a recovered field may have."""
    return limits.LARGEST_ERROR if detector.photon else limits.SURE_ERROR


def restart_without_some(
    driver: Driver, problem: Problem, detector: Detector, attempt: int = 0
) -> tuple[Array, float]:
    """Return a smooth field that was fitted to all but a few pixels, and its error."""
    share = min(max(_ENOUGH / problem.count, _SHARES[0]), _SHARES[1])
    held = held_out_pixels(problem, share, driver.rng(), in_every_frame=True)
    fit = smooth_fit(driver, problem.without(held), detector, attempt=attempt)
    error = shown_error(problem, fit.field, held, detector.photon)
    # Oversampled frames give a held-out pixel away by its neighbours.
    return fit.field, max(error, fit.extras.get("expected_error", 0))


def blindness(driver: Driver, problem: Problem, field: Array) -> float:
    """Return how many times weaker the measured pixels see some band of detail than this field.

    Behind masks of large cells, a camera that sees only the middle misses the finest. Behind
    filters the waves are as smooth as the field, so a pixel tests only what its neighbours leave.
    """
    if problem.operator.traits.diagonal_in == "frequencies":
        return 1 / _unforeseen(field)
    measured, rng = problem.measured, driver.rng()
    axes = np.meshgrid(*map(np.fft.fftfreq, field.shape), indexing="ij", sparse=True)
    bands = np.digitize(functools.reduce(np.maximum, map(abs, axes)), _BAND_EDGES)

    def gain(values: Array) -> float:
        moduli = problem.operator.moduli(values)
        return float(np.linalg.norm(moduli[measured]) / (np.linalg.norm(values) + 1e-30))

    gains, noise = [], gaussian_field(problem, rng)
    for band in np.unique(bands):
        probe = np.fft.ifftn(noise * (bands == band)).astype(field.dtype, order="C")
        problem.constraints.confine(probe)
        gains.append(gain(probe))
    return max(gain(field) / max(min(gains), 1e-30), 1)


def _unforeseen(field: Array) -> float:
    """Return the share of a field that its steps between neighbours make up: 1 if it is white."""
    steps = np.mean([squared(field - np.roll(field, 1, axis)).mean() for axis in range(field.ndim)])
    return float(np.clip(math.sqrt(steps / (2 * squared(field).mean() + 1e-30)), 1e-6, 1))


def shown_error(problem: Problem, field: Array, held: Array, photon: float | None) -> float:
    """Return the relative error that explains the held-out misfit, one standard deviation up.

    If a wave of intensity P has an error of variance v, the intensity's mean squared error is
    2 P v + 2 v². Noise adds to that, and is taken off only where the data are counts.
    """
    roots = problem.data[held].astype(float)
    if np.count_nonzero(roots > 0) < _FEWEST:  # any faint field predicts pixels without light
        return math.inf
    measured, fitted = roots * abs(roots), problem.operator.moduli(field)[held].astype(float) ** 2
    mean = problem.energy / problem.count
    weights = 1 / (fitted + mean / 4)
    squares = weights * (measured - fitted) ** 2
    excess = squares - weights * (photon or 0) * measured
    if excess.mean() < -3 * excess.std() / math.sqrt(excess.size):  # too quiet to be counts
        excess = squares
    shown = max(excess.mean(), 0) + excess.std() / math.sqrt(excess.size)
    linear, square = np.mean(weights * fitted), weights.mean()
    variance = (math.sqrt(linear**2 + 2 * square * shown) - linear) / (2 * square)
    return math.sqrt(variance / mean)
