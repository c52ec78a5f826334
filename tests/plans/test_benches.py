"""A modulator's envelope, displaced frames, a sample that crosses the edge, and a reference.

The frames are made in plain NumPy, so they owe nothing to prcli's operators or its simulator.
"""

import numpy as np
import pytest
from cases import diffract, draw_masks, error, failed_check, smooth_field
from scipy.ndimage import gaussian_filter

import prcli
from prcli.plans.calibration import estimate
from prcli.plans.calibration.contrast import lost_contrast
from prcli.plans.calibration.geometry_search import far_geometry
from prcli.problem.noise import is_white
from prcli.problem.problem import Problem
from prcli.solvers.starts import spectral_lead

SHAPE, FRAME = (21, 26), (42, 53)
LIGHT = 0.5, 2.0  # the wavelength and the pixel
DISTANCES = [-120, -40, 0, 60, 140]


def counts(rng, frames, photons=3000):
    exposure = photons / frames.mean()
    return rng.poisson(exposure * frames).astype(float), np.sqrt(exposure)


def envelope():
    gains = np.outer(*(np.sinc(0.95 * np.fft.fftfreq(n)) ** 2 for n in FRAME))
    return gains / gains.mean()


def behind_a_modulator(rng, depth=1.0, faulty=True, count=6, blur=0.4):
    """Return grey levels, the field and centred frames."""
    grey, field = rng.integers(256, size=(count, *SHAPE)), smooth_field(rng, SHAPE)
    masks = np.exp(2j * np.pi * depth * grey / 256) + 0.15 * faulty
    frames = diffract(masks, field, FRAME) * envelope()
    frames = (
        gaussian_filter(frames, (0, blur, blur), mode="wrap") + 0.03 * frames.mean()
        if faulty
        else frames
    )
    frames, scale = counts(rng, frames)
    return grey, field * scale, np.fft.fftshift(frames, (1, 2))


def test_an_envelope_is_fitted_and_can_be_held_for_another_sample(rng):
    grey, field, frames = behind_a_modulator(rng, faulty=False)
    result = prcli.reconstruct(frames, prcli.CodedDiffraction(grey, FRAME, phase_levels=256))
    found = result.facts["calibration"]
    assert result.verdict == "recovered" and list(found) == ["envelope"]
    assert error(result.field, field) < 0.015
    assert found["envelope"]["lowest"] == pytest.approx(envelope().min(), rel=0.05)

    grey, field, frames = behind_a_modulator(rng, faulty=False, count=3)
    operator = prcli.CodedDiffraction(grey, FRAME, phase_levels=256)
    assert error(prcli.reconstruct(frames, operator, calibration=result).field, field) < 0.025
    with pytest.raises(prcli.InputError, match="envelope for frames of 42x53"):
        smaller = prcli.CodedDiffraction(grey, phase_levels=256)
        prcli.reconstruct(frames[:, :21, :26], smaller, calibration=result)


def test_a_named_method_is_uncertain_if_calibration_would_halve_its_error(rng):
    grey, field, frames = behind_a_modulator(rng, faulty=False)
    frames *= (1 + 0.01 * np.cos(np.arange(6)))[:, None, None]
    operator = prcli.CodedDiffraction(grey, FRAME, phase_levels=256)
    result = prcli.reconstruct(frames, operator, "altmin")
    assert result.verdict == "uncertain" and "--calibrate auto would lower" in result.reason
    assert failed_check(result) == "hidden_terms"
    assert "envelope" in result.reason and "exposures" not in result.reason
    assert result.estimated_error == pytest.approx(error(result.field, field), rel=0.2)


@pytest.mark.parametrize("faulty", [False, True])
@pytest.mark.parametrize("mistake", ["--phase-levels 256", "conjugate"])
def test_no_term_absorbs_masks_that_are_read_wrongly(mistake, faulty, rng):
    forgotten = mistake != "conjugate"
    grey, _, frames = behind_a_modulator(rng, 0.92 if forgotten else -0.92, faulty, count=4)
    operator = prcli.CodedDiffraction(grey, FRAME, phase_levels=None if forgotten else 256)
    result = prcli.reconstruct(frames, operator)
    assert result.verdict == "failed" and mistake in result.reason


def test_a_mistake_is_named_even_if_faults_spoil_every_fit_without_terms(rng):
    grey, _, frames = behind_a_modulator(rng, -1, count=8, blur=0.9)
    result = prcli.reconstruct(frames, prcli.CodedDiffraction(grey, FRAME, phase_levels=256))
    assert result.verdict == "failed" and "conjugate" in result.reason


