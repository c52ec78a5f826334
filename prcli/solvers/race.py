"""Finds which of several readings of the data can be fitted, by a few passes on each."""

import statistics
from collections.abc import Callable, Sequence
from typing import TypeVar

from prcli.solvers.driver import Driver, Fit, Task
from prcli.solvers.ep import ExpectationPropagation
from prcli.solvers.problem import Problem

Entrant = TypeVar("Entrant")

_PASSES = (12, 60)
_FITS = 0.02  # a residual that no wrong reading reaches
_LEAD = 0.75


def race(
    driver: Driver, entrants: Sequence[Entrant], pose: Callable[[Entrant], Problem]
) -> tuple[Entrant, Fit, bool]:
    """Return the best entrant, its fit, and whether it won clearly. Earlier ones win ties."""
    for passes in _PASSES:
        scores: list[float] = []
        for entrant in entrants:
            problem = pose(entrant)
            task = Task(ExpectationPropagation, problem, limit=passes, tolerance=_FITS)
            fit = driver.run(task)
            if fit.residual <= _FITS:
                return entrant, fit, True
            # Against the data's own variation, roots and squares of the data compare fairly.
            score = fit.residual**2 * problem.energy / max(problem.scatter.sum(), 1e-30)
            if score < 0.95 * min(scores, default=2 * score):
                leader = entrant, fit
            scores.append(score)
        best, *rest = sorted(scores)
        clear = bool(rest) and best < _LEAD**2 * statistics.median(rest)
        if clear and passes * len(entrants) > _PASSES[-1]:
            break
    return *leader, bool(rest) and best < _LEAD * statistics.median(rest)
