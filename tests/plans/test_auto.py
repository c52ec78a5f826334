import numpy as np
import pytest
from cases import coded, diffract, draw_masks, error, failed_check, normal, smooth_field

import prcli


def solve(masks, intensities, *method, **options):
    operator = prcli.CodedDiffraction(masks, intensities.shape[1:])
    return prcli.reconstruct(intensities, operator, *method, **options)


@pytest.mark.parametrize("origin", ["corner", "center"])
@pytest.mark.parametrize(
    ("kind", "count", "real", "scale"),
    [
        ("octanary", 3, False, 1),
        ("phase", 3, False, 1e-9),
        ("gaussian", 3, False, 1e6),
        ("binary", 4, False, 1),
        ("octanary", 2, True, 1),
    ],
)
def test_the_fewest_masks_are_enough(kind, count, real, scale, origin, rng):
    masks, field, intensities = coded(rng, count, (63, 67), kind, real)
    if origin == "center":
        intensities = np.fft.fftshift(intensities, (1, 2))
    result = solve(masks, (scale**2 * intensities).astype(np.float32), real=real, origin="auto")
    assert (result.verdict, result.facts["origin"]) == ("recovered", origin)
    assert error(result.field, scale * field) < 1e-4


@pytest.mark.parametrize(
    ("shape", "frame_shape"), [((301,), (301,)), ((9, 10, 11), (9, 10, 11)), ((20, 27), (41, 50))]
)
@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_any_dimension_padding_and_scale_of_the_masks(shape, frame_shape, scale, rng):
    masks, field = scale * draw_masks(rng, 4, shape), smooth_field(rng, shape)
    frames = np.fft.fftshift(diffract(masks, field, frame_shape), range(1, masks.ndim))
    assert error(solve(masks, frames, origin="auto").field, field) < 1e-4


def test_double_precision_reaches_its_tolerance(rng):
    masks, field, intensities = coded(rng, 3)
    result = solve(masks, intensities, precision="double", tol=1e-11)
    assert result.field.dtype == np.complex128
    assert error(result.field, field) < 1e-9


@pytest.mark.parametrize("method", ["auto", "ep", "lbfgs", "altmin", "block-kaczmarz", "wirtinger"])
def test_every_solver_leaves_out_unmeasured_pixels_and_keeps_the_prior(method, rng):
    masks, support = draw_masks(rng, 8, (21, 26)), rng.random((21, 26)) < 0.7
    field = smooth_field(rng, (21, 26), real=True) * support
    intensities = np.where(rng.random(masks.shape) < 0.15, np.nan, diffract(masks, field))
    result = solve(masks, intensities, method, nonnegative=True, support=support)
    assert (result.verdict, result.facts["stop"]) == ("recovered", "tolerance")
    assert np.linalg.norm(result.field - field) < 1e-4 * np.linalg.norm(field)
    assert not result.field[~support].any()
    assert not result.field.imag.any()


@pytest.mark.parametrize("gain", [1, 7.3])
@pytest.mark.parametrize("photons", [10, 100, 1e4])
def test_noisy_data_end_at_maximum_likelihood_with_a_true_error_bar(photons, gain, rng):
    masks, field, counts = coded(rng, 6, (45, 52), photons=photons)
    options = {"likelihood": "poisson", "offset": 1e-7}
    best = error(solve(masks, counts, "lbfgs", init=field, options=options).field, field)
    result = solve(masks, gain * counts)
    reached = error(result.field, field * gain**0.5)
    assert reached < 1.02 * best
    assert result.estimated_error == pytest.approx(reached, rel=0.1)
    assert result.facts["gain"] == pytest.approx(gain)
    assert (result.verdict, result.facts["stop"]) == ("recovered", "stall")
    assert (result.facts["hot_pixels"], result.facts["exposures"]) == (0, None)
    assert result.iterations < 100


