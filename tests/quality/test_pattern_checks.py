"""Each check of a single pattern's verdict, on starts that are made up rather than searched for."""

import numpy as np
import pytest
from cases import normal

from prcli import SinglePattern
from prcli.plans.pattern.auto import PatternSolution
from prcli.plans.pattern.search import ScoredStart, StartSearch
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.quality import pattern_verdict
from prcli.solvers.driver import Driver
from prcli.solvers.task import NON_FINITE, STALL, Fit

SHAPE = (36, 40)


def block(rows=10, columns=11):
    field = np.zeros(SHAPE, complex)
    field[8 : 8 + rows, 8 : 8 + columns] = 1 + 0.3j * np.random.default_rng(0).random(columns)
    return field


def changed(field, by, rng):
    """Return a field on the same support, at this relative distance."""
    change = normal(rng, *field.shape) * (field != 0)
    return field + by * change * np.linalg.norm(field) / np.linalg.norm(change)


def pattern_of(field):
    return abs(np.fft.fftn(field, norm="ortho")) ** 2


def problem_of(intensities):
    return Problem.of(SinglePattern(intensities.shape).prepared(complex, 1), intensities[None])


def fit_of(problem, field, stop=STALL):
    field = field / problem.field_unit
    return Fit("made up", field, problem.residual(field), stop, 1, {})


def searched(intensities, fields, scores=(0.01, 0.011, 0.011)):
    problem = problem_of(intensities)
    search, fits = StartSearch(Driver(), problem), [fit_of(problem, field) for field in fields]
    pairs = zip(fits, scores, strict=True)
    search._rank([ScoredStart(fit, s, s, s, False, True, fit.field) for fit, s in pairs])
    best = search.starts[0].fit
    return PatternSolution(problem, best, search=search, found=best)


def judged(solution):
    return pattern_verdict.judge_pattern(Driver(), solution.problem, solution, Detector())


def three_starts(field, rng, apart=0.01, intensities=None):
    fields = [field, changed(field, apart, rng), changed(field, apart, rng)]
    return searched(pattern_of(field) if intensities is None else intensities, fields)


def test_starts_that_agree_pass_every_check(rng):
    judgement = judged(three_starts(block(), rng))
    assert (judgement.verdict, judgement.facts["shape_settled"]) == ("recovered", True)


def test_a_field_that_overflows_fails():
    problem = problem_of(pattern_of(block()))
    judgement = judged(Solution(problem, fit_of(problem, block(), NON_FINITE)))
    assert (judgement.failed_check, judgement.verdict) == ("overflows", "failed")


def test_a_field_with_another_pattern_is_a_misfit(rng):
    judgement = judged(three_starts(block(), rng, intensities=pattern_of(block(6, 14))))
    assert (judgement.failed_check, judgement.verdict) == ("misfit", "failed")


def test_a_line_has_too_few_dimensions(rng):
    assert judged(three_starts(block()[9], rng)).failed_check == "dimensions"


def test_an_object_that_fills_the_array_has_too_few_measurements(rng):
    judgement = judged(three_starts(block(28, 32), rng))
    assert judgement.failed_check == "measurements"
    assert "not oversampled" in judgement.warnings[0]


@pytest.mark.parametrize(("score", "code"), [(0.0101, "rival"), (0.012, "starts_agreeing")])
def test_a_different_field_is_a_rival_only_if_it_fits_as_well(score, code):
    fields = [block(), block(5, 14), block(14, 5)]
    judgement = judged(searched(pattern_of(block()), fields, (0.01, score, 0.02)))
    assert (judgement.failed_check, judgement.facts["shape_settled"]) == (code, False)


@pytest.mark.parametrize(("apart", "code"), [(0.01, None), (0.08, "starts_agreeing")])
def test_two_starts_are_enough_only_if_nearly_identical(apart, code, rng):
    fields = [block(), changed(block(), apart, rng), block(5, 14)]
    assert judged(searched(pattern_of(block()), fields, (0.01, 0.011, 0.1))).failed_check == code


def test_a_gaussian_has_no_edges(rng):
    field = np.exp(-np.sum((np.indices(SHAPE) - 18) ** 2, axis=0) / 20) + 0j
    assert judged(three_starts(field, rng)).failed_check == "edges"


def test_starts_that_differ_by_a_fifth_have_too_large_an_error(rng):
    judgement = judged(three_starts(block(), rng, apart=0.2))
    assert (judgement.failed_check, judgement.facts["shape_settled"]) == ("error", True)
    assert judgement.estimated_error == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(("apart", "code"), [(0.03, None), (0.08, "spread")])
def test_a_systematic_misfit_allows_little_spread(apart, code, rng):
    too_bright = 1.05 * pattern_of(block())
    assert judged(three_starts(block(), rng, apart, too_bright)).failed_check == code


@pytest.mark.parametrize(("noise", "code"), [(0.01, None), (0.06, "elongation")])
def test_elongation_counts_only_in_noise(noise, code, rng):
    rod = block(3, 17)
    amplitudes = np.sqrt(pattern_of(rod))
    amplitudes += noise * np.sqrt(np.mean(amplitudes**2)) * rng.normal(size=SHAPE)
    assert judged(three_starts(rod, rng, intensities=amplitudes**2)).failed_check == code


def test_a_lone_best_score_gives_way_to_starts_that_agree(rng):
    fields = [block(5, 14), *(changed(block(), 0.05, rng) for _ in range(3))]
    search = searched(pattern_of(block()), fields, (0.01, 0.0105, 0.011, 0.011)).search
    assert (search.starts[0].score, len(search.agreeing)) == (0.0105, 3)


def test_a_named_method_is_uncertain_where_restarts_would_cost_too_much(monkeypatch):
    monkeypatch.setattr(pattern_verdict, "_CHECKING_WORK", 0)
    problem = problem_of(pattern_of(block()))
    assert judged(Solution(problem, fit_of(problem, block()))).failed_check == "restarts"


@pytest.mark.parametrize(("gain", "verdict"), [(1, "failed"), (1.2, "uncertain")])
def test_a_named_method_far_from_the_searchs_field_is_a_shortfall(gain, verdict, rng, monkeypatch):
    """It has failed if the search fits much better, which with a wrong gain it does not."""
    found = three_starts(block(), rng, intensities=gain * pattern_of(block()))
    monkeypatch.setattr(pattern_verdict, "solve_pattern", lambda *_, **__: found)
    judgement = judged(Solution(found.problem, fit_of(found.problem, changed(block(), 0.16, rng))))
    assert (judgement.failed_check, judgement.verdict) == ("shortfall", verdict)
