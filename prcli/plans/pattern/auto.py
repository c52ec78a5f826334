"""The default plan for one pattern: run random starts until several agree, and average those."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import Interrupted
from prcli.footprints import PATTERN_FIT, PATTERN_SEARCH, Footprint
from prcli.memory import require_memory
from prcli.plans.pattern.binning import BinnedCopy
from prcli.plans.pattern.chains import on_support
from prcli.plans.pattern.polish import briefly_fitted, is_as_good, refined, tightened
from prcli.plans.pattern.search import CLOSE_AGREEMENT, ROUND_PASSES, ScoredStart, StartSearch
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.task import Fit

_MOST_ROUNDS = 6  # of four starts each, unless --starts asks for more
_LARGE = 1 << 18  # from this many pixels a round takes many seconds, so fewer rounds are run


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternSolution(Solution):
    """A solution together with the search that found it, which is the verdict's evidence."""

    search: StartSearch
    found: Fit  # the final fit on the grid that was searched, which may be a binned copy's


def solve_pattern(
    driver: Driver,
    problem: Problem,
    detector: Detector,
    start: Array | str | None = None,
    starts: int = 1,
    rounds: int = _MOST_ROUNDS,
) -> PatternSolution:
    """Reconstruct the field from one oversampled far-field pattern.

    Hot pixels are masked first. A heavily oversampled pattern is searched on a binned copy, and the
    result is then refined on all pixels. `start` replaces one of the first round's random starts,
    `starts` is the least number of starts to try, and `rounds` limits the rounds beyond that.
    """
    _require_memory_for(problem, PATTERN_FIT)
    pattern = Pattern(problem)
    hot = pattern.arranged(pattern.spikes(detector.photon) & (detector.model != "none"))
    problem, field = problem.without(hot), start if isinstance(start, np.ndarray) else None
    copy = BinnedCopy.of(Pattern(problem) if hot.any() else pattern)
    searched = copy.problem if copy else problem
    _require_memory_for(searched, PATTERN_SEARCH)
    with _reporting_full_fields(driver, copy):
        search = StartSearch(driver, searched)
        search.run_round(copy.cropped(field) if copy and field is not None else field)
    rounds = min(rounds, _rounds_allowed(search.pattern))

    def finished(least_starts: int) -> tuple[Fit, Fit]:
        """Complete the search, and return its fit on the searched grid and on all pixels."""
        with _reporting_full_fields(driver, copy):
            found = _search_and_combine(driver, searched, search, least_starts, rounds)
        return found, _refit_unbinned(driver, copy, search, found) if copy else found

    found, fit = finished(starts)
    # Most starts of the first round are alike, and may share a false minimum. So their agreement
    # alone counts only for a field that fits the data to the noise.
    may_go_on = rounds > 1 and driver.passes_left > 2 * ROUND_PASSES
    if search.rounds == 1 and may_go_on and not _fits_to_noise(problem, fit, detector):
        found, fit = finished(search.tried + 1)
    notes: tuple[str, ...] = ()
    if copy:
        shape = shape_text(found.field.shape)
        notes = (f"The pattern is heavily oversampled, so starts were compared on {shape} bins.",)
    solution = PatternSolution(problem, fit, hot=hot, notes=notes, search=search, found=found)
    if isinstance(start, str) and start == "spectral":
        unused = "--init spectral was not used: it cannot estimate a field from a single pattern."
        return replace(solution, warnings=(unused,))
    return solution


def _require_memory_for(problem: Problem, footprint: Footprint) -> None:
    """Raise an error if a step with this footprint would need more memory than is allowed."""
    operator = problem.operator
    needed = footprint.size(operator.data_shape, double=operator.dtype == np.complex128)
    remedy = "Make the pattern smaller with --crop or --bin."
    require_memory(needed, "Comparing starts on this pattern", remedy, problem.max_memory)


@contextlib.contextmanager
def _reporting_full_fields(driver: Driver, copy: BinnedCopy | None) -> Iterator[None]:
    """Make the driver report full-size fields while it works on a binned copy, if there is one.

    The logged errors are then those of the full field, and an interrupted run still leaves one.
    """
    if copy is None:
        yield
        return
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


