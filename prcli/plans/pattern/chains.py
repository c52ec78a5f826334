"""Chains of named methods on one pattern, where each stage hands its support to the next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.problem.problem import Problem
from prcli.solvers.altmin import AltMin
from prcli.solvers.base import Solver
from prcli.solvers.projections.methods import ErrorReduction, Projections
from prcli.solvers.task import Fit, Task

Chain = list[tuple[type[Solver], int | None]]


def with_shrinkwrap(problem: Problem, chain: Chain, settings: Mapping[str, Any]) -> Chain:
    """Return the chain with `er` replaced by its shrinkwrap form, if the support may change.

    Raise InputError if no support is given and the first method cannot find one.
    """
    known = problem.constraints.support is not None or bool(problem.constraints.sparsity)
    if not known or "shrinkwrap" in settings or any(issubclass(s, Projections) for s, _ in chain):
        chain = [(ErrorReduction if solver is AltMin else solver, n) for solver, n in chain]
    if not known and not issubclass(first := chain[0][0], Projections):
        first.check(problem, first.Options())  # if no chain would help, this error comes first
        raise InputError(
            f"{first.name} cannot find the support of a single pattern. Give --support, or"
            f" --method hio:500,{first.name}.\nIf these are masked frames, give --masks."
        )
    return chain


def after(task: Task, fit: Fit) -> Task:
    """Return the task, set to start from `fit`; without shrinkwrap it keeps the fit's support."""
    task = replace(task, start=fit)
    if "support" not in fit.extras or issubclass(task.solver, Projections):
        return task
    constraints = replace(task.problem.constraints, support=fit.extras["support"])
    return replace(task, problem=replace(task.problem, constraints=constraints))


def on_support(problem: Problem, field: Array) -> Problem:
    """Return the problem confined to the field's nonzero pixels, and real if the field is."""
    constraints = replace(problem.constraints, real=not field.imag.any(), support=field != 0)
    return replace(problem, constraints=constraints)


def expected_residual(problem: Problem, fit: Fit) -> float:
    """Estimate the residual that a fit would have on new data, by generalised cross-validation.

    The residual is divided by 1 - unknowns / measurements, since a larger support always fits
    better. The divisor has a floor, for supports with about as many unknowns as measurements.
    """
    free = np.count_nonzero(fit.field) * (1 if problem.constraints.real else 2) / problem.count
    return float(fit.residual / max(1 - free, 0.05))
