"""Each limit of the searches for faults, the beam and the origin has a case that needs it."""

import numpy as np
import pytest
from cases import diffract, draw_masks, normal, smooth_field

from prcli.detector.centre import find_centre
from prcli.detector.faults.patches import zero_patches
from prcli.detector.faults.plateau import BrightestValues, is_like_saturation
from prcli.detector.faults.spots import hot_spots
from prcli.detector.light import Light
from prcli.detector.origin import Origin
from prcli.detector.symmetry import find_symmetry

SHAPE = (48, 56)
ROWS, COLUMNS = np.indices(SHAPE)
RADIUS = np.hypot(ROWS - 24, COLUMNS - 28)


def saturation(frames, far_field):
    brightest, in_counts = BrightestValues(), frames.dtype.kind == "i"
    frames = frames.astype(float)
    brightest.add(frames)
    return brightest.plateau(lambda level: is_like_saturation(frames, level, far_field, in_counts))


def centred_pattern(field, shape=SHAPE):
    return np.fft.fftshift(abs(np.fft.fftn(field, shape, range(field.ndim))) ** 2)


@pytest.mark.parametrize("noise", [2, 3, 5, 8, 12, 18])
def test_a_ragged_plateau_is_left_out_with_its_lower_flank(noise, rng):
    light = rng.exponential(1500, (4, *SHAPE))
    frames = np.minimum(light, 4095) - rng.normal(100, noise, light.shape)
    assert (frames[light > 4095] >= saturation(frames, far_field=True)).mean() > 0.97


def test_one_noisy_dark_for_all_frames_is_not_photon_noise(rng):
    light = rng.exponential(20_000, SHAPE) * rng.uniform(0.9, 1.1, (4, *SHAPE))
    frames = np.minimum(light, 40_000) - rng.normal(1000, 150, SHAPE)
    assert 38_000 < saturation(frames, far_field=True) < 39_000


def test_the_smooth_top_of_a_noiseless_pattern_is_not_saturation():
    pattern = 1000.5 * np.exp(-(np.linspace(-2, 2, 3000) ** 6))
    assert saturation(pattern[None], far_field=True) is None


def test_a_flat_top_that_masks_darken_has_not_moved(rng):
    light = np.minimum(abs(smooth_field(rng, SHAPE)) ** 2, 1.5)
    assert saturation(light * rng.choice([0.01, 1], (4, *SHAPE)), far_field=False) is None


def test_a_flat_top_of_which_a_few_pixels_differ_has_not_moved(rng):
    frames = np.stack([np.minimum(abs(smooth_field(rng, SHAPE)) ** 2, 1.5)] * 2)
    rows, columns = np.nonzero(frames[0] == 1.5)
    frames[0, rows[:4], columns[:4]] = frames[1, rows[-4:], columns[-4:]] = 1.49
    assert saturation(frames, far_field=False) is None


def test_a_flat_background_or_a_drawn_object_is_not_saturation():
    on_background = np.minimum(100 + 60 * RADIUS, 1000).astype(int)
    drawn = np.select([RADIUS < 8, RADIUS < 9], [255, 200], 30)
    assert saturation(on_background[None], far_field=False) is None
    assert saturation(drawn[None], far_field=False) is None


def test_a_ring_that_was_thresholded_to_zero_is_no_gap():
    light = np.exp(-((RADIUS / 12) ** 2)) * (np.abs(RADIUS - 21) - 1.5).clip(0) ** 6
    assert zero_patches(light[None], far_field=True) is None


def test_a_wide_dark_middle_is_no_beamstop(rng):
    assert zero_patches(rng.exponential(size=(2, *SHAPE)) * (RADIUS > 18), far_field=True) is None


