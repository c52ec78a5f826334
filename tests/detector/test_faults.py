"""Saturation, beamstops and hot spots are found in the pixels, and only where they are."""

import itertools

import numpy as np
import pytest
from cases import diffract, draw_masks, normal, smooth_field
from writers import load, save_npy

from prcli.detector.frames import clean_frames
from prcli.detector.layout import Expected
from prcli.detector.origin import Origin
from prcli.detector.settings import DetectorSettings
from prcli.files.handles import Handles
from prcli.files.views import in_memory

SHAPE = (48, 61)
FAR, NEAR, PATTERN = Expected(), Expected(far_field=False), Expected("pattern")


def clean(values, expected=FAR, **settings):
    return clean_frames(in_memory("a", values), DetectorSettings(**settings), expected, Handles())


def lost(frames):
    return np.isnan(frames.intensities)


def defocused(field, distances):
    squares = sum(k**2 for k in np.meshgrid(*map(np.fft.fftfreq, field.shape), indexing="ij"))
    waves = [np.fft.fftn(field) * np.exp(3j * z * squares) for z in distances]
    return np.array([abs(np.fft.ifftn(wave)) ** 2 for wave in waves])


def counts(rng, intensities, mean):
    return rng.poisson(intensities * mean / intensities.mean())


@pytest.fixture
def speckle(rng):
    return counts(rng, diffract(draw_masks(rng, 4, SHAPE, "phase"), smooth_field(rng, SHAPE)), 900)


@pytest.fixture
def pattern(rng):
    """With its beam at 44,38."""
    far = abs(np.fft.fft2(0.5 + rng.random((18, 16)), (80, 81))) ** 2
    return counts(rng, np.roll(far, (44, 38), (0, 1)), 3000)


@pytest.mark.parametrize(("top", "shift"), [(1023, 1), (4095, 1), (4095, 16), (3000, 1)])
@pytest.mark.parametrize("expected", [FAR, NEAR])
def test_a_plateau_at_any_depth_and_shift(top, shift, expected, speckle, rng):
    if expected is NEAR:
        speckle = counts(rng, defocused(smooth_field(rng, SHAPE), [-20, 0, 20]), 900)
    light = speckle * top // np.quantile(speckle, 0.97)
    read = clean(shift * np.minimum(light, top).astype(np.uint16), expected)
    np.testing.assert_array_equal(lost(read), light >= top)
    assert "--saturation" in read.warnings[0]


@pytest.mark.parametrize("dark_shape", [SHAPE, (4, *SHAPE)])
def test_a_plateau_that_a_dark_made_ragged(dark_shape, speckle, rng):
    stored = np.minimum(1.5 * speckle, 4095) - rng.normal(100, 4, dark_shape)
    found = lost(clean(stored))
    assert found[1.5 * speckle >= 4095].all() and not found[1.5 * speckle < 3950].any()


def test_a_plateau_is_found_before_corrections_and_bins(speckle, rng, tmp_path):
    dark = save_npy(tmp_path / "dark.npy", rng.normal(100, 30, SHAPE))
    read = clean(np.minimum(speckle, 3000), dark=str(dark), bin=(2, 1))
    np.testing.assert_array_equal(lost(read), (speckle >= 3000).reshape(4, 24, 2, 61).any(axis=2))
    assert not lost(clean(np.minimum(speckle, 3000), saturation=1e9)).any()


@pytest.mark.parametrize("kind", ["beamstop", "corner", "gap", "line"])
@pytest.mark.parametrize("options", [{}, {"background": 5}])
def test_zeros_amid_bright_pixels(kind, options, speckle):
    rows, columns = np.indices(SHAPE)
    stop = np.hypot(rows - 24, columns - 30) < 5
    shapes = {"beamstop": stop, "corner": np.fft.ifftshift(stop), "gap": abs(columns - 20) < 2}
    hidden = shapes.get(kind, rows == 9)
    read = clean(speckle * ~hidden, **options)
    assert (lost(read) == hidden).all()
    assert "--bad-pixels" in read.warnings[0]


def test_a_given_mask_decides_alone(speckle, tmp_path):
    speckle[:, 20:28, 20:28] = 0
    mask = save_npy(tmp_path / "mask.npy", np.zeros(SHAPE))
    assert not lost(clean(speckle, bad_pixels=str(mask))).any()


def test_a_dark_place_does_not_make_the_other_the_origin(speckle):
    speckle[:, 17:32, 22:39] //= 100
    assert Origin().by_peak(speckle).place is None


def test_a_beamstop_of_zeros_does_not_move_the_centre(pattern):
    pattern[42:49, 34:41] = 0
    read = clean(pattern, PATTERN, crop=40)
    np.testing.assert_array_equal(np.nan_to_num(read.intensities), pattern[24:64, 18:58])
    assert lost(read)[18:25, 16:23].all()


@pytest.mark.parametrize("height", [0.5, 100])
def test_a_hot_spot_is_not_the_beam(height, pattern):
    pattern[55:58, 50:53] = height * pattern.max()
    read = clean(pattern, PATTERN, crop=40)
    assert read.intensities[20, 20] == pattern[44, 38]
    assert lost(read)[31:34, 32:35].all() and lost(read).sum() == 9


def test_pixels_beyond_the_detector_are_counted_apart(speckle):
    notes = clean(speckle, saturation=3000, center=(24, 40), crop=(48, 50)).notes
    saturated = np.count_nonzero(speckle[..., 15:] >= 3000)
    assert f"Left out {saturated:,} of {4 * 48 * 46:,} pixels" in notes[-2]
    assert notes[-1].startswith(f"{4 * 48 * 4} pixels lie beyond")


@pytest.mark.parametrize("shape", [(32, 41), (300,)])
def test_sound_data_lose_no_pixel(shape, rng):
    grid = np.meshgrid(*[np.linspace(-1, 1, n) for n in shape], indexing="ij")
    radius, axes = np.sqrt(sum(x**2 for x in grid)), tuple(range(len(shape)))
    flat_top = np.minimum(1, 1.5 * np.exp(-3 * radius**2))
    box = 1.0 * (np.abs(grid).max(axis=0) < 0.5)
    for field in (normal(rng, *shape), 1.0 * (radius > 0.3), box, flat_top, np.exp(1j * flat_top)):
        models = [
            (diffract(draw_masks(rng, 4, shape, "binary"), field), FAR),
            (abs(np.fft.fftn(field, [2 * n for n in shape], axes)) ** 2, PATTERN),
            (defocused(field, [0, 5, 20]), NEAR),
            (defocused(field, [0]), NEAR),
        ]
        for (intensities, expected), mean in itertools.product(models, [None, 0.3, 3, 30, 1e4]):
            values = counts(rng, intensities, mean) if mean else 1000 * intensities
            axis = None if expected is PATTERN else 0
            assert not lost(clean(values, expected, origin="corner", frame_axis=axis)).any()


def test_a_real_cameras_ragged_plateau(public_data):
    read = load(public_data / "ring/raw_ring.h5.gz", PATTERN, crop=400, center=(883, 609))
    assert 39_000 < lost(read).sum() < 40_000
