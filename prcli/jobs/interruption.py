"""What an interrupted run has to show."""

from dataclasses import replace

import numpy as np

from prcli.quality.verdict import Judgement
from prcli.result import INTERRUPTED, Result
from prcli.solvers.driver import Driver
from prcli.solvers.problem import Problem
from prcli.solvers.solution import Solution

UNJUDGED = Judgement(INTERRUPTED, "A signal stopped the run: this is only the best field so far.")


def best_so_far(driver: Driver, problem: Problem) -> Solution | None:
    """The stage may have fitted mended data, so its residual is taken afresh."""
    if (fit := driver.best.get(problem.operator.field_shape)) is None:
        return None
    field = np.asarray(fit.field, problem.operator.dtype)
    residual = problem.residual(field)
    return Solution(
        problem, replace(fit, field=field, residual=residual, stop=INTERRUPTED, extras={})
    )


def unstarted(sibling: Result) -> Result:
    """Stand in for a colour channel that the run never reached."""
    return replace(
        sibling,
        field=np.zeros_like(sibling.field),
        verdict=INTERRUPTED,
        reason="A signal stopped the run before this channel.",
        iterations=0,
        residual=1.0,
        estimated_error=None,
        seconds=0.0,
        history={name: column[:0] for name, column in sibling.history.items()},
        facts=sibling.facts | {"stop": INTERRUPTED, "stages": []},
        arrays={},
    )