def test_a_dark_fringe_is_no_dead_line(rng):
    fading = rng.uniform(0.8, 1.2, SHAPE) * np.minimum(abs(ROWS - 9) / 2, 1)
    streak = rng.uniform(0.8, 1.2, SHAPE) * (ROWS != 9) * (abs(COLUMNS - 28) < 4)
    assert zero_patches(fading[None], far_field=True) is None
    assert zero_patches(streak[None], far_field=True) is None


def test_the_shadow_of_an_object_in_focus_is_no_beamstop(rng):
    light = rng.uniform(0.8, 1.2, SHAPE) * (RADIUS > 6)
    repeated = light * rng.normal(1, 0.02, (3, *SHAPE))
    masked = light * draw_masks(rng, 4, SHAPE, "binary")
    assert zero_patches(repeated, far_field=False) is None
    assert zero_patches(masked, far_field=False) is None


def test_a_hot_spot_of_six_by_six_is_found_from_its_corner(rng):
    counts = rng.poisson(5, SHAPE).astype(float)
    counts[10:16, 20:26], counts[10, 20] = 4000, 5000
    np.testing.assert_array_equal(hot_spots(counts), counts >= 4000)


def test_uneven_illumination_of_a_large_frame_is_no_beam(rng):
    uneven = 1 + 0.03 * np.cos(2 * np.pi * np.arange(720) / 720 + 1)
    assert not Light.of(rng.gamma(8, size=(720, 720)) * uneven).has_beam(is_symmetric=False)


def test_light_that_leans_towards_the_middle_of_a_tiny_pattern_is_a_beam(rng):
    fields = rng.random((20, 4, 5)) * np.exp(0.5j * rng.normal(size=(20, 4, 5)))
    assert sum(find_centre(centred_pattern(each, (9, 11))) == (4, 5) for each in fields) >= 18


def test_only_a_lopsided_peak_with_a_clear_top_is_centred_on_that():
    def peak(down, across, width):
        return 1e4 * np.exp(-((ROWS - 17 - down) ** 2 + (COLUMNS - 20 - across) ** 2) / width**2)

    top, shoulders = peak(0, 0, 2), peak(0, 3, 2) + peak(3, 0, 2)
    assert find_centre(top + 0.6 * shoulders, raw=True) == (17, 20)
    assert find_centre(top + 0.9 * shoulders, raw=True) == (18, 21)
    assert find_centre(peak(0, -2, 1.5) + peak(0, 2, 1.5), raw=True) == (17, 20)


def test_symmetry_is_not_judged_where_little_has_a_mirror_image(rng):
    for _ in range(4):
        light = np.roll(centred_pattern(0.5 + rng.random((12, 14))), (-10, -12), (0, 1))
        counts = rng.poisson(300 * light / light.max()).astype(float)
        counts[(ROWS > 24) | (COLUMNS > 26)] = np.nan
        assert find_centre(counts, raw=True) == (14, 16)


def test_smoothed_noise_does_not_move_the_centre_of_symmetry(rng):
    light = centred_pattern(0.5 + rng.random((12, 14)))
    for _ in range(10):
        counts = rng.poisson(100 * light / light.max() + 1).astype(float)
        assert find_symmetry(counts, (0.0, 0.0)).centre == (0, 0)


def test_uneven_illumination_and_a_beamstop_show_no_origin(rng):
    speckle = diffract(draw_masks(rng, 32, SHAPE, "phase"), normal(rng, *SHAPE))
    uneven = speckle * (1 + 0.6 * (RADIUS / RADIUS.max()) ** 2)
    assert Origin().by_peak(uneven).place is None
    assert Origin().by_peak(speckle * np.where(RADIUS < 10, 0.2, 1)).place is None


def test_a_start_or_a_field_that_shows_little_leaves_the_origin_open(rng):
    assert Origin().by_start({"corner": 0.52, "center": 0.5}.get).place is None
    assert Origin().by_start({"corner": 0.52, "center": 0.2}.get).place == "center"
    assert Origin().by_field(normal(rng, *SHAPE)).place is None
