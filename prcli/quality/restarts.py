"""Tests whether a field is unique, by solving again from independent starts.

Each restart leaves out a few pixels, so that it can also be scored on how well it predicts them.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.plans.attempts import attempts, attempts_allowed
from prcli.plans.solution import CLOSE, EXACT, Solution
from prcli.problem.problem import Problem
from prcli.problem.resampling import held_out_pixels
from prcli.quality import thresholds as limits
from prcli.solvers.driver import Driver

_HELD_OUT = 0.02  # the fraction of the pixels that a restart leaves out
_INDEPENDENT_ERRORS = 1.5  # two fits of one field may differ by this many times the error of each


@dataclass
class Restarts:
    """The tally of independent starts. `needed` of them must reach the solution to confirm it."""

    needed: int
    tried: int = 0
    agreeing: int = 0
    spread: float = 0.0  # the largest distance to a start that agrees
    rival: float = 0.0  # the distance to a different field that fits as well, if there is one
    better: float | None = None  # the residual of a different field that fits much better
    unpredicted: float | None = None  # held-out misfit, as a fraction of the amplitudes' variance

    @property
    def settled(self) -> bool:
        """Whether enough starts agree, or one has found a different field that fits as well."""
        return self.agreeing >= self.needed or self.rival > 0 or self.better is not None

    def facts(self) -> dict[str, float | None]:
        """Return the tally under the keys that it has in the result's JSON."""
        counts = {"starts_tried": self.tried, "starts_agreeing": self.agreeing}
        return {**counts, "held_out_misfit": self.unpredicted}

    def compare(self, solution: Solution, field: Array, residual: float, error: float) -> bool:
        """Add one start's field to the tally, and say whether it agrees with the solution.

        `error` is the solution's estimated relative error, within which two fields count as one.
        """
        self.tried += 1
        apart = solution.distance(field, solution.fit.field)
        own = solution.fit.residual
        if apart <= agreement_limit(_INDEPENDENT_ERRORS * error):
            self.agreeing, self.spread = self.agreeing + 1, max(self.spread, apart)
            return True
        if own > 3 * CLOSE and residual < limits.MUCH_BETTER * own:
            self.better = residual
        elif residual < max(limits.AS_GOOD * own, EXACT):
            self.rival = apart
        return False


def agreement_limit(distance: float) -> float:
    """Return the relative distance up to which two fits are one field, given what noise allows.

    Fits that differ by more than the error of a recovered field never count as one.
    """
    return min(max(distance, limits.SAME_FIELD), limits.LARGEST_ERROR)


def restart(driver: Driver, solution: Solution, error: float) -> Restarts:
    """Compare the run's other starts with its solution, and make more until they are conclusive.

    `error` is the solution's estimated relative error.
    """

    def has_arrived(field: Array, residual: float) -> bool:
        """Say whether a start is so close to the solution that it can be stopped early."""
        own = solution.fit
        as_good = residual < limits.AS_GOOD * own.residual
        return as_good and solution.distance(field, own.field) < min(error, limits.STOPPED_SHORT)

    problem = solution.problem
    restarts = Restarts(needed=1 if problem.is_generic else 2)
    for other in solution.others:
        restarts.compare(solution, other.field, problem.residual(other.field), error)
    for attempt in itertools.islice(attempts(problem), attempts_allowed(problem) + 1):
        if restarts.settled:
            break
        held = held_out_pixels(problem, _HELD_OUT, driver.rng())
        with driver.until(has_arrived):
            fit = attempt(driver, problem.without(held), None)
        if restarts.compare(solution, fit.field, fit.residual, error) and held.sum() >= 30:
            restarts.unpredicted = _held_out_misfit(problem, fit.field, held)
    return restarts


def _held_out_misfit(problem: Problem, field: Array, held: Array) -> float:
    """Return the mean squared misfit of the `held` amplitudes over the variance of all of them."""
    misfits = problem.amplitudes[held] - problem.operator.moduli(field)[held]
    return float(np.mean(misfits**2) * problem.count / max(problem.scatter.sum(), 1e-30))
