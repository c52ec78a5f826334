"""Runs a chain of named methods, such as `hio:300,er:50`. Each starts where the last ended."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from prcli.arrays import distance
from prcli.errors import InputError
from prcli.plans.attempts import Start
from prcli.plans.pattern.chains import after, expected_residual, with_shrinkwrap
from prcli.plans.solution import Solution
from prcli.problem.outliers import ROUNDING
from prcli.problem.problem import Problem
from prcli.problem.terms.exposures import Exposures
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import predicted_residual
from prcli.solvers.options import parse_options
from prcli.solvers.registry import OwnMethod, parse_chain
from prcli.solvers.task import NON_FINITE, TOLERANCE, Fit, Task
from prcli.solvers.unsolved import Unsolved


def chain_tasks(
    problem: Problem,
    text: str | OwnMethod,
    settings: Mapping[str, Any],
    iterations: int | None = None,
) -> list[Task]:
    """Turn `--method` and `--set` into tasks, and refuse any that cannot run on this problem."""
    chain = [(method.load(), passes) for method, passes in parse_chain(text)]
    # The user's own method, and a field that is only judged, bring their support along.
    if (
        problem.operator.traits.needs_support
        and isinstance(text, str)
        and chain[0][0] is not Unsolved
    ):
        chain = with_shrinkwrap(problem, chain, settings)
    options = parse_options({solver.name: solver.Options for solver, _ in chain}, settings)
    for solver, _ in chain:
        if problem.regulariser and not solver.regularises:
            raise InputError(f"{solver.name} makes no use of --smooth. Use --method auto or ep.")
        solver.check(problem, options[solver.name])
    return [
        Task(solver, problem, None, options[solver.name], passes or iterations)
        for solver, passes in chain
    ]


def solve_by_chain(driver: Driver, tasks: list[Task], start: Start, starts: int = 1) -> Solution:
    """Run a chain of methods `starts` times, and return the best fit along with the others.

    The first run begins at `start`, and the rest at random fields.
    """
    fits = [_run_chain(driver, tasks, start)]
    while len(fits) < starts and not driver.spent:
        fits.append(_run_chain(driver, tasks, "random"))
    fits.sort(key=predicted_residual)
    if "support" in fits[0].extras:  # a larger support always fits better
        fits.sort(key=lambda fit: expected_residual(tasks[0].problem, fit))
    best, *others = fits
    problem = _with_sparsity_found(tasks[0].problem, best)
    solution = Solution(problem, best, tuple(others))
    if "terms" in best.extras and (exposures := Exposures.starts(problem)):
        return solution.with_terms(problem, exposures, best)
    return solution


def _with_sparsity_found(problem: Problem, fit: Fit) -> Problem:
    """Return the problem constrained to the sparsity that a method found, if the fit obeys it.

    This applies only where the data are too few for a dense field, so that the verdict counts just
    the nonzero coefficients as unknowns.
    """
    if "sparsity" not in fit.extras or problem.is_determined:
        return problem
    constraints, sparse = (
        replace(problem.constraints, sparsity=fit.extras["sparsity"]),
        fit.field.copy(),
    )
    constraints.project(sparse)
    unchanged = distance(sparse, fit.field) < ROUNDING  # a later method may have made it dense
    return replace(problem, constraints=constraints) if unchanged else problem


def _run_chain(driver: Driver, tasks: list[Task], start: Start) -> Fit:
    """Run the tasks in turn, each from the fit before it, until one fits exactly or diverges."""
    fit = driver.run(replace(tasks[0], start=start))
    for task in tasks[1:]:
        if fit.stop in (TOLERANCE, NON_FINITE):
            break
        following = driver.run(after(task, fit))
        # Terms go with the field that was fitted along with them.
        earlier = {name: value for name, value in fit.extras.items() if name != "terms"}
        fit = replace(following, extras=earlier | following.extras)
    return fit
