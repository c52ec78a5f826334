"""The ways in which `auto` gets from no knowledge of the field to a fit, best first."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

from prcli.arrays import Array
from prcli.solvers.driver import TOLERANCE, Driver, Fit, Task
from prcli.solvers.ep import ExpectationPropagation
from prcli.solvers.lbfgs import LBFGS
from prcli.solvers.problem import Problem

Start = Array | str | None
Recipe = Callable[[Driver, Problem, Start], Fit]

_WORK = 2e6  # measurements, times attempts, that a hard problem is worth


def recipes(problem: Problem) -> Iterator[Recipe]:
    """Yield attempts without end. Each is independent of those before it."""
    if problem.operator.is_real and problem.operator.model != "masks" and not problem.prior.real:
        yield _as_real
    for damping in itertools.cycle((0.0, 0.7, 0.85)):
        yield functools.partial(_propagate, damping=damping)
        if damping == 0.7:
            yield _descend


def attempts_allowed(problem: Problem) -> int:
    """Small problems fail by chance more often, and cost little to try again."""
    return int(min(max(_WORK / (50 * problem.operator.data_size), 3), 12))


def _propagate(driver: Driver, problem: Problem, start: Start, damping: float) -> Fit:
    options = ExpectationPropagation.Options(damping=damping)
    fit = driver.run(Task(ExpectationPropagation, problem, start, options))
    done = fit.stop == TOLERANCE or driver.passes_left < 1
    return fit if done else _descend(driver, problem, fit.field)


def _descend(driver: Driver, problem: Problem, start: Start) -> Fit:
    return driver.run(Task(LBFGS, problem, start, progress=0.02 if problem.is_generic else 0.005))


def _as_real(driver: Driver, problem: Problem, start: Start) -> Fit:
    """A real operator usually measures a real field, which a complex fit approaches only slowly."""
    real = replace(problem, prior=replace(problem.prior, real=True))
    return next(recipes(real))(driver, real, start)
