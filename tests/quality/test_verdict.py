import numpy as np
import pytest
from cases import coded, diffract, draw_masks, error, failed_check, normal

import prcli
from prcli.detector.orientation import TURNS
from prcli.simulate.faults import seen_intensities
from prcli.simulate.masks import random_masks
from prcli.simulate.objects import diatom


def solve(masks, intensities, *method, **options):
    return prcli.reconstruct(intensities, prcli.CodedDiffraction(masks), *method, **options)


@pytest.mark.parametrize("frames", [[0], [0, 1], [0, 1, 0, 1, 0, 1]])
def test_two_masks_never_recover_a_complex_field_however_often_they_are_used(frames, rng):
    masks, _, intensities = coded(rng, 2, (15, 18))
    result = solve(masks[frames], intensities[frames])
    assert result.residual < 0.05
    assert (result.verdict, result.estimated_error) == ("uncertain", None)
    assert failed_check(result) == ("measurements" if len(frames) <= 2 else "rival")


@pytest.mark.parametrize("as_matrix", [False, True])
def test_one_dimensional_fourier_data_are_never_recovered(as_matrix, rng):
    operator = prcli.CodedDiffraction(np.ones((1, 24)), (128,))
    operator = prcli.Matrix(operator.dense()) if as_matrix else operator
    field = normal(rng, 24)
    intensities = abs(operator.forward(field)) ** 2
    for start in ("auto", field):
        assert prcli.reconstruct(intensities, operator, init=start).verdict == "uncertain"


def test_one_oversampled_mask_leaves_a_twin(rng):
    masks, field = draw_masks(rng, 1, (9, 11), "phase"), normal(rng, 9, 11)
    operator = prcli.CodedDiffraction(masks, (27, 33))
    result = prcli.reconstruct(abs(operator.forward(field)) ** 2, operator, init=field)
    assert result.verdict == "uncertain"
    assert failed_check(result) == "twin" and "twin" in result.reason


@pytest.mark.parametrize("photons", [None, 30])
@pytest.mark.parametrize("count", [4, 6, 12])
def test_other_masks_and_swapped_frames_fail(count, photons, rng):
    masks, _, intensities = coded(rng, count, photons=photons)
    swapped = intensities[[1, 0, *range(2, count)]]
    assert solve(draw_masks(rng, count, (31, 36)), intensities).verdict == "failed"
    assert solve(masks, swapped).verdict == "failed"


def test_an_early_stop_fails_when_far_and_knows_its_error_when_near(rng):
    masks, field, intensities = coded(rng, 8)
    far = solve(masks, intensities, "altmin", iterations=2, init="random")
    assert (far.verdict, failed_check(far)) == ("failed", "shortfall")
    near = solve(masks, intensities, "altmin", iterations=12)
    assert (near.verdict, near.facts["stop"]) == ("recovered", "limit")
    assert near.estimated_error == pytest.approx(error(near.field, field), rel=0.05)


def test_too_few_photons_leave_it_uncertain(rng):
    masks, field, counts = coded(rng, 6, photons=1)
    result = solve(masks, counts)
    assert (result.verdict, failed_check(result)) == ("uncertain", "error")
    assert result.estimated_error == pytest.approx(error(result.field, field), rel=0.25)


def test_unlit_pixels_are_reported_until_a_support_excludes_them(rng):
    masks, field, _ = coded(rng, 5)
    masks[:, :4] = 0
    result = solve(masks, diffract(masks, field))
    assert (result.verdict, result.facts["unlit_pixels"]) == ("uncertain", 4 * 36)
    assert failed_check(result) == "unlit"
    assert solve(masks, diffract(masks, field), support=masks[0] != 0).verdict == "recovered"


def test_each_pixels_deviation_is_the_spread_of_its_error(rng):
    masks, field, counts = coded(rng, 6, (61, 64), photons=300)
    result = solve(masks, counts)
    turn = np.exp(1j * np.angle(np.vdot(result.field, field)))
    scores = abs(result.field * turn - field) / result.arrays["uncertainty"]
    dim = result.arrays["uncertainty"] > np.median(result.arrays["uncertainty"])
    for pixels in (dim, ~dim):
        assert np.mean(scores[pixels] ** 2) == pytest.approx(1, abs=0.15)


def stored_so_that(turn, frames):
    """Return the frames that `turn` puts right."""
    return {
        "none": frames,
        "flip-rows": frames[:, ::-1],
        "flip-columns": frames[:, :, ::-1],
        "rotate-180": frames[:, ::-1, ::-1],
        "transpose": frames.swapaxes(1, 2),
        "rotate-90": np.rot90(frames, -1, (1, 2)),
        "rotate-270": np.rot90(frames, 1, (1, 2)),
        "anti-transpose": frames[:, ::-1, ::-1].swapaxes(1, 2),
    }[turn]


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", [*TURNS, "conjugate"])
def test_every_orientation_is_found_and_named(name, centred, rng):
    masks, field, frames = coded(rng, 5, (32, 32), photons=1e4)
    frames = np.fft.fftshift(frames, (1, 2)) if centred else frames
    masks, frames = (
        (masks.conj(), frames) if name == "conjugate" else (masks, stored_so_that(name, frames))
    )
    result = solve(masks, frames, orientation="auto", origin="auto")
    assert (result.verdict, result.facts["orientation"]) == ("recovered", name)
    assert error(result.field, field) < 0.01
    if name != "none" and centred:
        assert solve(masks, frames, origin="auto").reason.endswith(f"--orientation {name}.")