def _fits_to_noise(problem: Problem, fit: Fit, detector: Detector) -> bool:
    """Say whether a fit is exact, or leaves no more misfit than the known noise explains."""
    if fit.residual < EXACT:
        return True
    moduli = problem.operator.moduli(fit.field)
    return detector.noise(on_support(problem, fit.field), moduli).explains


def _search_and_combine(
    driver: Driver, problem: Problem, search: StartSearch, starts: int, rounds: int
) -> Fit:
    """Run more rounds of starts until they agree or a limit is met, and combine the best ones."""
    while driver.passes_left > 100 and (
        search.tried < starts or (search.rounds < rounds and not _has_converged(search))
    ):
        search.run_round()
    problem = _with_realness_found(problem, search)
    fit = _combined(driver, problem, search)
    if _agree_only_in_shape(search, fit) and not driver.spent:
        fit = briefly_fitted(driver, problem, _mean_field(search, search.of_one_shape))
    return fit


def _refit_unbinned(driver: Driver, copy: BinnedCopy, search: StartSearch, found: Fit) -> Fit:
    """Pad the field found on the binned copy to full size, and fit it to the unbinned pattern."""
    problem, field = _with_realness_found(copy.whole, search), copy.enlarged(found.field)
    fit = briefly_fitted(driver, problem, field, rounds=1)
    if _agree_only_in_shape(search, found) or driver.spent:
        return fit
    return refined(driver, problem, fit.field)


def _with_realness_found(problem: Problem, search: StartSearch) -> Problem:
    """Return the problem, constrained to a real field if the best start was."""
    return replace(problem, constraints=replace(problem.constraints, real=search.starts[0].real))


def _agree_only_in_shape(search: StartSearch, fit: Fit) -> bool:
    """Say whether several starts share a shape but not its values, with a systematic misfit.

    Each start then fits the model's faults in its own way, so their mean is nearer the truth than
    any converged fit is.
    """
    several = len(search.of_one_shape) > 2 and search.spread > CLOSE_AGREEMENT
    return several and is_systematic(search.pattern, fit)


def is_systematic(pattern: Pattern, fit: Fit) -> bool:
    """Say whether over half of the residual is correlated between pixels, and so is not noise."""
    return pattern.smooth_residual(fit.field) > max(fit.residual / 2, 10 * EXACT)


def _rounds_allowed(pattern: Pattern) -> int:
    """Return the most rounds worth running: fewer for a large pattern or an ill-posed one."""
    operator = pattern.problem.operator
    if len(operator.field_shape) == 1 or not pattern.looks_oversampled:
        return 2
    return _MOST_ROUNDS if operator.field_size < _LARGE else 3


def _has_converged(search: StartSearch) -> bool:
    """Say whether enough good starts agree closely enough to end the search.

    The spread that is accepted grows with each round after the second, since further rounds are
    ever less likely to lower it.
    """
    near = CLOSE_AGREEMENT * (1 + max(search.rounds - 2, 0) / 3)
    if search.rounds > 1 and search.pattern.amplitudes.size >= _LARGE:
        near = max(near, search.same_field)
    return search.is_confirmed and search.agreeing[1] in search.good and search.spread <= near


def _combined(driver: Driver, problem: Problem, search: StartSearch) -> Fit:
    """Return the refined mean of the good starts that agree, on a tightened support.

    If the mean fits worse than the best start does alone, that start is used instead.
    """
    best, peers = search.starts[0], [start for start in search.agreeing if start in search.good]
    fit = refined(driver, problem, _mean_field(search, peers))
    if len(peers) > 1 and not is_as_good(problem, fit, best.fit) and not driver.spent:
        alone = refined(driver, problem, best.field)
        fit = fit if is_as_good(problem, fit, alone) else alone
    return tightened(driver, problem, fit)


def _mean_field(search: StartSearch, starts: list[ScoredStart]) -> Array:
    """Average the aligned fields of `starts`, within the support of the best start.

    Real and complex starts are not mixed: only those of the best start's kind are used.
    """
    best = search.starts[0]
    fields = [start.field for start in starts if start.real == best.real]
    return np.asarray(sum(fields) / len(fields) * (best.field != 0))
