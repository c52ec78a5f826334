"""The default plan for one pattern: start until several starts agree, and combine those."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import Interrupted
from prcli.footprints import PATTERN_FIT, PATTERN_SEARCH, Footprint
from prcli.memory import require_memory
from prcli.plans.pattern.binning import BinnedCopy
from prcli.plans.pattern.polish import briefly_fitted, is_as_good, refined, tightened
from prcli.plans.pattern.search import Start, StartSearch
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.task import Fit

_CLOSE_ENOUGH = 0.1  # a spread of the starts
_MOST_ROUNDS = 6
_LARGE = 1 << 18  # pixels, from which a round takes many seconds


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternSolution(Solution):
    search: StartSearch
    found: Fit  # on the search's own grid, which may be a binned copy's


def solve_pattern(
    driver: Driver,
    problem: Problem,
    detector: Detector,
    start: Array | str | None = None,
    starts: int = 1,
    rounds: int = _MOST_ROUNDS,
) -> PatternSolution:
    _require_room(problem, PATTERN_FIT)
    pattern = Pattern(problem)
    hot = pattern.arranged(pattern.spikes(detector.photon) & (detector.model != "none"))
    problem, field = problem.without(hot), start if isinstance(start, np.ndarray) else None
    notes: tuple[str, ...] = ()
    if copy := BinnedCopy.of(Pattern(problem) if hot.any() else pattern):
        with _logged_in_full(driver, copy):
            field = None if field is None else copy.cropped(field)
            search, found = _searched(driver, copy.problem, field, starts, rounds)
        fit = _on_all_pixels(driver, copy, search, found)
        shape = shape_text(found.field.shape)
        notes = (f"The pattern is finer than it need be, so starts were compared on {shape} bins.",)
    else:
        search, found = _searched(driver, problem, field, starts, rounds)
        fit = found
    solution = PatternSolution(problem, fit, hot=hot, notes=notes, search=search, found=found)
    if isinstance(start, str) and start == "spectral":
        unused = "--init spectral was not used: it learns nothing from a single pattern."
        return replace(solution, warnings=(unused,))
    return solution


def _require_room(problem: Problem, footprint: Footprint) -> None:
    operator = problem.operator
    needed = footprint.size(operator.data_shape, double=operator.dtype == np.complex128)
    remedy = "Make the pattern smaller with --crop or --bin."
    require_memory(needed, "Comparing starts on this pattern", remedy, problem.max_memory)


@contextlib.contextmanager
def _logged_in_full(driver: Driver, copy: BinnedCopy) -> Iterator[None]:
    """The error in the log is that of the whole field, and a signal leaves a whole field."""
    driver.enlarge = copy.enlarged
    try:
        yield
    except Interrupted:
        if fit := driver.best.get(copy.problem.operator.field_shape):
            field = copy.enlarged(fit.field)
            driver.best[field.shape] = replace(fit, field=field)
        raise
    finally:
        driver.enlarge = None


def _searched(
    driver: Driver, problem: Problem, start: Array | None, starts: int, rounds: int
) -> tuple[StartSearch, Fit]:
    _require_room(problem, PATTERN_SEARCH)
    search = StartSearch(driver, problem)
    rounds = min(rounds, _rounds_allowed(search.pattern))
    search.run_round(start)
    while driver.passes_left > 100 and (
        search.tried < starts or (search.rounds < rounds and not _settled(search))
    ):
        search.run_round()
    problem = _as_searched(problem, search)
    fit = _combined(driver, problem, search)
    if _is_rough(search, fit) and not driver.spent:
        fit = briefly_fitted(driver, problem, _mean(search, search.of_one_shape))
    return search, fit


def _on_all_pixels(driver: Driver, copy: BinnedCopy, search: StartSearch, found: Fit) -> Fit:
    problem, field = _as_searched(copy.whole, search), copy.enlarged(found.field)
    fit = briefly_fitted(driver, problem, field, rounds=1)
    if _is_rough(search, found) or driver.spent:
        return fit
    return refined(driver, problem, fit.field)


def _as_searched(problem: Problem, search: StartSearch) -> Problem:
    return replace(problem, constraints=replace(problem.constraints, real=search.starts[0].real))


def _is_rough(search: StartSearch, fit: Fit) -> bool:
    """Say whether the starts share only a shape, because each fits the model's faults its own way.

    Their mean is then nearer the truth than any best fit is.
    """
    several = len(search.of_one_shape) > 2 and search.spread > _CLOSE_ENOUGH
    return several and is_systematic(search.pattern, fit)


def is_systematic(pattern: Pattern, fit: Fit) -> bool:
    """Say whether a good part of the misfit is not noise."""
    return pattern.smooth_residual(fit.field) > max(fit.residual / 2, 10 * EXACT)


def _rounds_allowed(pattern: Pattern) -> int:
    operator = pattern.problem.operator
    if len(operator.field_shape) == 1 or not pattern.looks_oversampled:
        return 2
    return _MOST_ROUNDS if operator.field_size < _LARGE else 3


def _settled(search: StartSearch) -> bool:
    """Say whether another round has little to gain. The later it is, the less is asked."""
    near = _CLOSE_ENOUGH * (1 + max(search.rounds - 2, 0) / 3)
    if search.rounds > 1 and search.pattern.amplitudes.size >= _LARGE:
        near = max(near, search.same_field)
    return search.is_confirmed and search.agreeing[1] in search.good and search.spread <= near


def _combined(driver: Driver, problem: Problem, search: StartSearch) -> Fit:
    """Refine the mean of the good starts that agree, or the best alone if the mean fits worse."""
    best, peers = search.starts[0], [start for start in search.agreeing if start in search.good]
    fit = refined(driver, problem, _mean(search, peers))
    if len(peers) > 1 and not is_as_good(problem, fit, best.fit) and not driver.spent:
        alone = refined(driver, problem, best.field)
        fit = fit if is_as_good(problem, fit, alone) else alone
    return tightened(driver, problem, fit)


def _mean(search: StartSearch, starts: list[Start]) -> Array:
    """Average on the best start's support, which is among these."""
    best = search.starts[0]
    fields = [start.field for start in starts if start.real == best.real]
    return np.asarray(sum(fields) / len(fields) * (best.field != 0))
