"""The attempts that `auto` makes: each runs one or more solvers from a start to a fit."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Dense, Divisible, Propagating, padding
from prcli.plans.convergence import COMPARABLE, FINE, ROUGH
from prcli.plans.solution import CREDIBLE, EXACT
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation
from prcli.solvers.lbfgs.smooth_phase import SmoothPhase, descent
from prcli.solvers.starts import gaussian_field
from prcli.solvers.task import STALL, TOLERANCE, Fit, Task
from prcli.solvers.wavelet_search import WaveletSearch

Start = Array | str | None
Attempt = Callable[[Driver, Problem, Start], Fit]

_RESTART_BUDGET = 2e6  # measurements times passes, for all attempts at a hard problem together
_ENTRIES_PER_PIXEL = 200  # so many entries of a matrix cost as much as one pixel of a frame
_EVEN_ROWS = 0.6  # a matrix whose row norms have a lower participation ratio is balanced first
_RETRY_DAMPING = 0.7  # steadies ep on a second try, in case its own choice oscillated
_LITTLE_NOISE = 0.02  # below this residual ep ends within 1% of the optimum, and needs no L-BFGS
_IMAGINARY_START = 0.1  # the relative size of the imaginary part with which a complex fit begins
_COMPLEX_GAIN = 0.2  # a complex fit wins if it leaves this fraction of the real one's variance
_MOST_FOR_WAVELET_SEARCH = 1 << 17  # measurements; that search needs thousands of passes


def attempts(problem: Problem) -> Iterator[Attempt]:
    """Return an endless sequence of independent attempts at the problem, the likeliest first.

    Where the field is probably real, attempts that constrain it to be real alternate with the
    others.
    """
    own = itertools.cycle(_suitable_attempts(problem))
    if not _may_be_real(problem):
        return own
    real = (functools.partial(_as_real, attempt) for attempt in attempts(_with_real_prior(problem)))
    return itertools.chain.from_iterable(zip(real, own, strict=True))


def _suitable_attempts(problem: Problem) -> list[Attempt]:
    """List the attempts that suit this operator and these constraints, in the order to try them."""

    damped_ep = functools.partial(_run_ep, damping=_RETRY_DAMPING)
    if not isinstance(problem.operator, Divisible):  # several shots at once, which ep cannot fit
        return [_descend]
    if problem.constraints.sparsity:
        return [_run_ep]
    if descent(problem) is SmoothPhase:  # a defocus stack, whose frames are not speckle
        return [_descend, _descend, _run_ep, damped_ep]
    if _has_smooth_filters(problem) and problem.operator.data_size <= _MOST_FOR_WAVELET_SEARCH:
        return [_search_wavelets, _search_wavelets, _search_wavelets, _run_ep]
    usual: list[Attempt] = [_run_ep, damped_ep, _descend, damped_ep]
    uneven = isinstance(problem.operator, Dense) and problem.operator.evenness < _EVEN_ROWS
    return [_balance_rows, *usual] if uneven else usual


def attempts_allowed(problem: Problem) -> int:
    """Return the largest number of attempts that `auto` makes while its fit is in doubt.

    Small problems get more, since they fail by chance more often and cost little to try again.
    """
    operator, most = problem.operator, 30 if problem.constraints.sparsity else 12
    cost = max(operator.field_size / _ENTRIES_PER_PIXEL, 1) if isinstance(operator, Dense) else 1
    return int(min(max(_RESTART_BUDGET / (50 * cost * operator.data_size), 3), most))


def _has_smooth_filters(problem: Problem) -> bool:
    """Say whether the operator is a bank of filters that are not random, such as wavelets."""
    operator = problem.operator
    filtering = operator.traits.diagonal_in == "frequencies" and not isinstance(
        operator, Propagating
    )
    return filtering and not problem.is_generic


def _may_be_real(problem: Problem) -> bool:
    """Say whether the field is probably real, though the user has not said so.

    Real operators and wavelets usually measure a real field, which a complex fit approaches only
    slowly.
    """
    operator = problem.operator
    real = "conjugate" in operator.ambiguities and not isinstance(operator, Propagating)
    return not problem.constraints.real and (real or _has_smooth_filters(problem))


def _with_real_prior(problem: Problem) -> Problem:
    """Return the problem with the field constrained to be real."""
    return replace(problem, constraints=replace(problem.constraints, real=True))


def _run_ep(driver: Driver, problem: Problem, start: Start, damping: float = 0.0) -> Fit:
    """Run expectation propagation (ep), and then refine its fit by L-BFGS unless that is needless.

    `damping` is the fraction of each new message that ep takes; 0 lets it choose.
    """
    options = ExpectationPropagation.Options(damping=damping)
    fit = driver.run(Task(ExpectationPropagation, problem, start, options))
    if fit.stop == TOLERANCE:
        return fit
    if not problem.is_ample or problem.unexplained(fit.residual) > CREDIBLE:
        return _descend(driver, problem, fit)
    if fit.stop == STALL and EXACT < fit.residual < _LITTLE_NOISE:
        return fit
    return driver.run(Task(descent(problem), problem, fit, progress=COMPARABLE, patience=2))


def _descend(driver: Driver, problem: Problem, start: Start | Fit) -> Fit:
    """Minimise the amplitude misfit by L-BFGS, closely enough to compare the fit with others."""
    task = Task(
        descent(problem), problem, start, progress=ROUGH if problem.is_generic else COMPARABLE
    )
    if problem.is_ample:  # convergence slows steadily, so a few passes show its rate
        task = replace(task, progress=COMPARABLE, patience=3)
    elif padding(problem.operator) and not problem.is_generic:
        # A rough fit gives the spectrum that the prior on the margin needs.
        task = replace(task, start=driver.run(replace(task, progress=ROUGH)))
    return driver.run(task)


def _balance_rows(driver: Driver, problem: Problem, start: Start) -> Fit:
    """Fit with every row of the matrix scaled to the same norm, then refine on the given problem.

    Without the scaling, a few strong rows dominate the misfit and the weak ones are of no help.
    """
    assert isinstance(problem.operator, Dense)
    operator, factors = problem.operator.balanced()
    data = np.where(problem.measured, problem.data.clip(0) * factors, problem.data)
    fit = _run_ep(driver, replace(problem, operator=operator, data=data), start)
    return _descend(driver, problem, replace(fit, residual=problem.residual(fit.field)))


def _search_wavelets(driver: Driver, problem: Problem, start: Start) -> Fit:
    """Run the search that escapes the false minima of wavelets, then refine its fit by L-BFGS."""
    if isinstance(start, np.ndarray):  # the search would discard a good start
        return _descend(driver, problem, start)
    fit = driver.run(Task(WaveletSearch, problem, start, progress=ROUGH))
    return _descend(driver, problem, fit)


def _as_real(attempt: Attempt, driver: Driver, problem: Problem, start: Start) -> Fit:
    """Make an attempt with the field constrained to be real, then release the constraint.

    The complex fit is returned only if it leaves far less variance unexplained than the real one.
    """
    if isinstance(start, np.ndarray):  # the user's start may well be complex
        return _suitable_attempts(problem)[0](driver, problem, start)
    real = _with_real_prior(problem)
    fit = attempt(driver, real, start)
    if fit.stop == TOLERANCE or driver.spent or not problem.is_determined:
        return fit
    freed = complex_fit(driver, problem, fit.field)
    better = problem.unexplained(freed.residual) < _COMPLEX_GAIN * real.unexplained(fit.residual)
    return freed if better else fit


def complex_fit(driver: Driver, problem: Problem, real_field: Array) -> Fit:
    """Fit a complex field, starting from a real one plus a small random imaginary part.

    At a real field the gradient has no imaginary part, so a descent would never leave it.
    """
    nudge = _IMAGINARY_START * gaussian_field(problem, driver.rng()).real
    return driver.run(Task(descent(problem), problem, real_field + 1j * nudge, progress=FINE))
