"""Evidence from independent starts, each of which is denied a few pixels."""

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

_HELD_OUT = 0.02


@dataclass
class Restarts:
    needed: int
    tried: int = 0
    agreeing: int = 0
    spread: float = 0.0  # the largest distance to a start that agrees
    rival: float = 0.0  # the distance to a different field that fits as well, if there is one
    better: float | None = None  # the residual of a different field that fits much better
    unpredicted: float | None = None  # held-out misfit, as a share of the data's variation

    @property
    def settled(self) -> bool:
        return self.agreeing >= self.needed or self.rival > 0 or self.better is not None

    def facts(self) -> dict[str, float | None]:
        counts = {"starts_tried": self.tried, "starts_agreeing": self.agreeing}
        return {**counts, "held_out_misfit": self.unpredicted}

    def compare(self, solution: Solution, field: Array, residual: float, error: float) -> bool:
        """Weigh one start against the solution, and say whether it agrees."""
        self.tried += 1
        apart = solution.distance(field, solution.fit.field)
        own = solution.fit.residual
        if apart <= min(
            max(limits.SAME_FIELD, 1.5 * error, 1.5 * min(own, 0.05)), limits.NEVER_SAME
        ):
            self.agreeing, self.spread = self.agreeing + 1, max(self.spread, apart)
            return True
        if own > 3 * CLOSE and residual < limits.MUCH_BETTER * own:
            self.better = residual
        elif residual < max(limits.AS_GOOD * own, EXACT):
            self.rival = apart
        return False


def restart(driver: Driver, solution: Solution, error: float) -> Restarts:
    """Compare the starts already made, then make more until they settle the question."""

    def has_arrived(field: Array, residual: float) -> bool:
        """Within the noise's reach of the solution, a start has nothing more to show."""
        own = solution.fit
        as_good = residual < limits.AS_GOOD * own.residual
        return as_good and solution.distance(field, own.field) < min(error, limits.ARRIVED)

    problem = solution.problem
    restarts = Restarts(needed=1 if problem.is_generic else 2)
    for other in solution.others:
        restarts.compare(solution, other.field, problem.residual(other.field), error)
    share = min(_HELD_OUT, 0.1 * problem.spare / problem.count)
    for attempt in itertools.islice(attempts(problem), attempts_allowed(problem) + 1):
        if restarts.settled:
            break
        held = held_out_pixels(problem, share, driver.rng())
        with driver.until(has_arrived):
            fit = attempt(driver, problem.without(held), None)
        if restarts.compare(solution, fit.field, fit.residual, error) and held.sum() >= 30:
            restarts.unpredicted = _unpredicted(problem, fit.field, held)
    return restarts


def _unpredicted(problem: Problem, field: Array, held: Array) -> float:
    misfits = problem.amplitudes[held] - problem.operator.moduli(field)[held]
    return float(np.mean(misfits**2) * problem.count / max(problem.scatter.sum(), 1e-30))
