"""Each test shows a situation that one of the plans' special cases exists for."""

from dataclasses import replace

import numpy as np
import pytest
from cases import coded, diffract, draw_masks, error, normal, smooth_field

import prcli
from prcli.arrays import distance
from prcli.plans import auto
from prcli.plans.pupil import with_background
from prcli.plans.solution import Solution
from prcli.problem.constraints import Constraints
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import Calibration
from prcli.simulate.objects import diatom
from prcli.solvers.driver import Driver
from prcli.solvers.task import STALL, Fit
from prcli.stack import smooth_advice
from prcli.stack.conventions import Convention, Measurement

SHAPE = (20, 22)


def measurement(masks, frames):
    operator = prcli.CodedDiffraction(masks, frames.shape[1:]).prepared(np.complex64, 1)
    return Measurement(frames, operator, Constraints(), Calibration())


@pytest.mark.parametrize("conjugate", [False, True])
def test_flipped_frames_are_recovered_only_if_the_masks_are_not_conjugate_too(conjugate, rng):
    """Oversampled frames give only weak evidence between a field and its mirror image."""
    masks, field = draw_masks(rng, 4, SHAPE, "phase"), 1 + 0.3 * normal(rng, *SHAPE)
    frames = diffract(masks.conj() if conjugate else masks, field, (40, 44))
    flipped, operator = np.fft.fftshift(frames, (1, 2))[:, ::-1], prcli.CodedDiffraction
    result = prcli.reconstruct(
        flipped, operator(masks, (40, 44)), orientation="auto", origin="center"
    )
    if conjugate:
        assert result.verdict == "uncertain" and "flip-rows,conjugate fits" in result.reason
    else:
        assert result.verdict == "recovered" and error(result.field, field) < 1e-4


def test_a_tilted_field_is_not_taken_for_a_half_turn_and_conjugate_masks(rng):
    measured = measurement(draw_masks(rng, 4, SHAPE), np.ones((4, *SHAPE)))
    rows, columns = np.indices(SHAPE)
    ramp, stated = np.exp(2j * np.pi * (rows / SHAPE[0] + columns / SHAPE[1])), Convention("center")
    for tilt in (ramp, ramp.conj()):
        assert measured.unmirrored(stated, 0.3 + tilt) == (stated, None)


def test_the_spike_of_wrong_binary_masks_is_not_taken_for_amplitudes(rng):
    frames = coded(rng, 6, SHAPE, "binary")[2]
    measured = measurement(draw_masks(rng, 6, SHAPE, "binary"), frames)
    stated, driver = Convention("corner"), Driver()
    residual = auto.first_fit(driver, measured.problem(stated), None).fit.residual
    assert measured.better_power(driver, stated, residual) is None


@pytest.mark.parametrize(("residual", "ends"), [(0.05, True), (0.25, False)])
def test_sparse_starts_that_agree_end_the_search_only_if_they_fit(residual, ends, rng):
    matrix, field = normal(rng, 24, 32), normal(rng, 32)
    operator = prcli.Matrix(matrix).prepared(np.complex128, 1)
    problem = Problem.of(operator, abs(matrix @ field) ** 2, Constraints(sparsity=3))
    fit = Fit("ep", field, residual, STALL, 1, {})
    assert auto._needs_no_restart(Solution(problem, fit, (fit,)), Detector()) == ends


def test_smooth_is_not_tried_on_a_short_vector(rng, monkeypatch):
    monkeypatch.delattr(smooth_advice, "restart_without_some")
    matrix = normal(rng, 60, 32)
    result = prcli.reconstruct(abs(matrix @ normal(rng, 32)) ** 2, prcli.Matrix(matrix))
    assert result.verdict == "uncertain" and "--smooth" not in result.reason


def test_a_small_hologram_gets_the_passes_that_a_large_object_needs(rng):
    operator = prcli.NearField((96, 121), 4e-3, 650e-9, 5e-6)
    truth = 30 * diatom((96, 121))
    frame = rng.poisson(abs(operator.forward(truth)) ** 2)
    assert distance(prcli.reconstruct(frame, operator, smooth=True).field, truth) < 0.4


def test_the_beam_around_a_bright_bead_is_not_taken_for_a_background(rng):
    shape = 24, 26
    planes = prcli.NearField(shape, np.linspace(-1.2, 1.2, 5), 0.52, 0.16, na=0.8)
    field = 30 + smooth_field(rng, shape)
    field[12, 13] += 600
    frames = rng.poisson(abs(planes.forward(field)) ** 2).astype(float)
    assert frames.max() > 10 * np.median(frames)
    problem = Problem.of(planes.prepared(np.complex64, 1), frames)
    problem = replace(problem, calibration=Calibration(tried=("background",)))
    assert not with_background(Driver(), problem).calibration.held


@pytest.mark.parametrize(("photons", "methods"), [(1000, {"ep"}), (10, {"ep", "lbfgs"})])
def test_many_photons_need_no_fit_by_the_likelihood(rng, photons, methods):
    masks, field, counts = coded(rng, 6, (90, 101), "phase", photons=photons)
    operator = prcli.CodedDiffraction(masks)
    quick = prcli.reconstruct(counts, operator, origin="corner")
    likeliest = prcli.reconstruct(counts, operator, origin="corner", noise="poisson")
    assert set(quick.history["method"]) == methods and quick.verdict == "recovered"
    assert error(quick.field, field) < 1.01 * error(likeliest.field, field)