def test_only_the_right_masks_have_a_spectral_lead(rng):
    grey, _, frames = behind_a_modulator(rng, count=8, blur=0.9)

    def lead(values, levels):
        operator = prcli.CodedDiffraction(values, FRAME, phase_levels=levels)
        unshifted = np.fft.ifftshift(frames, (1, 2))
        return spectral_lead(Problem.of(operator.prepared(np.complex64, 1), unshifted), rng)

    assert lead(grey, 256) > 1.15 > max(lead(grey, None), lead(-grey, 256), lead(grey[::-1], 256))


def test_saturated_pixels_are_not_taken_for_lost_contrast(rng):
    masks, field = draw_masks(rng, 8, (70, 81), "phase"), smooth_field(rng, (70, 81))
    frames = diffract(masks, field)
    frames[frames > 3 * frames.mean()] = np.nan
    problem = Problem.of(prcli.CodedDiffraction(masks).prepared(np.complex64, 1), frames)
    assert lost_contrast(problem, field.astype(np.complex64)) == 0


@pytest.mark.parametrize("pixels", [0.4, 3])
def test_displaced_frames_behind_masks(pixels, rng):
    masks, field = draw_masks(rng, 6, SHAPE, "phase"), smooth_field(rng, SHAPE)
    moves = pixels * rng.normal(size=(6, 2))
    moves -= moves.mean(axis=0)
    tilts = np.exp(2j * np.pi * np.tensordot(moves / FRAME, np.indices(SHAPE), 1))
    frames, scale = counts(rng, diffract(masks * tilts, field, FRAME))
    result = prcli.reconstruct(frames, prcli.CodedDiffraction(masks, FRAME), origin="corner")
    assert result.verdict == "recovered" and error(result.field, field * scale) < 0.012
    np.testing.assert_allclose(result.facts["calibration"]["shifts"]["pixels"], moves, atol=0.02)


def spots(rng, shape, margin=0):
    """Phase bumps on a clear slide, which keep this far from its edges."""
    inner = np.subtract(shape, 2 * margin)
    places = np.pad(rng.random(inner) < 0.012, margin)
    return np.exp((1j - 0.2) * 25 * gaussian_filter(1.0 * places, 2.0))


def planes(sample, moves=None):
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, sample.shape), indexing="ij")
    along = np.sqrt(LIGHT[0] ** -2 - (rows**2 + columns**2) / LIGHT[1] ** 2)
    moves = np.zeros((len(DISTANCES), 2)) if moves is None else moves
    turns = [
        z * along - rows * m[0] - columns * m[1] for z, m in zip(DISTANCES, moves, strict=True)
    ]
    return abs(np.fft.ifft2(np.fft.fft2(sample) * np.exp(2j * np.pi * np.array(turns)))) ** 2


def test_displaced_planes_give_the_field_without_a_tilt(rng):
    sample, moves = spots(rng, (45, 52), margin=8), 0.6 * rng.normal(size=(5, 2))
    moves -= moves.mean(axis=0)
    frames, scale = counts(rng, planes(sample, moves))
    result = prcli.reconstruct(frames, prcli.NearField(sample.shape, DISTANCES, *LIGHT))
    assert result.verdict == "recovered" and error(result.field, sample * scale) < 0.04
    np.testing.assert_allclose(result.facts["calibration"]["shifts"]["pixels"], moves, atol=0.1)


def test_a_sample_that_crosses_the_edge_is_padded(rng):
    sample, seen = spots(rng, (90, 96)), np.s_[..., 20:65, 20:72]
    frames, scale = counts(rng, planes(sample)[seen])
    operator, truth = prcli.NearField((45, 52), DISTANCES, *LIGHT), sample[seen] * scale
    result = prcli.reconstruct(frames, operator)
    padded = error(result.field, truth)
    assert any("padded by 8 pixels" in note or "padded by 16" in note for note in result.notes)
    assert padded < 0.08 and padded < 2.5 * result.estimated_error
    periodic = prcli.reconstruct(frames, operator, padding=0, calibrate="none")
    harm = error(periodic.field, truth)
    assert harm > 2 * padded and harm < 2 * periodic.estimated_error
    assert periodic.verdict == "uncertain" and "--padding auto" in periodic.reason
    assert failed_check(periodic) == "edges_crossed"


def test_a_periodic_sample_is_not_padded(rng):
    sample = spots(rng, (45, 52), margin=8)
    frames = 0.37 * counts(rng, planes(sample))[0] + rng.normal(size=(5, 45, 52))
    result = prcli.reconstruct(frames, prcli.NearField(sample.shape, DISTANCES, *LIGHT))
    assert result.verdict == "recovered" and not any("padded" in note for note in result.notes)


