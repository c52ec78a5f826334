"""Finds which of several readings of the data can be fitted, by a few passes on each."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import TypeVar

from prcli.solvers.driver import Driver, Fit, Task
from prcli.solvers.ep import ExpectationPropagation
from prcli.solvers.problem import Problem

Entrant = TypeVar("Entrant")

_HEATS = ((12, 0.5), (60, None))  # passes, and the lead that ends the race there
_FITS = 0.02  # a residual that no wrong reading reaches


def race(
    driver: Driver,
    entrants: Sequence[Entrant],
    pose: Callable[[Entrant], Problem],
    lead: float = 0.75,
    most: float = math.inf,
) -> tuple[Entrant, Fit] | None:
    """Return the entrant whose misfit is below `lead` times the others', if there is one.

    Misfits count against the data's own variation, and may be `most` of it at most.
    Earlier entrants win ties.
    """
    for passes, early_lead in _HEATS:
        scores: list[float] = []
        for entrant in entrants:
            problem = pose(entrant)
            fit = driver.run(Task(ExpectationPropagation, problem, limit=passes, tolerance=_FITS))
            if fit.residual <= _FITS:
                return entrant, fit
            score = problem.unexplained(fit.residual)
            if not scores or score < 0.95 * min(scores):
                leader = entrant, fit
            scores.append(score)
        best, *rest = sorted(scores)
        if rest and best < min(min(early_lead or lead, lead) * statistics.median_low(rest), most):
            return leader
    return None
