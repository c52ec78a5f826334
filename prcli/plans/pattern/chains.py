"""Named methods on one pattern, where the support goes along the chain with the field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.errors import InputError
from prcli.problem.problem import Problem
from prcli.solvers.altmin import AltMin
from prcli.solvers.base import Solver
from prcli.solvers.projections.methods import ErrorReduction, Projections
from prcli.solvers.task import Fit, Task

Chain = list[tuple[type[Solver], int | None]]


def with_shrinkwrap(problem: Problem, chain: Chain, settings: Mapping[str, Any]) -> Chain:
    """Let `er` redraw the support where that is wanted, and refuse a chain that would have none."""
    known = problem.constraints.support is not None or bool(problem.constraints.sparsity)
    if not known or "shrinkwrap" in settings or any(issubclass(s, Projections) for s, _ in chain):
        chain = [(ErrorReduction if solver is AltMin else solver, n) for solver, n in chain]
    if not known and not issubclass(first := chain[0][0], Projections):
        first.check(problem, first.Options())  # a method that no chain can help says so itself
        raise InputError(
            f"{first.name} cannot find the support of a single pattern. Give --support, or"
            f" --method hio:500,{first.name}.\nIf these are coded frames, give --masks."
        )
    return chain


def after(task: Task, fit: Fit) -> Task:
    """Start a task where a fit ended. A method without shrinkwrap keeps to the fit's support."""
    task = replace(task, start=fit)
    if "support" not in fit.extras or issubclass(task.solver, Projections):
        return task
    constraints = replace(task.problem.constraints, support=fit.extras["support"])
    return replace(task, problem=replace(task.problem, constraints=constraints))


def expected_residual(problem: Problem, fit: Fit) -> float:
    """Correct a residual for the size of its support, as generalised cross-validation does."""
    free = np.count_nonzero(fit.field) * (1 if problem.constraints.real else 2) / problem.count
    return float(fit.residual / max(1 - free, 0.05))