def test_a_reference_removes_the_beam(rng):
    masks, sample, beam = draw_masks(rng, 6, SHAPE), *(smooth_field(rng, SHAPE) for _ in range(2))
    beam = 40 * (abs(beam) + 0.5) * np.exp(3j * np.angle(beam))
    operator = prcli.CodedDiffraction(masks)

    def solve(field, **options):
        frames = rng.poisson(diffract(masks, field)).astype(float)
        return prcli.reconstruct(frames, operator, origin="corner", **options)

    empty = solve(beam)
    result = solve(beam * sample, reference=empty)
    assert result.verdict == "recovered" and error(result.arrays["undivided"], beam * sample) < 0.02
    assert result.estimated_error == pytest.approx(error(result.field, sample), rel=0.3)
    assert result.facts["contrast"] == pytest.approx(
        sample.std() / np.sqrt(np.mean(abs(sample) ** 2)), rel=0.05
    )
    with pytest.raises(prcli.InputError, match="The reference is 21x26, but the field is 20x26"):
        prcli.reconstruct(
            np.ones((6, 20, 26)), prcli.CodedDiffraction(masks[:, 1:]), reference=empty
        )


def test_binary_masks_that_miss_pixels_call_for_an_open_one(rng):
    masks, field = rng.integers(2, size=(7, 31, 36)), smooth_field(rng, (31, 36))
    result = prcli.reconstruct(diffract(masks, field), prcli.CodedDiffraction(masks))
    assert "open mask" in result.reason and "--support" not in result.reason


def test_a_large_problems_terms_are_fitted_together_to_the_same_field(rng, monkeypatch):
    grey, field, frames = behind_a_modulator(rng, depth=0.9, count=8)
    operator = prcli.CodedDiffraction(grey, FRAME, phase_levels=256)
    monkeypatch.setattr(estimate, "_LARGE", frames.size)
    result = prcli.reconstruct(frames, operator)
    expected = {"response", "zero-order", "envelope", "blur", "background"}
    assert result.verdict == "recovered" and set(result.facts["calibration"]) == expected
    assert error(result.field, field) < 0.012


@pytest.mark.parametrize(("ghost", "oversampled"), [(0, True), (0.02, True), (0, False)])
def test_only_oversampled_frames_without_a_fault_show_that_the_misfit_is_white(
    ghost, oversampled, rng
):
    masks, field = draw_masks(rng, 8, (90, 101), "phase"), smooth_field(rng, (90, 101))
    shape = (180, 203) if oversampled else (90, 101)
    frames = diffract(masks, field, shape)
    frames, _ = counts(rng, frames + ghost * np.roll(frames, 1, 0), 1000)
    operator = prcli.CodedDiffraction(masks, shape)
    found = prcli.reconstruct(frames, operator, calibrate="none", origin="corner").field
    problem = Problem.of(operator.prepared(np.complex64, 1), frames)
    assert is_white(problem, found / problem.field_unit) == (oversampled and not ghost)


def test_a_curved_beam_is_not_taken_for_shifted_frames(rng):
    rows, columns = np.ogrid[-64:64, -64:64]
    masks, field = draw_masks(rng, 4, (128, 128), "phase"), np.exp(3e-4j * (rows**2 + columns**2))
    operator = prcli.CodedDiffraction(masks, (256, 256)).prepared(np.complex64, 1)
    frames = diffract(masks, field, (256, 256))
    assert not far_geometry(Problem.of(operator, frames), {"shifts"})
    frames[2] = np.roll(frames[2], (20, -15), (0, 1))
    (found,) = far_geometry(Problem.of(operator, frames), {"shifts"})
    assert abs(found.pixels[2] - found.pixels[0] - (20, -15)).max() < 6


def test_a_blur_that_stood_in_for_a_background_gives_way_to_it(rng):
    for _ in range(3):  # the blur ends on either side of zero by chance
        grey, field = rng.integers(256, size=(5, *SHAPE)), smooth_field(rng, SHAPE)
        frames = diffract(np.exp(2j * np.pi * grey / 256), field, FRAME)
        frames, scale = counts(rng, frames + 0.27 * frames.mean())
        operator = prcli.CodedDiffraction(grey, FRAME, phase_levels=256)
        result = prcli.reconstruct(frames, operator, origin="corner")
        assert list(result.facts["calibration"]) == ["background"]
        assert error(result.field, scale * field) < 0.015
