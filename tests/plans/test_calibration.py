"""Faults that are made in plain NumPy must be found, measured and mended."""

import numpy as np
import pytest
from cases import diffract, draw_masks, smooth_field
from cases import error as error_up_to_phase
from scipy.ndimage import gaussian_filter

import prcli
from prcli.plans.calibration import estimate
from prcli.simulate.objects import diatom

SHAPE, PHOTONS = (38, 46), 1000


def shown(levels, depth=1, gamma=1, crosstalk=0, zero_order=0):
    phases = gaussian_filter(2 * np.pi * depth * (levels / 256) ** gamma, crosstalk, axes=(1, 2))
    return np.exp(1j * phases) + zero_order


def measure(rng, count=8, blur=0, background=0, cell=1, **modulator):
    levels = rng.integers(256, size=(count, SHAPE[0] // cell, SHAPE[1] // cell))
    field = np.sqrt(PHOTONS) * smooth_field(rng, SHAPE)
    frames = diffract(shown(levels.repeat(cell, 1).repeat(cell, 2), **modulator), field)
    frames = gaussian_filter(frames, blur, mode="wrap", axes=(1, 2)) + background
    operator = prcli.CodedDiffraction(levels, phase_levels=256, mask_cell=cell)
    return rng.poisson(frames), operator, field


def solve(frames, operator, **options):
    return prcli.reconstruct(frames, operator, **{"origin": "corner", "threads": 1} | options)


def error(result, truth):
    factor = np.vdot(result.field, truth) / np.vdot(result.field, result.field)
    return np.linalg.norm(factor * result.field - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("fault", "term", "key", "value"),
    [
        ({"depth": 0.72}, "response", "depth", 0.72),
        ({"depth": 1.15}, "response", "depth", 1.15),
        ({"zero_order": 0.2j}, "zero-order", "amplitude", 0.2),
        ({"crosstalk": 0.5, "cell": 2}, "crosstalk", "pixels", 0.5),
        ({"blur": 0.5}, "blur", "pixels", 0.5),
        ({"background": 200}, "background", "level", 200),
    ],
)
def test_a_fault_is_found_measured_and_mended(rng, fault, term, key, value):
    frames, operator, truth = measure(rng, **fault)
    result = solve(frames, operator)
    assert result.verdict == "recovered"
    assert error(result, truth) < min(0.035, 1.5 * result.estimated_error)
    assert result.facts["calibration"][term][key] == pytest.approx(value, rel=0.05)
    assert result.facts["corrected_residual"] < 0.7 * result.residual


def test_a_curved_response_is_traced_among_other_faults(rng):
    faults = {"depth": 0.85, "gamma": 1.2, "zero_order": 0.1, "crosstalk": 0.4, "cell": 2}
    frames, operator, truth = measure(rng, **faults)
    result = solve(frames, operator)
    curve = result.facts["calibration"]["response"]
    assert np.std(curve["phases"] - 0.85 * np.power(curve["levels"], 1.2)) < 0.003
    assert (result.verdict, error(result, truth) < 0.025) == ("recovered", True)


def test_complex_masks_may_have_wrapped_at_half_a_turn(rng):
    phases, truth = rng.uniform(-np.pi, np.pi, (8, *SHAPE)), 30 * smooth_field(rng, SHAPE)
    frames = rng.poisson(diffract(np.exp(0.8j * phases), truth))
    result = solve(frames, prcli.CodedDiffraction(np.exp(1j * phases)))
    assert result.facts["calibration"]["response"]["depth"] == pytest.approx(0.8, rel=0.02)
    assert error(result, truth) < 0.025


def test_a_camera_that_is_turned_and_too_near(rng):
    (rows, columns), turn, scale = (22, 26), np.radians(-2.5), 0.975
    masks, truth = shown(rng.integers(256, size=(5, rows, columns))), smooth_field(rng, (22, 26))
    down, across = np.meshgrid(np.arange(-22, 22), np.arange(-26, 26), indexing="ij")
    seen = (down + 1j * across) * np.exp(-1j * turn) / scale
    first = np.exp(-1j * np.pi * np.multiply.outer(seen.real, np.arange(rows)) / rows)
    second = np.exp(-1j * np.pi * np.multiply.outer(seen.imag, np.arange(columns)) / columns)
    frames = rng.poisson(abs(np.einsum("ijr,lrc,ijc->lij", first, masks * truth, second)) ** 2)
    result = solve(frames, prcli.CodedDiffraction(masks, (44, 52)), origin="center")
    terms = result.facts["calibration"]
    assert terms["rotation"]["degrees"] == pytest.approx(-2.5, rel=0.02)
    assert terms["scale"]["factor"] == pytest.approx(scale, abs=0.001)
    assert (result.verdict, error(result, truth) < 0.03) == ("recovered", True)


def test_a_distance_that_is_five_percent_off(rng):
    masks, truth = shown(rng.integers(256, size=(8, *SHAPE))), 30 * smooth_field(rng, SHAPE)
    down, across = (np.fft.fftfreq(size, 5e-6) for size in SHAPE)
    axial = np.sqrt(650e-9**-2 - down[:, None] ** 2 - across**2)
    waves = np.fft.ifft2(np.fft.fft2(masks * truth) * np.exp(2j * np.pi * 0.95e-3 * axial))
    operator = prcli.MaskedNearField(masks, 1e-3, 650e-9, 5e-6)
    result = solve(rng.poisson(abs(waves) ** 2), operator)
    assert result.facts["calibration"]["distances"]["metres"][0] == pytest.approx(0.95e-3, rel=2e-3)
    assert (result.verdict, error(result, truth) < 0.03) == ("recovered", True)


def test_clean_data_get_no_term_and_pay_nothing(rng):
    frames, operator, _ = measure(rng)
    tried, untried = solve(frames, operator), solve(frames, operator, calibrate="none")
    assert tried.facts["calibration"] == {}
    assert tried.iterations == untried.iterations


def test_terms_that_are_held_serve_another_object_with_fewer_masks(rng):
    faults = {"depth": 0.8, "gamma": 1.2, "zero_order": 0.15}
    earlier = solve(*measure(rng, **faults)[:2])
    frames, operator, truth = measure(rng, 4, **faults)
    held = solve(frames, operator, calibration=earlier)
    perfect = solve(rng.poisson(diffract(operator.masks, truth)), operator)
    assert error(held, truth) < 1.3 * error(perfect, truth)
    zero_orders = (each.facts["calibration"]["zero-order"] for each in (earlier, held))
    assert next(zero_orders) == pytest.approx(next(zero_orders))


@pytest.mark.parametrize("options", [{"calibrate": "none"}, {"method": "altmin"}])
@pytest.mark.parametrize("fault", [{"depth": 0.75}, {"gamma": 1.3}, {"blur": 0.5}])
def test_a_fault_that_is_not_fitted_counts_in_the_verdict(rng, options, fault):
    frames, operator, truth = measure(rng, **fault)
    result = solve(frames, operator, **options)
    assert result.facts["calibration"] == {}
    assert "--calibrate auto" in result.reason
    if result.verdict == "recovered":
        assert result.estimated_error == pytest.approx(error(result, truth), rel=0.3)


def test_a_named_method_runs_on_the_calibrated_instrument(rng):
    frames, operator, truth = measure(rng, depth=0.8)
    result = solve(frames, operator, method="altmin", calibrate=["response"])
    assert set(result.history["method"]) == {"altmin"}
    assert (result.verdict, error(result, truth) < 0.025) == ("recovered", True)


def test_a_term_that_the_set_up_lacks_is_refused(rng):
    with pytest.raises(prcli.InputError, match=r"distances, which this set-up lacks.*response"):
        solve(*measure(rng)[:2], calibrate="distances")


def test_barely_lit_pixels_are_damped(rng):
    down, across = np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
    beam = np.exp(-4 * (down**2 + across**2))
    masks = beam * shown(rng.integers(256, size=(8, *SHAPE)))
    truth = 100 * smooth_field(rng, SHAPE)
    result = solve(rng.poisson(diffract(masks, truth)), prcli.CodedDiffraction(masks))
    assert abs(result.field).max() < 1.5 * abs(truth).max()
    lit = beam > 0.3
    assert error_up_to_phase(result.field[lit], truth[lit]) < 0.02
    assert result.estimated_error < 0.1
    assert (result.verdict, result.facts["barely_lit"] > 0) == ("recovered", True)


@pytest.mark.parametrize("other", [{}, {"background": 150}])
def test_a_large_problem_scores_its_terms_on_a_few_frames(rng, monkeypatch, other):
    monkeypatch.setattr(estimate, "_LARGE", 0)
    monkeypatch.setattr(estimate.last_frames, "__defaults__", (3 * SHAPE[0] * SHAPE[1], 1))
    frames, operator, truth = measure(rng, depth=0.75, **other)
    result = solve(frames, operator)
    assert result.facts["calibration"]["response"]["depth"] == pytest.approx(0.75, rel=0.02)
    assert (result.verdict, error(result, truth) < 0.025) == ("recovered", True)


def test_a_background_that_hides_in_photon_noise_shows_in_the_contrast(rng):
    masks, truth = shown(rng.integers(256, size=(4, *SHAPE))), 3 * smooth_field(rng, SHAPE)
    frames = rng.poisson(diffract(masks, truth) + 3.5)
    result = solve(frames, prcli.CodedDiffraction(masks), calibrate="none")
    assert error(result, truth) > 0.3  # which no recovered field may have
    assert result.verdict != "recovered"


def test_a_black_level_is_found_in_planes_without_masks(rng):
    planes, truth = (
        prcli.NearField((32, 36), [-500, -150, 200, 550], 0.65, 5),
        50 * diatom((32, 36)),
    )
    result = solve(rng.poisson(abs(planes.forward(truth)) ** 2 + 600), planes)
    assert result.facts["calibration"]["background"]["level"] == pytest.approx(600, rel=0.1)
    assert error(result, truth) < 2 * result.estimated_error


def test_a_wide_blur_of_flat_frames_is_no_recovery(rng):
    masks, point = draw_masks(rng, 4, SHAPE), np.zeros(SHAPE)
    point[5, 7] = 1
    result = solve(diffract(masks, point), prcli.CodedDiffraction(masks), calibrate="blur")
    assert result.verdict != "recovered"


def test_masks_wider_than_the_frames_give_the_part_that_the_camera_sees(rng):
    masks, truth = shown(rng.integers(256, size=(8, *SHAPE))), 30 * smooth_field(rng, SHAPE)
    seen = np.s_[..., 7:31, 8:38]
    frames = abs(prcli.MaskedNearField(masks, 0.3e-3, 650e-9, 5e-6).forward(truth)[seen]) ** 2
    operator = prcli.MaskedNearField(masks, 0.3e-3, 650e-9, 5e-6, frame_shape=(24, 30))
    result = solve(rng.poisson(frames), operator)
    assert result.reason.endswith("where it is well lit.")
    assert error_up_to_phase(result.field[seen], truth[seen]) < min(
        0.05, 2 * result.estimated_error
    )
    assert abs(result.field).max() < 2 * abs(truth).max()


def test_a_run_that_stops_before_it_calibrates_says_so(rng):
    result = solve(*measure(rng, depth=0.8)[:2], iterations=25)
    assert result.verdict != "recovered"
    assert "phase depth 0.80 of a turn): more --iterations would" in result.reason
