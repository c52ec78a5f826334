"""--smooth: the denoiser, one exposure, and what the verdict makes of a prior that is wrong."""

import numpy as np
import pytest
from cases import failed_check
from scipy.ndimage import uniform_filter

import prcli
from prcli.arrays import distance
from prcli.errors import InputError
from prcli.kernels.haar import HaarShrinkage
from prcli.simulate.masks import random_masks
from prcli.simulate.matrices import gaussian_matrix, random_filters
from prcli.simulate.objects import complex_normal, diatom

SHAPE = (63, 80)
IMAGE = diatom(SHAPE)


def counted(operator, field, rng, photons=1000):
    intensities = abs(operator.forward(field)) ** 2
    exposure = photons / intensities.mean()
    return rng.poisson(exposure * intensities).astype(float), field * np.sqrt(exposure)


def masks(rng, count=1, kind="octanary"):
    return prcli.CodedDiffraction(random_masks(kind, (count, *SHAPE), rng))


def shrunk_plainly(field, variance, levels, step=1):
    if not levels:
        return field
    total, variance = 0, variance / 2**field.ndim
    for signs in np.ndindex((2,) * field.ndim):
        band = field
        for axis, sign in enumerate(signs):
            band = (band + (-1) ** sign * np.roll(band, step, axis)) / 2
        if any(signs):
            band = band * (1 - variance / uniform_filter(abs(band) ** 2, 3, mode="wrap")).clip(0)
        else:
            band = shrunk_plainly(band, variance, levels - 1, 2 * step)
        for axis, sign in enumerate(signs):
            band = (band + (-1) ** sign * np.roll(band, -step, axis)) / 2
        total = total + band
    return total


@pytest.mark.parametrize("shape", [(37,), (13, 22), (9, 8, 11)])
def test_the_compiled_shrinkage_is_the_plain_formula(shape, rng):
    field = complex_normal(rng, shape).astype(np.complex64)
    shrinkage, result = HaarShrinkage(shape, field.dtype, 3), field.copy()
    shrinkage.apply(result, 0)
    assert distance(result, field) < 1e-6
    shrinkage.apply(result, 0.6)
    assert distance(result, shrunk_plainly(field, 0.6, 3)) < 1e-5


@pytest.mark.parametrize(
    ("kind", "count", "photons", "limit"),
    [("phase", 1, 1000, 0.05), ("octanary", 2, 1000, 0.03), ("octanary", 4, 2, 0.2)],
)
def test_few_masks_give_the_image_and_an_honest_error(kind, count, photons, limit, rng):
    operator = masks(rng, count, kind)
    frames, truth = counted(operator, IMAGE, rng, photons)
    result = prcli.reconstruct(frames, operator, smooth=True)
    error = distance(result.field, truth)
    assert result.verdict == "recovered"
    assert error < limit
    assert 0.8 < result.estimated_error / error < 2


def test_one_centred_frame_with_a_gap_and_hot_pixels(rng):
    operator = masks(rng)
    frames, truth = counted(operator, IMAGE, rng)
    frames[0, 20:24], frames[0, 40, ::30] = np.nan, 90_000
    result = prcli.reconstruct(np.fft.fftshift(frames, (1, 2)), operator, smooth=True)
    assert (result.facts["origin"], result.facts["hot_pixels"]) == ("center", 3)
    assert distance(result.field, truth) < 0.06


def test_it_joins_the_constraints(rng):
    support, operator = np.pad(np.ones((50, 60), bool), ((5, 8), (9, 11))), masks(rng)
    frames, truth = counted(operator, abs(IMAGE) * support, rng, 100)
    result = prcli.reconstruct(frames, operator, smooth=True, nonnegative=True, support=support)
    assert result.field.real.min() >= 0
    assert not result.field[~support].any()
    assert distance(result.field, truth) < 0.06


@pytest.mark.parametrize("model", ["filters", "matrix", "planes"])
def test_other_models_take_it_too(model, rng):
    image = diatom((24, 30))
    operator = {
        "filters": lambda: prcli.FilterBank(random_filters(2, image.shape, rng)),
        "matrix": lambda: prcli.Matrix(gaussian_matrix(1300, image.size, rng), image.shape),
        "planes": lambda: prcli.NearField(image.shape, [-300, 0, 300, 700], 0.65, 5),
    }[model]()
    frames, truth = counted(operator, image, rng, 100)
    assert distance(prcli.reconstruct(frames, operator, smooth=True).field, truth) < 0.1


