"""Each rarer check of a stack's verdict, triggered by the situation that it is there for."""

from dataclasses import replace

import numpy as np
from cases import coded, diffract, draw_masks, failed_check, normal, smooth_field
from scipy.ndimage import gaussian_filter

import prcli
from prcli.plans.solution import Solution
from prcli.problem.constraints import Constraints
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected
from prcli.problem.problem import Problem
from prcli.problem.terms.blur import Blur
from prcli.problem.terms.registry import Calibration
from prcli.quality.verdict import judge
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Task

SHAPE = (12, 14)
FAR_APART = [0, 100, 300]  # distances at which the planes differ greatly


def judged(frames, operator, start, blur=None, **constraints):
    """Judge the fit nearest to `start`, without the slow searches for terms and conventions."""
    problem = Problem.of(operator.prepared(complex, 1), 1.0 * frames, Constraints(**constraints))
    given, driver = replace(problem, calibration=Calibration(suspected={})), Driver()
    start = start.astype(complex) / given.field_unit
    terms = (Blur.restored(given, {"pixels": blur}),) if blur else ()
    problem = corrected(given, terms, start)
    solution = Solution(problem, driver.run(Task(LBFGS, problem, start)), terms=terms)
    return judge(driver, given, solution, Detector.of(given))


def outcome(judgement):
    return judgement.verdict, judgement.failed_check


def solve(masks, frames, *method, **options):
    operator = prcli.CodedDiffraction(masks)
    return prcli.reconstruct(frames, operator, *method, origin="corner", **options)


def test_an_iteration_that_diverges_fails(rng):
    masks, field, frames = coded(rng, 6, SHAPE)
    result = solve(masks, frames, "wirtinger", init=1e6 * field)
    assert (result.verdict, failed_check(result)) == ("failed", "overflows")


def test_many_wrong_masks_leave_most_of_the_variance_unexplained(rng):
    _, field, frames = coded(rng, 12, (20, 24))
    wrong = prcli.CodedDiffraction(draw_masks(rng, 12, (20, 24)))
    assert outcome(judged(frames, wrong, field)) == ("failed", "misfit")


def test_few_wrong_masks_fit_better_but_would_need_too_much_noise(rng):
    _, field, frames = coded(rng, 3, (20, 24), "phase")
    wrong = prcli.CodedDiffraction(draw_masks(rng, 3, (20, 24), "phase"))
    assert outcome(judged(frames**1.4, wrong, field)) == ("failed", "misfit_as_noise")


def test_planes_that_no_field_explains_fail_because_starts_disagree(rng):
    frames, operator = abs(normal(rng, 3, *SHAPE)) ** 2, prcli.NearField(SHAPE, FAR_APART, 0.65, 5)
    assert outcome(judged(frames, operator, normal(rng, *SHAPE))) == ("failed", "disputed_misfit")


def test_swapped_frames_are_named(rng):
    masks, field, frames = coded(rng, 12, SHAPE)
    judgement = judged(frames[[1, 0, *range(2, 12)]], prcli.CodedDiffraction(masks), field)
    assert outcome(judgement) == ("failed", "worst_frame")
    assert "(0, 1, counting from 0)" in judgement.reason


def test_masks_with_large_errors_make_the_frames_contradict_each_other(rng):
    masks, field = draw_masks(rng, 3, SHAPE, "phase"), smooth_field(rng, SHAPE)
    frames = diffract(masks * np.exp(0.65j * rng.normal(size=masks.shape)), field, (24, 28))
    judgement = judged(frames, prcli.CodedDiffraction(masks, (24, 28)), field)
    assert outcome(judgement) == ("failed", "frames_disagree")


def test_a_wide_blur_leaves_too_few_independent_measurements(rng):
    masks, field, frames = coded(rng, 4, SHAPE)
    frames = gaussian_filter(frames, (0, 1.2, 1.2), mode="wrap")
    judgement = judged(frames, prcli.CodedDiffraction(masks), field, blur=1.2)
    assert outcome(judgement) == ("uncertain", "independent_measurements")


def test_a_single_point_could_be_anywhere(rng):
    masks, point = draw_masks(rng, 6, SHAPE, "phase"), np.zeros(SHAPE)
    point[3, 4] = 1
    judgement = judged(diffract(masks, point), prcli.CodedDiffraction(masks), point)
    assert outcome(judgement) == ("uncertain", "points")


def test_a_vortex_is_a_false_minimum_that_a_restart_escapes():
    operator, (rows, columns) = prcli.NearField(SHAPE, FAR_APART, 0.65, 5), np.indices(SHAPE)
    field = np.exp(-((rows - 5.5) ** 2 + (columns - 6.5) ** 2) / 30)
    vortex = field * np.exp(1j * np.arctan2(rows - 5.5, columns - 6.5))
    judgement = judged(operator.intensities(field), operator, vortex)
    assert outcome(judgement) == ("failed", "better_start")


def test_an_exact_fit_to_planes_needs_restarts_that_reach_it(rng):
    operator, field = prcli.NearField((20, 24), [0, 60, 120], 0.65, 5), normal(rng, 20, 24)
    judgement = judged(operator.intensities(field), operator, field)
    assert outcome(judgement) == ("uncertain", "starts_agreeing")


def test_noise_of_unknown_size_lowers_the_limit_on_the_error(rng):
    masks, field, counts = coded(rng, 6, (20, 24), photons=4)
    frames = counts + 0.1 * rng.normal(size=counts.shape)
    judgement = judged(frames, prcli.CodedDiffraction(masks), field)
    assert outcome(judgement) == ("uncertain", "unexplained_error")


def test_few_spare_measurements_lower_the_limit_on_the_error(rng):
    matrix, field = normal(rng, 100, 28), 1.2 * normal(rng, 28)
    judgement = judged(rng.poisson(abs(matrix @ field) ** 2), prcli.Matrix(matrix), field)
    assert outcome(judgement) == ("uncertain", "error_with_little_spare")


def test_a_quotient_is_no_surer_than_its_reference(rng):
    masks, _, frames = coded(rng, 6, SHAPE)
    result = solve(masks, frames, reference=replace(solve(masks, frames), verdict="uncertain"))
    assert (result.verdict, failed_check(result)) == ("uncertain", "reference")


def test_a_smooth_field_must_be_near_the_one_that_the_data_give(rng):
    masks, _, frames = coded(rng, 6, SHAPE)
    result = solve(masks, frames, "ep", smooth=True, iterations=1)
    assert (result.verdict, failed_check(result)) == ("uncertain", "moved_by_prior")


def test_a_smooth_field_is_doubted_where_a_background_lowers_the_contrast(rng):
    masks, _, counts = coded(rng, 2, (40, 48), "phase", photons=1000)
    result = solve(masks, counts + 250, smooth=True, calibrate="none")
    assert (result.verdict, failed_check(result)) == ("uncertain", "error_at_low_contrast")
