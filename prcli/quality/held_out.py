"""Measures the error of a --smooth field by cross-validation, on pixels that a restart left out.

A random operator spreads any error of the field evenly over the detector, so the misfit of the
held-out pixels measures that error.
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
from prcli.problem.resampling import HELD_OUT_FRACTION, held_out_pixels
from prcli.quality import thresholds as limits
from prcli.quality.restarts import agreement_limit
from prcli.solvers.driver import Driver
from prcli.solvers.starts import gaussian_field

_FEWEST_LIT = 20  # held-out pixels with light in them, below which no error is estimated
_BANDS = 8  # of equal width up to the Nyquist frequency, in each of which the response is measured


@dataclass(frozen=True)
class HeldOut:
    """The outcome of cross-validating a --smooth solution with restarts."""

    error: float = math.inf  # the restart's relative error, as its held-out pixels show it
    apart: float = math.inf  # the restart's relative distance from the solution
    tried: int = 0  # the number of restarts that were made
    blindness: float = 1.0  # the factor by which held-out pixels may understate the error

    @classmethod
    def of(cls, driver: Driver, solution: Solution, detector: Detector) -> "HeldOut":
        """Restart until a fit predicts its held-out pixels and agrees with the solution.

        If none does, return the restart that predicted them best.
        """
        best, allowed = cls(), attempts_allowed(solution.problem)
        for attempt in range(allowed):
            field, error = restart_without_some(driver, solution.problem, detector)
            found = cls(min(error, 1), distance(field, solution.fit.field), attempt + 1)
            if found.apart <= found.agreement_limit and error < limits.NO_FIT_ERROR:
                return replace(found, blindness=blindness(driver, solution.problem, field))
            best = min(best, found, key=lambda each: each.error)
        return cls(best.error, best.apart, allowed)

    @property
    def agreement_limit(self) -> float:
        """The relative distance up to which the restart and the solution count as one field."""
        return agreement_limit(self.error)

    @property
    def total_error(self) -> float:
        """The solution's estimated relative error: the restart's, and half of their distance."""
        return math.hypot(self.error * self.blindness, self.apart / 2)

    def facts(self) -> dict[str, float]:
        """Return the counts of restarts under the keys that they have in the result's JSON."""
        agreeing = self.apart <= self.agreement_limit and self.error < limits.NO_FIT_ERROR
        return {"starts_tried": self.tried, "starts_agreeing": int(agreeing)}


def largest_error(detector: Detector) -> float:
    """Return the largest relative error of a recovered field: less if the noise is unknown."""
    return limits.LARGEST_ERROR if detector.photon else limits.SURE_ERROR


def restart_without_some(
    driver: Driver, problem: Problem, detector: Detector
) -> tuple[Array, float]:
    """Fit a smooth field to all but a few pixels, and return it with its estimated error."""
    held = held_out_pixels(problem, HELD_OUT_FRACTION, driver.rng(), in_every_frame=True)
    fit = smooth_fit(driver, problem.without(held), detector)
    error = _error_from_held_out(problem, fit.field, held, detector.photon)
    # In oversampled frames the neighbours predict a held-out pixel, so the solver's own estimate
    # of the error is a floor.
    return fit.field, max(error, fit.extras.get("expected_error", 0))


def blindness(driver: Driver, problem: Problem, field: Array) -> float:
    """Return the factor, 1 or more, by which held-out pixels may understate the field's error.

    It is the detector's response to this field, over its response to the band of spatial
    frequencies that it sees least. For example, behind masks of large cells a camera that sees only
    the middle of the pattern misses the finest detail. Behind filters the waves are as smooth as
    the field, so a held-out pixel tests only the part that its neighbours do not predict.
    """
    if problem.operator.traits.diagonal_in == "frequencies":
        return 1 / _roughness(field)
    measured, rng = problem.measured, driver.rng()
    axes = np.meshgrid(*map(np.fft.fftfreq, field.shape), indexing="ij", sparse=True)
    edges = np.linspace(0, 0.5, _BANDS, endpoint=False)  # cycles a pixel
    bands = np.digitize(functools.reduce(np.maximum, map(abs, axes)), edges)

    def gain(values: Array) -> float:
        """Return the norm of a field's waves at the measured pixels, over the field's norm."""
        moduli = problem.operator.moduli(values)
        return float(np.linalg.norm(moduli[measured]) / (np.linalg.norm(values) + 1e-30))

    gains, noise = [], gaussian_field(problem, rng)
    for band in np.unique(bands):
        probe = np.fft.ifftn(noise * (bands == band)).astype(field.dtype, order="C")
        problem.constraints.confine(probe)
        gains.append(gain(probe))
    return max(gain(field) / max(min(gains), 1e-30), 1)


def _roughness(field: Array) -> float:
    """Return the rms difference between neighbouring pixels, scaled to be 1 for white noise."""
    steps = np.mean([squared(field - np.roll(field, 1, axis)).mean() for axis in range(field.ndim)])
    return float(np.clip(math.sqrt(steps / (2 * squared(field).mean() + 1e-30)), 1e-6, 1))


def _error_from_held_out(
    problem: Problem, field: Array, held: Array, photon: float | None
) -> float:
    """Estimate the field's relative error from the misfit of the `held` pixels.

    The misfit is raised by one standard error, to be safe. If a wave of intensity P has an error of
    variance v, the intensity's mean squared error is 2 P v + 2 v². Noise adds to that, and is
    subtracted only where the data are photon counts.
    """
    roots = problem.data[held].astype(float)
    if np.count_nonzero(roots > 0) < _FEWEST_LIT:  # any faint field predicts pixels without light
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