@pytest.mark.parametrize("fault", ["white", "half white", "wrong mask", "early stop", "dark patch"])
def test_a_prior_that_does_not_hold_is_not_believed(fault, rng):
    white, values = complex_normal(rng, SHAPE), random_masks("phase", (1, *SHAPE), rng)
    field = {"white": white, "half white": np.where(np.arange(80) < 40, white, IMAGE)}
    values[:, 20:35, 30:50] *= 1e-3 if fault == "dark patch" else 1
    operator = prcli.CodedDiffraction(values)
    frames = counted(operator, field.get(fault, IMAGE), rng)[0]
    operator = masks(rng) if fault == "wrong mask" else operator
    passes = 8 if fault == "early stop" else 150
    result = prcli.reconstruct(frames, operator, smooth=True, iterations=passes)
    codes = {"early stop": "restart_distance", "dark patch": "unlit"}
    assert failed_check(result) == codes.get(fault, "held_out_error")


def test_detail_that_the_camera_cannot_see_is_not_vouched_for(rng):
    cells = random_masks("phase", (3, 21, 27), rng).repeat(3, 1).repeat(3, 2)[:, :, :80]
    operator, stripes = prcli.CodedDiffraction(cells), 0.3 * np.cos(2.8 * np.arange(80))
    frames, truth = counted(operator, IMAGE + stripes, rng)
    frames[:, :, 16:-16] = np.nan
    result = prcli.reconstruct(frames, operator, smooth=True, origin="corner")
    assert distance(result.field, truth) < 2 * (result.estimated_error or 1)


def test_two_frames_of_unequal_exposure(rng):
    operator = masks(rng, 2)
    frames, truth = counted(operator, IMAGE, rng)
    result = prcli.reconstruct(frames * [[[1.3]], [[0.7]]], operator, smooth=True)
    assert result.facts["exposures"] == pytest.approx([1.3, 0.7], abs=0.03)
    assert distance(result.field, truth) < 0.04


@pytest.mark.parametrize(("photons", "smooth"), [(100, False), (100, True), (10, True)])
def test_whole_amplitudes_do_not_pass_for_counts_on_a_background(photons, smooth, rng):
    operator = masks(rng, 6, "phase")
    amplitudes = np.sqrt(counted(operator, IMAGE, rng, photons)[0]).round()
    assert prcli.reconstruct(amplitudes, operator, smooth=smooth).verdict != "recovered"


def test_the_advice_is_given_only_where_it_helps(rng):
    operator = masks(rng, 2)
    for field, helps in ((IMAGE, True), (complex_normal(rng, SHAPE), False)):
        result = prcli.reconstruct(counted(operator, field, rng)[0], operator, iterations=30)
        assert ("--smooth" in result.reason) == helps


def test_what_cannot_use_the_prior_refuses_it(rng):
    operator = masks(rng)
    frames = counted(operator, IMAGE, rng)[0]
    with pytest.raises(InputError, match="altmin makes no use of --smooth"):
        prcli.reconstruct(frames, operator, "altmin", smooth=True)
    with pytest.raises(InputError, match="too few to fit background"):
        prcli.reconstruct(frames, operator, smooth=True, calibrate="background")
    with pytest.raises(InputError, match="--smooth needs masks"):
        prcli.reconstruct(frames[0], prcli.SinglePattern(SHAPE), smooth=True)


def hologram(distance):
    return prcli.NearField((96, 121), distance, 650e-9, 5e-6)


def bars():
    field = np.ones((96, 121), complex)
    field[30:60, 30:34] = field[30:60, 38:42] = field[40:44, 60:90] = field[60:70, 70:78] = 0.3j
    return field


def test_a_hologram_loses_its_twin_and_keeps_no_random_phase(rng):
    frame, truth = counted(hologram(4e-3), bars(), rng)
    plain = prcli.reconstruct(frame, hologram(4e-3))
    assert distance(plain.field, hologram(4e-3).adjoint(np.sqrt(frame))) < 1e-4
    assert "--smooth" in plain.reason
    assert "--real" not in plain.reason
    smooth = prcli.reconstruct(frame, hologram(4e-3), smooth=True)
    assert (smooth.verdict, failed_check(smooth)) == ("uncertain", "testable_prior")
    assert distance(smooth.field, truth) < 0.3 * distance(plain.field, truth)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hologram_is_focused(sign, rng):
    frame = counted(hologram(sign * 4e-3), bars(), rng)[0]
    result = prcli.reconstruct(frame, hologram(sign * 3.4e-3), calibrate="distances")
    assert result.facts["calibration"]["distances"]["metres"] == pytest.approx([sign * 4e-3], 0.01)


@pytest.mark.parametrize(("count", "shape"), [(1, (61, 80)), (2, (251,))])
def test_neighbours_that_give_a_pixel_away_are_no_evidence(rng, count, shape):
    """Behind filters the frames are smooth, so even the wrong filters predict held-out pixels."""
    real, stated = (prcli.FilterBank(random_filters(count, shape, rng)) for _ in range(2))
    frames = rng.poisson(1000 * abs(real.forward(diatom(shape))) ** 2)
    assert prcli.reconstruct(frames, stated, smooth=True).verdict != "recovered"
