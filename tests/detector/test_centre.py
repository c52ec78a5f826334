import numpy as np
import pytest
from cases import diffract, draw_masks, normal, smooth_field
from writers import load, save_npy

from prcli.detector.centre import find_centre
from prcli.detector.layout import Expected
from prcli.simulate.particles import particle


def pattern(rng, shape, centre, phase=0.0):
    """The far field of a random object a quarter as wide, with zero frequency at `centre`."""
    size = tuple(length // 4 for length in shape)
    field = (0.5 + rng.random(size)) * np.exp(1j * phase * rng.normal(size=size))
    axes = tuple(range(len(shape)))
    return np.roll(abs(np.fft.fftn(field, shape, axes)) ** 2, centre, axes)


CASES = [
    ((64, 81), (32, 40)),
    ((64, 81), (0, 0)),
    ((64, 81), (33, 40)),
    ((75, 64), (22, 41)),
    ((32, 37, 40), (12, 20, 23)),
    ((32, 37, 40), (0, 0, 0)),
    ((801,), (388,)),
]


@pytest.mark.parametrize(("shape", "centre"), CASES)
def test_with_noise_hot_pixels_and_a_beamstop(shape, centre, rng):
    clean = pattern(rng, shape, centre)
    counts = rng.poisson(clean / clean.max() * 1e5).astype(float)
    counts.flat[rng.choice(counts.size, 3)] = 1e9
    assert find_centre(counts) == centre
    # The beamstop is not centred on the beam.
    counts[np.ix_(*[(at + np.arange(-2, 4)) % n for at, n in zip(centre, shape, strict=True)])] = (
        np.nan
    )
    assert find_centre(counts) == centre


@pytest.mark.parametrize("centre", [(32, 40), (0, 0)])
def test_a_complex_objects_pattern_is_not_shifted(centre, rng):
    for _ in range(10):
        assert find_centre(pattern(rng, (64, 81), centre, phase=0.8)) == centre


def test_a_smooth_phase_does_not_move_a_centred_pattern():
    for seed in range(20):
        field = particle("rod", (64, 81), np.random.default_rng(seed))
        assert find_centre(np.fft.fftshift(abs(np.fft.fft2(field)) ** 2)) == (32, 40)


def test_even_speckle_has_no_centre_and_earns_a_warning(rng, tmp_path):
    speckle = pattern(rng, (128, 128), (0, 0), phase=10)
    assert find_centre(speckle) is None
    read = load(save_npy(tmp_path / "a.npy", speckle), Expected("pattern"))
    np.testing.assert_array_equal(read.intensities, speckle)
    assert "--origin" in read.warnings[0]


@pytest.mark.parametrize("centre", [(150, 160), (0, 0), (101, 222)])
def test_a_large_pattern_is_searched_in_two_steps(centre, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("prcli.detector.centre.MOST_PIXELS", 64**2)
    rows, columns = (np.fft.fftfreq(n, 1 / n) for n in (300, 321))
    beam = 1e6 / (1 + np.hypot(rows[:, None], columns) / 5) ** 4
    counts = np.roll(beam, centre, (0, 1))
    counts[40, 50] = 1e9
    read = load(save_npy(tmp_path / "a.npy", counts), Expected("pattern"), crop=21)
    np.testing.assert_array_equal(read.intensities, np.roll(beam, (10, 10), (0, 1))[:21, :21])
    assert read.origin == "center"


@pytest.mark.parametrize("centre", [(0, 1), (63, 0), (2, 79)])
def test_a_beam_beside_the_corner_keeps_the_light_beyond_the_edges(centre, rng, tmp_path):
    stored = pattern(rng, (64, 81), centre)
    read = load(save_npy(tmp_path / "a.npy", stored), Expected("pattern"), crop=21)
    centred = np.roll(stored, np.subtract(10, centre), (0, 1))
    np.testing.assert_array_equal(read.intensities, centred[:21, :21])


def test_no_beam_is_found_in_speckle(rng):
    def tiny():
        return abs(np.fft.fft2(normal(rng, 3, 3) * np.tri(3), (9, 11))) ** 2

    kinds = [
        lambda: rng.exponential(size=(40, 41)),
        lambda: rng.exponential(size=(6, 40, 41)).mean(axis=0),
        lambda: rng.poisson(0.02, (40, 41)).astype(float),
        lambda: rng.poisson(2 * rng.exponential(size=(40, 41))).astype(float),
        tiny,
    ]
    assert sum(find_centre(kind()) is not None for kind in kinds for _ in range(20)) <= 2


def test_a_small_beam_on_a_high_offset(rng):
    beam = pattern(rng, (64, 81), (30, 45))
    assert find_centre(rng.poisson(1000 + 3000 * beam / beam.max()).astype(float)) == (30, 45)


@pytest.mark.parametrize("padding", [1, 2])
def test_binary_masks_show_the_beam_beside_a_stuck_pixel(padding, rng, tmp_path):
    field, masks = smooth_field(rng, (40, 45), real=True), draw_masks(rng, 6, (40, 45), "binary")
    frames = np.roll(diffract(masks, field, (40 * padding, 45 * padding)), (23, 19), (1, 2))
    frames[:, 30, 30] = 10 * frames.max()
    read = load(save_npy(tmp_path / "a.npy", frames), crop=12)
    np.testing.assert_array_equal(read.intensities, frames[:, 17:29, 13:25])
    assert read.guesses == ("the beam centre is at 23,19 (--center)",)


def test_a_guessed_centre_qualifies_the_verdict(prcli, rng):
    masks = draw_masks(rng, 6, (16, 16), "phase")
    frames = np.fft.fftshift(diffract(masks, smooth_field(rng, (16, 16))), (1, 2))
    np.save("masks.npy", masks)
    np.save("a.npy", np.pad(frames, [(0, 0), (3, 3), (4, 4)], "wrap"))
    command = ("reconstruct", "--masks", "masks.npy", "a.npy", "--crop", 16, "--json")
    assert "if the beam centre is at 11,12 (--center)" in prcli(*command).json["reason"]
    assert "--center" not in prcli(*command, "--center", "11,12").json["reason"]


def test_a_centre_between_pixels_leaves_no_tilt(prcli, rng):
    field, masks = smooth_field(rng, (16, 21)), draw_masks(rng, 6, (16, 21))
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.arange(n + 6) - at, np.arange(n)) / n)
        for n, at in ((16, 10.3), (21, 12.5))
    )
    np.save("a.npy", abs(rows @ (masks * field) @ columns.T) ** 2 / field.size)
    np.save("masks.npy", masks)
    np.save("truth.npy", field)
    options = ("--masks", "masks.npy", "--crop", "16,21", "--center", "10.3,12.5", "-o", "r.h5")
    assert prcli("reconstruct", "a.npy", *options).code == 0
    assert prcli("compare", "r.h5", "truth.npy", "--max-error", 1e-4).code == 0