def test_a_half_turn_that_cannot_be_told_from_conjugation_is_uncertain(rng):
    masks, _, frames = coded(rng, 5, (31, 33))
    frames = np.fft.fftshift(frames, (1, 2))[:, ::-1, ::-1]
    result = solve(masks, frames, orientation="auto", origin="center")
    assert (result.verdict, failed_check(result)) == ("uncertain", "other_orientations")
    assert "--orientation conjugate" in result.reason


@pytest.mark.parametrize("photons", [None, 100])
@pytest.mark.parametrize("count", [4, 8])
def test_amplitudes_taken_for_intensities_are_named(count, photons, rng):
    masks, _, intensities = coded(rng, count, photons=photons)
    result = solve(masks, np.sqrt(intensities))
    assert (result.verdict, failed_check(result)) == ("failed", "better_conventions")
    assert "add --amplitudes" in result.reason


@pytest.mark.parametrize("flaw", ["imaginary part", "light outside", "background", "saturation"])
def test_a_model_that_is_somewhat_wrong_does_not_hide_its_error(flaw, rng):
    masks, field, _ = coded(rng, 12, real=True)
    support = rng.random(field.shape) > 0.02
    field = field + 0.15j * rng.normal(size=field.shape) * (flaw == "imaginary part")
    frames = diffract(masks, field)
    flawed = {"background": frames + 0.35, "saturation": frames / (1 + (frames / 2) ** 2) ** 0.5}
    frames = flawed.get(flaw, frames)
    support = support if flaw == "light outside" else None
    result = solve(masks, frames, real=True, support=support, calibrate="none")
    assert error(result.field, field) > 0.08
    assert result.verdict != "recovered" or error(result.field, field) < 2 * result.estimated_error


@pytest.mark.parametrize(("seed", "photons"), [(0, 10), (1, 10), (2, 30)])
def test_a_noisy_pattern_of_a_thin_object_is_not_recovered(seed, photons):
    rng, field = np.random.default_rng(seed), np.zeros((48, 48))
    field[22:26, 16:32] = 1 + 0.4 * np.sin(np.arange(16) / 2 + seed)
    pattern = abs(np.fft.fft2(field)) ** 2
    counts = rng.poisson(pattern * photons / pattern.mean())
    result = prcli.reconstruct(counts, prcli.SinglePattern((48, 48)), real=True)
    assert result.verdict == "uncertain"


def test_a_small_noisy_problem_with_little_to_spare_is_not_recovered(rng):
    for _ in range(10):
        matrix, field = normal(rng, 74, 28), 1.2 * normal(rng, 28)
        counts = rng.poisson(abs(matrix @ field) ** 2)
        assert prcli.reconstruct(counts, prcli.Matrix(matrix)).verdict != "recovered"


def test_a_repeated_mask_counts_once_wherever_it_comes(rng):
    masks, field, _ = coded(rng, 9, photons=300)
    for order in ([0, 0, *range(1, 9)], [*range(9), 0], [0] * 9 + [1, 2, 3, 4]):
        result = solve(masks[order], rng.poisson(diffract(masks[order], field)))
        assert result.verdict == "recovered" and "uncertainty" in result.arrays
        assert result.estimated_error == pytest.approx(error(result.field, field), rel=0.35)


def test_random_masks_in_an_annular_pupil_are_random(rng):
    radius = np.hypot(*(np.indices((130, 141)) - 65))
    masks = draw_masks(rng, 5, (130, 141), "phase")
    assert prcli.CodedDiffraction(masks * (abs(radius - 55) < 7)).redundancy == 0
    assert prcli.CodedDiffraction(np.where(radius < 20, masks, 1)).redundancy == 1


def test_the_checks_are_listed_as_far_as_the_first_that_fails(rng):
    masks, _, counts = coded(rng, 6, photons=1)
    *passed, last = solve(masks, counts).facts["checks"]
    assert all(check["passed"] for check in passed)
    assert (passed[1]["code"], passed[1]["value"]) == ("measurements", counts.size)
    assert not last["passed"] and last["value"] > last["limit"]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("faults", [{"nonlinearity": 1.1, "blur": 0.4}, {"nonlinearity": 1.15}])
def test_a_nonlinear_camera_cannot_hide_in_the_spike_of_binary_masks(rng, faults, smooth):
    """A zero order takes up most of the misfit, and the field's mean the rest."""
    masks, truth = random_masks("binary", (7, 29, 25), rng), diatom((29, 25))
    frames = seen_intensities(prcli.CodedDiffraction(masks), truth, faults)
    result = solve(masks, frames, origin="corner", smooth=smooth)
    # A power of the intensity has no unit, so the field's scale is anyone's guess.
    harm = error(result.field * np.linalg.norm(truth) / np.linalg.norm(result.field), truth)
    assert harm > 0.04
    assert result.verdict == "uncertain" or result.estimated_error > harm / 2


def test_fitted_distances_do_not_vouch_for_a_stack_of_other_planes():
    """Shrunk to 0.6, these stated distances fit to 0.06, with a field that is off by 0.9."""
    truth = diatom((32, 36))
    frames = abs(prcli.NearField((32, 36), [447, -56, 440, 576], 0.65, 5).forward(truth)) ** 2
    stated = prcli.NearField((32, 36), [-298, 568, 80, -468], 0.65, 5)
    assert prcli.reconstruct(frames, stated).verdict != "recovered"