def test_read_noise_and_an_unknown_gain_are_estimated(rng):
    masks, field, counts = coded(rng, 6, (45, 52), photons=200)
    result = solve(masks, 3.1 * counts + 25 * rng.normal(size=counts.shape))
    assert result.facts["gain"] == pytest.approx(3.1, rel=0.25)
    assert result.facts["read_noise"] == pytest.approx(25, rel=0.4)
    assert result.estimated_error == pytest.approx(error(result.field, field * 3.1**0.5), rel=0.1)


@pytest.mark.parametrize("brightness", [20, 5000])
def test_hot_pixels_are_found_and_do_no_harm(brightness, rng):
    masks, field, counts = coded(rng, 6, (45, 52), photons=100)
    hot = rng.random(counts.shape) < 0.001
    result = solve(masks, np.where(hot, 100 * brightness, counts))
    assert np.array_equal(result.arrays["hot_pixels"], np.argwhere(hot))
    assert error(result.field, field) < 1.05 * error(solve(masks, counts).field, field)


@pytest.mark.parametrize("spread", [0.2, 0.9])
def test_unequal_exposures_are_found_and_do_no_harm(spread, rng):
    masks, field, counts = coded(rng, 6, (45, 52), photons=1000)
    exposures = 1 + spread * rng.permutation(np.linspace(-1, 1, 6))
    result = solve(masks, rng.poisson(diffract(masks, field) * exposures[:, None, None]))
    np.testing.assert_allclose(result.facts["exposures"], exposures, atol=0.01)
    assert error(result.field, field) < (1 + spread) * error(solve(masks, counts).field, field)
    assert result.verdict == "recovered"


def test_a_seed_repeats_on_any_threads_and_the_truth_does_not_steer(rng):
    masks, field, counts = coded(rng, 4, (190, 200), photons=1000)
    first = solve(masks, counts, threads=1, iterations=8)
    second = solve(masks, counts, threads=2, iterations=8, truth=normal(rng, 190, 200))
    assert np.array_equal(first.field, second.field)
    assert not np.array_equal(first.field, solve(masks, counts, seed=1, iterations=8).field)
    assert first.iterations == 8
    assert error(first.field, field) < 0.5


@pytest.mark.parametrize("method", ["auto", "ep"])
def test_a_tolerance_of_zero_ends_at_the_rounding(method, rng):
    masks, field, intensities = coded(rng, 4)
    result = solve(masks, intensities, method, tol=0)
    assert result.verdict == "recovered"
    assert error(result.field, field) < 1e-5


@pytest.mark.parametrize("step", [(0, 1), (1, 0), (1, 1), (1, -1)])
def test_a_cosmic_track_is_left_out_whichever_way_it_runs(step, rng):
    masks, field, intensities = coded(rng, 6, photons=1e4)
    rows, columns = (15 + np.arange(-10, 10) * each for each in step)
    intensities[2, rows, columns] += 3e6
    result = solve(masks, intensities)
    assert (result.verdict, result.facts["hot_pixels"]) == ("recovered", 20)
    assert error(result.field, field) < 0.01


def test_rows_of_very_unequal_strength_all_count(rng):
    matrix = normal(rng, 240, 48) * 10 ** rng.uniform(-2, 2, (240, 1))
    field = normal(rng, 48)
    result = prcli.reconstruct(abs(matrix @ field) ** 2, prcli.Matrix(matrix))
    assert result.verdict == "recovered"
    assert error(result.field, field) < 1e-3


def test_a_close_fit_to_one_bright_frame_is_no_evidence(rng):
    masks, field, _ = coded(rng, 4, (24, 27))
    masks[0] *= 1000
    intensities = diffract(masks, field)
    intensities += 1e-3 * intensities.mean() * rng.normal(size=masks.shape)
    result = solve(masks, intensities)
    assert error(result.field, field) > 0.5
    assert result.verdict != "recovered"


