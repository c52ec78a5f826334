import numpy as np
import pytest

from prcli import SinglePattern, load, reconstruct
from prcli.fourier import registered
from prcli.plans.pattern.binning import BinnedCopy
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import blurred, overlap
from prcli.quality.alignment import error_of
from prcli.simulate.particles import particle

TRIVIAL = ("phase", "shift", "twin")


def camera_wave(field, shape, centre):
    """The sum that defines a pattern, on any number of pixels and about any centre."""
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(np.arange(n) - at, np.arange(m) - m // 2) / n) / np.sqrt(n)
        for m, n, at in zip(field.shape, shape, centre, strict=True)
    )
    return rows @ field @ columns.T


def cluster(shape, real=True):
    """The object is fixed, since some clusters have faint edges that leave them uncertain."""
    return particle("cluster", shape, np.random.default_rng(2), real)


def centred_in(field, shape):
    pairs = zip(field.shape, shape, strict=True)
    return np.pad(field, [(n // 2 - m // 2, n - m - (n // 2 - m // 2)) for m, n in pairs])


def test_a_centre_between_pixels_is_the_sum_that_defines_it():
    field = cluster((31, 36), real=False)
    wave = SinglePattern(field.shape).with_centre((0.3, -0.45)).forward(field)[0]
    np.testing.assert_allclose(
        abs(wave), abs(camera_wave(field, (31, 36), (0.3, -0.45))), atol=1e-9
    )


@pytest.mark.parametrize("offset", [(-0.5, -0.5), (0.3, -0.2)])
def test_a_density_shows_its_centre_to_a_fraction_of_a_pixel(offset):
    field = cluster((64, 75))
    pattern = abs(camera_wave(field, field.shape, np.add((32, 37), offset))) ** 2
    result = reconstruct(pattern, SinglePattern(field.shape), nonnegative=True, threads=1)
    apart = np.subtract(result.facts["centre_offset"], offset)
    assert abs(apart - apart.round()).max() < 0.02
    assert error_of(result.field, field, TRIVIAL) < 0.03


def test_a_centred_pattern_keeps_the_tilt_of_its_object():
    field = cluster((64, 75), real=False) * np.exp(0.03j * np.arange(75))
    pattern = abs(camera_wave(field, field.shape, (32, 37))) ** 2
    result = reconstruct(pattern, SinglePattern(field.shape), iterations=10)
    assert result.facts["centre_offset"] == [0, 0]


@pytest.mark.parametrize(
    ("centre", "options"), [((101, 130), ()), ((0, 0), ("--origin", "corner"))]
)
def test_bins_leave_no_tilt(prcli, centre, options):
    field = cluster((48, 48))
    np.save("a.npy", abs(camera_wave(field, (256, 300), centre)) ** 2)
    prcli("reconstruct", "a.npy", "--bin", 4, *options, "--iterations", 1500, "-o", "r.h5")
    found = load("r.h5").field
    for steps in (found[1:] * found[:-1].conj(), found[:, 1:] * found[:, :-1].conj()):
        assert abs(np.angle(steps.sum())) < 0.01  # half a bin would give 0.04


def test_a_binned_copy_is_the_pattern_of_the_cropped_field():
    shape, offset = (330, 401), (0.4, -0.3)
    field = centred_in(cluster((40, 40), real=False), shape)
    operator = SinglePattern(shape).with_centre(offset).prepared(np.complex128, 1)
    problem = Problem.of(operator, abs(camera_wave(field, shape, offset))[None] ** 2)
    copy = BinnedCopy.of(Pattern(problem))
    assert copy.problem.operator.field_size < field.size / 10
    part = copy.cropped(field / problem.field_unit)
    assert copy.problem.residual(part) < 0.01
    assert problem.residual(copy.enlarged(part)) < 1e-9


def test_speckle_that_is_not_oversampled_is_not_binned(rng):
    operator = SinglePattern((256, 300)).prepared(np.complex64, 1)
    envelope = np.exp(-30 * np.add.outer(np.fft.fftfreq(256) ** 2, np.fft.fftfreq(300) ** 2))
    problem = Problem.of(operator, envelope * rng.exponential(size=(1, 256, 300)))
    assert BinnedCopy.of(Pattern(problem)) is None


@pytest.mark.parametrize("confined", [False, True])
def test_a_heavily_oversampled_pattern_is_solved_on_all_its_pixels(confined):
    shape = (256, 300)
    field = np.roll(centred_in(cluster((56, 56), real=False), shape), (120, -40), (0, 1))
    options = {"support": blurred(abs(field), 1) > 0.01} if confined else {"truth": field}
    pattern = abs(np.fft.fft2(field, norm="ortho")) ** 2
    iterations = None if confined else 40
    result = reconstruct(pattern, SinglePattern(shape), iterations=iterations, threads=1, **options)
    assert any("starts were compared on" in note for note in result.notes)
    assert not result.warnings
    if confined:
        assert result.verdict == "recovered"
        assert error_of(result.field, field, TRIVIAL) < 0.02
        assert not result.field[~options["support"]].any()
    else:
        assert result.history["error"][-1] == pytest.approx(
            error_of(result.field, field, TRIVIAL), abs=1e-3
        )


def test_a_saturated_and_blurred_pattern_settles_the_shape_alone(rng):
    field = np.zeros((80, 91))
    field[30:52, 38:43] = field[30:34, 38:54] = field[39:43, 38:49] = 1  # the letter F
    light = blurred(abs(np.fft.fft2(field)) ** 2, 0.4).clip(0)
    full = np.quantile(light, 0.98)
    counts = np.where(light < full, rng.poisson(2e4 * light / full + 10), np.nan)
    result = reconstruct(counts, SinglePattern(field.shape), origin="corner", threads=1)
    assert (result.verdict, result.facts["shape_settled"]) == ("uncertain", True)
    assert "show this shape" in result.reason
    assert overlap(registered(result.field, field + 0j), field) > 0.85


def test_a_focus_is_not_taken_for_the_shape():
    squares = np.sum((np.indices((64, 75)) - 32) ** 2, axis=0)
    field = (squares < 150) * np.exp(1j * squares / 10)
    pattern = blurred(abs(np.fft.fft2(field)) ** 2, 0.5).clip(0)
    result = reconstruct(pattern, SinglePattern(field.shape), origin="corner", threads=1)
    found = overlap(registered(abs(result.field) + 0j, abs(field) + 0j), field) > 0.75
    assert found or not result.facts["shape_settled"]


def test_the_raw_frame_of_a_ring_gives_the_ring(prcli, public_data):
    options = ("--saturation", 55000, "--crop", 980, "--bin", 10, "-o", "r.h5", "--json")
    radius = np.hypot(*(np.indices((98, 98)) - 49))
    ring = ((radius > 5.2) & (radius < 10.4)) + 0j
    found = []
    for seed in range(3):  # about one seed in ten leaves the shape open, and says so
        frame = public_data / "ring/raw_ring.h5.gz"
        run = prcli("reconstruct", frame, *options, "--seed", seed, "--overwrite")
        if run.json["shape_settled"]:
            found.append(overlap(registered(load("r.h5").field, ring), ring))
    assert len(found) >= 2 and min(found) > 0.8
