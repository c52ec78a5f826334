"""Scans that are turned against the camera or have lost frames, and going on from their results."""

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from prcli import Scan, load
from prcli.detector.scans.reader import FrameReader
from prcli.operators.scan import AXES
from prcli.scan.frames.survey import Survey, unlikeness
from prcli.scan.lost_frames import LostFrames, typical_amplitudes
from prcli.scan.plan.search.curl import Deflections
from prcli.scan.plan.search.shadows import Shadows
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.faulty_pixels import faulty_pixels
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.verdict.alignment import placed
from prcli.watcher import Watcher

NEAR = {"distance": 1e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
RADII = np.hypot(np.fft.fftfreq(32)[:, None], np.fft.fftfreq(32))


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


class Bench:
    def __init__(self, rng, defocus=30, step=3.0, optics=None):
        self.places = step * (np.indices((9, 9)).reshape(2, -1).T + rng.uniform(0, 0.6, (81, 2)))
        lens = (RADII < 0.24) * np.exp(-1j * np.pi * defocus * RADII**2)
        probe = np.ones((32, 32)) if optics else np.fft.fftshift(np.fft.ifft2(lens))
        self.probe = probe * 1000 / np.linalg.norm(probe)
        self.scan = Scan(self.places, self.probe, **optics or {})
        texture = gaussian_filter(rng.normal(size=self.scan.field_shape), 1.2)
        self.truth = np.exp((0.5j - 0.05) * texture / texture.std())
        self.frames = rng.poisson(self.scan.intensities(self.truth))

    @property
    def problem(self):
        return ScanProblem.of(1.0 * self.frames, self.scan.response, np.complex64, 1, False)

    def error(self, result):
        return placed(result.field, result.arrays["lit"] != 0, self.truth, True).error


@pytest.mark.parametrize("degrees", [10, -45, 100, -150])
def test_a_turn_is_split_into_axes_and_a_remainder(rng, degrees):
    given = rng.normal(size=(9, 2))
    for axes in AXES:
        true = given @ axes.matrix @ turn(degrees)
        found = Scan(given, shape=(8, 8)).axes_towards(true + 5)
        assert abs(found.degrees) <= 45
        np.testing.assert_allclose(given @ found.matrix, true, atol=1e-6)


def test_a_probe_in_focus_shows_its_turn_by_the_curl(rng):
    bench = Bench(rng, defocus=0, step=1.2)
    deflections = Deflections(bench.problem, bench.places)
    assert abs(min(range(-88, 90, 2), key=lambda a: deflections.curl(bench.places @ turn(a)))) <= 6


def test_a_near_field_shows_its_turn_by_the_shadows(rng):
    bench = Bench(rng, optics=NEAR)
    shadows = Shadows(bench.problem, bench.places)
    best = max(range(-180, 180, 2), key=lambda a: shadows.likeness(bench.places @ turn(a))[0])
    assert abs(best) <= 4


def test_a_turned_scan_with_lost_frames_is_recovered_and_goes_on(prcli, rng):
    bench = Bench(rng)
    bench.frames[[5, 40, 41]] = 0
    bench.frames[41, 3, 4], bench.frames[60] = 2, rng.integers(500, size=(32, 32))
    np.save("frames.npy", bench.frames)
    np.save("at.npy", bench.places @ turn(-25) - 300)
    line = "reconstruct frames.npy --positions at.npy --frames 2:81 --field-pixel-size 10nm"
    done = prcli(*line.split(), "--threads", 1, "-o", "a.h5")
    first = load("a.h5")
    assert first.verdict == "recovered" and bench.error(first) < 0.03
    assert first.facts["scan_rotation"] == pytest.approx(25, abs=0.5)
    assert first.facts["frames_left_out"] == [5, 40, 41, 60] and "5, 40, 41, 60" in done.err
    assert np.ptp(first.arrays["positions"] - bench.places[2:], axis=0).max() < 0.7
    with h5py.File("a.h5") as file:
        entry = file["entry_1"]
        probe = entry["instrument_1/source_1/illumination"]
        np.testing.assert_array_equal(probe, first.arrays["probe"])
        xy = entry["data_1/translation"][:, :2]
        np.testing.assert_allclose(xy, first.arrays["positions"][:, ::-1] * 1e-8)
        np.testing.assert_allclose(entry["image_1/image_size"][:2] / 1e-8, first.field.shape[::-1])

    again = "--init a.h5 --probe a.h5 --method lbfgs --iterations 1 --threads 1 -o b.h5"
    prcli(*line.split(), *again.split())
    assert load("b.h5").residual < 1.05 * first.residual


def lost_frames(frames, places):
    every, typical = np.arange(len(frames)), typical_amplitudes(frames)
    return LostFrames(Survey.of(FrameReader.of(frames), every, typical, Watcher()), places)


def test_whole_lines_without_a_beam_are_lost_and_an_opaque_half_is_not(rng):
    bench = Bench(rng)
    frames = bench.frames.astype(float)
    frames[27:63] = rng.poisson(0.2, (36, 32, 32))
    frames[70, 9, 9] = 1e6  # a cosmic hit
    assert np.flatnonzero(lost_frames(frames, bench.places).lost).tolist() == list(range(27, 63))
    edge = np.linspace(-1, 1, len(bench.truth))[:, None]
    shaded = rng.poisson(bench.scan.intensities(bench.truth * np.where(edge > 0, 0.05, 1)))
    assert not lost_frames(1.0 * shaded, bench.places).lost.any()


def test_a_fit_clears_the_frame_of_a_lone_particle_and_no_garbage(rng):
    bench = Bench(rng, defocus=0, step=4)
    field, (row, column) = np.ones_like(bench.truth), np.rint(bench.places[40]).astype(int) + 16
    field[row - 1 : row + 1, column - 1 : column + 1] = -1
    frames = 1.0 * rng.poisson(bench.scan.intensities(field))
    frames[7] = rng.integers(500, size=(32, 32))
    suspects = lost_frames(frames, bench.places)
    estimate = ScanEstimate(field, bench.probe[None], bench.places, np.ones(81))
    problem = ScanProblem.of(frames, None, np.complex64, 1, False)
    cleared = suspects.explained_by(problem, estimate, bench.places)
    assert suspects.lost[40] and np.flatnonzero(suspects.lost & ~cleared).tolist() == [7]


@pytest.mark.parametrize("in_corner", [False, True])
@pytest.mark.parametrize("radius", [6, 9.5, 14])
def test_the_rim_of_a_bright_disc_is_no_fault(in_corner, radius):
    def found(totals):
        stored = np.fft.ifftshift(totals) if in_corner else totals
        marks = faulty_pixels(stored, np.full(totals.shape, 50), 1.0, in_corner)
        return np.fft.fftshift(marks) if in_corner else marks

    disc = 1e5 * (np.fft.fftshift(RADII) * 32 <= radius)
    assert not found(disc).any()
    faults = np.zeros(disc.shape, bool)
    faults[17:19], faults[14, 15] = True, True
    marks = found(disc * ~faults)
    assert marks[faults].all() and marks[~faults].sum() <= 4  # the corners that the gap cuts


@pytest.mark.parametrize("shape", [(9, 11), (150, 131)])
def test_unlikeness_is_the_trimmed_misfit_over_the_explained_power(shape, rng):
    light = 30 * rng.exponential(size=shape) ** 4
    frame, reference = np.sqrt(rng.poisson(light)), np.sqrt(light)
    frame[3, 4] = 50
    scale = np.sum(frame * reference) / light.sum()
    misfits = np.sort((frame - scale * reference) ** 2, axis=None)[: int(0.99 * frame.size)]
    expected = misfits.sum() / (scale**2 * light.sum())
    assert unlikeness(frame, reference) == pytest.approx(expected)