def test_a_real_matrix_does_not_pass_a_complex_field_off_as_real(rng):
    errors = []
    for _ in range(3):
        matrix, field = rng.integers(2, size=(288, 48)), 1 + 0.4 * normal(rng, 48)
        result = prcli.reconstruct(abs(matrix @ field) ** 2, prcli.Matrix(matrix))
        assert result.verdict == "uncertain"
        errors.append(min(error(result.field, field), error(result.field, field.conj())))
    assert np.median(errors) < 0.01  # one draw in thirty meets a false minimum


def test_amplitudes_behind_real_masks_are_not_taken_for_a_half_turn(rng):
    masks, _, intensities = coded(rng, 4, (31, 33), "binary")
    result = solve(masks, np.fft.fftshift(intensities, (1, 2)) ** 0.5, origin="center")
    assert "add --amplitudes" in result.reason


@pytest.mark.parametrize("count", [1, 2])
def test_points_in_the_wrong_place_are_not_recovered(count, rng):
    for _ in range(4):
        masks = draw_masks(rng, 4, (40, 42), "phase" if count > 1 else "octanary")
        field = np.zeros((40, 42), complex)
        field.flat[rng.choice(field.size, count, replace=False)] = 1 + 0.3 * normal(rng, count)
        result = solve(masks, diffract(masks, field), origin="corner")
        assert result.verdict != "recovered" or error(result.field, field) < 0.01


def test_clipped_pixels_are_left_out_and_the_saturation_is_named(rng):
    masks, field, intensities = coded(rng, 6, kind="binary", photons=1000)
    result = solve(masks, intensities.clip(0, 20_000))
    assert result.verdict == "recovered"
    assert error(result.field, field) < 0.1
    assert "--saturation" in result.warnings[0]


def test_noise_that_could_hide_an_imaginary_part_asks_for_the_real_prior(rng):
    matrix, field = rng.integers(2, size=(288, 48)), 1 + 0.4 * normal(rng, 48)
    counts = rng.poisson(abs(matrix @ field) ** 2).astype(float)
    result = prcli.reconstruct(counts, prcli.Matrix(matrix))
    assert result.verdict == "uncertain"
    assert failed_check(result) == "imaginary_part" and "give --real" in result.reason


@pytest.mark.parametrize("photons", [10, 100, 3000])
def test_a_gain_is_found_though_the_detector_rounds(photons, rng):
    masks, _, counts = coded(rng, 6, (45, 52), photons=photons)
    assert solve(masks, np.round(7.3 * counts)).facts["gain"] == pytest.approx(7.3, rel=0.01)


def test_a_cosmic_track_is_left_out_of_oblong_near_field_frames(rng):
    masks, field = draw_masks(rng, 6, (24, 49), "phase"), smooth_field(rng, (24, 49))
    operator = prcli.MaskedNearField(masks, 5e-3, 650e-9, 5e-6)
    counts = rng.poisson(1e4 * abs(operator.forward(field)) ** 2)
    counts[2, 2:22, 30] += 3_000_000
    assert prcli.reconstruct(counts, operator).facts["hot_pixels"] == 20


def test_exposures_go_only_with_the_field_that_was_fitted_with_them(rng):
    masks, _, intensities = coded(rng, 6, photons=1000)
    intensities *= np.linspace(0.8, 1.2, 6)[:, None, None]
    result = solve(masks, intensities, "lbfgs:50,altmin:20", options={"exposures": True})
    assert result.facts["exposures"] is None
    assert result.facts["corrected_residual"] == result.residual


def test_starts_are_made_though_the_data_are_too_few(rng):
    masks, _, intensities = coded(rng, 2, (9, 11))
    stages = solve(masks, intensities, starts=3).facts["stages"]
    assert sum(stage["method"] == "ep" for stage in stages) >= 2


def test_a_spectral_start_that_a_pattern_cannot_use_is_named(rng):
    pattern = diffract(np.ones((1, 7, 8)), smooth_field(rng, (7, 8)), (21, 24))[0]
    operator = prcli.SinglePattern((21, 24))
    result = prcli.reconstruct(pattern, operator, init="spectral", iterations=50)
    assert any("--init spectral" in warning for warning in result.warnings)
