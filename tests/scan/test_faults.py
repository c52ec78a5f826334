"""Faults of a real scan, simulated here without prcli: what is fitted, and what is then said."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import prcli
from prcli.scan.plan import gauge
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.motion import Drifts, path_steps
from prcli.scan.verdict.alignment import placed
from prcli.scan.verdict.resolution import resolution, ring_correlation
from prcli.studies.scan_cases import random_scan
from prcli.studies.scan_verdict import try_scan

SHAPE = (32, 35)
DOWN, ACROSS = np.meshgrid(*map(np.fft.fftfreq, SHAPE), indexing="ij")
RADII = np.hypot(DOWN, ACROSS * SHAPE[1] / SHAPE[0])


def beam(defocus=34):
    return (RADII < 0.2) * np.exp(-1j * np.pi * defocus * RADII**2 + 12j * DOWN * ACROSS)


def sample(rng, strength=1.0, grain=0.9, side=96):
    thickness = gaussian_filter(rng.normal(size=(side, side)), grain)
    return np.exp(strength * (0.3j - 0.04) * thickness / thickness.std())


def raster(step, count=10):
    return step * np.indices((count, count + 1)).reshape(2, -1).T + 8.0


def scattered(rng, step=3.5):
    return raster(step) + rng.uniform(-1.2, 1.2, (110, 2))


def measured(
    rng, field, positions, photons=1000, drift=(0, 0), travel=None, refocus=0, second=None
):
    """`drift` is in detector pixels, and `second` is a further slice of a thick sample."""
    frames, rows, columns = [], *np.indices(SHAPE)
    for number, time in enumerate(np.linspace(-0.5, 0.5, len(positions))):
        moves = [0] if travel is None else np.outer(np.arange(-3, 4) / 7, travel[number])
        tilt = 2 * np.pi * time * (drift[0] * rows / SHAPE[0] + drift[1] * columns / SHAPE[1])
        light = 0
        for place in positions[number] + np.array(moves).reshape(len(moves), -1):
            (top, left), rest = np.rint(place).astype(int), place - np.rint(place)
            window = slice(top, top + SHAPE[0]), slice(left, left + SHAPE[1])
            ramp = np.exp(-2j * np.pi * (DOWN * rest[0] + ACROSS * rest[1]))
            wave = np.fft.fftshift(np.fft.ifft2(beam(34 + refocus * time) * ramp))
            wave = wave * np.exp(1j * tilt) * field[window]
            if second is not None:
                onward = np.exp(-1j * np.pi * 20 * RADII**2)
                wave = np.fft.ifft2(np.fft.fft2(wave) * onward) * second[window]
            light = light + abs(np.fft.fft2(wave)) ** 2
        frames.append(light)
    return rng.poisson(np.array(frames) * (photons / np.mean(frames)))


def solved(frames, positions, truth, probe=None, **options):
    scan = prcli.Scan(positions, probe, shape=SHAPE)
    result = prcli.reconstruct(frames, scan, threads=1, **options)
    return result, placed(result.field, result.arrays["lit"], truth, twin=True)


def failed_check(result):
    return next((check["code"] for check in result.facts["checks"] if not check["passed"]), None)


def test_a_drift_of_the_beam_is_fitted_or_else_counted(rng):
    field, positions = sample(rng), scattered(rng)
    frames = measured(rng, field, positions, drift=(0, 0.5))
    result, match = solved(frames, positions, field)
    assert result.verdict == "recovered" and match.error < 0.03
    assert "slow axis" in result.reason
    drift = result.facts["calibration"]["pointing"]["drift_pixels"]
    assert drift == pytest.approx([0, 0.5], abs=0.06)
    assert np.corrcoef(result.arrays["pointing"][:, 1], np.arange(110))[0, 1] > 0.99

    result, match = solved(frames, positions, field, calibrate="positions")
    assert match.error > 0.06 and failed_check(result) == "hidden_terms"
    assert 0.5 < result.estimated_error / match.error < 2.5


def test_the_travel_follows_a_path_that_goes_to_and_fro_at_an_angle(rng):
    places = raster(5.0, 9).reshape(9, 10, 2)
    places[1::2] = places[1::2, ::-1]
    turn = np.array([[0.96, 0.28], [-0.28, 0.96]])
    positions = (places.reshape(-1, 2) - 30) @ turn + 35
    field = sample(rng, side=112)
    frames = measured(rng, field, positions, travel=np.tile([0, 4.5] @ turn, (90, 1)))
    result, match = solved(frames, positions, field)
    assert result.verdict == "recovered" and match.error < 0.04
    travel = result.facts["calibration"]["travel"]
    assert (travel["pixels"], travel["share_of_step"]) == pytest.approx((4.5, 0.9), rel=0.06)
    assert result.facts["mode_shares"] == [1] and result.facts["hot_pixels"] < 5


def test_the_path_ignores_turns_and_the_way_back_and_follows_a_spiral():
    assert np.allclose(abs(path_steps(raster(3.0))), [0, 3])
    assert np.allclose(abs(path_steps(raster(3.0)[:, ::-1])), [3, 0])
    angles = np.sqrt(np.arange(200, 900) * 1.5)
    spiral = np.column_stack([angles * np.sin(angles), angles * np.cos(angles)])
    steps, tangents = path_steps(spiral)[5:-5], np.gradient(spiral, axis=0)[5:-5]
    assert abs((steps * tangents).sum(axis=1)) == pytest.approx((tangents**2).sum(axis=1), rel=0.02)


def test_a_curvature_of_the_phase_gives_the_frames_of_a_tilt_that_follows_the_position(rng):
    positions, times = np.rint(scattered(rng)), np.arange(110)
    wanted = np.outer(times - times.mean(), [0, 1e-3])
    shown = Drifts(times, positions).projected(wanted)
    probe = np.fft.fftshift(np.fft.ifft2(beam()))[None]
    before = ScanEstimate(sample(rng), probe, positions, np.ones(110), pointing=shown)
    after = gauge.smooth_in_time(before, times)
    assert abs(shown - wanted).max() > 0.02 and np.allclose(after.pointing, wanted, atol=8e-3)

    def frame(estimate, number):
        (top, left), tilt = positions[number].astype(int), estimate.pointing[number]
        ramp = np.exp(1j * np.tensordot(tilt, np.indices(SHAPE), 1))
        window = estimate.field[top : top + SHAPE[0], left : left + SHAPE[1]]
        return abs(np.fft.fft2(estimate.probe[0] * window * ramp))

    assert all(np.allclose(frame(before, at), frame(after, at), atol=1e-8) for at in (0, 47, 109))


def test_a_crystal_with_the_rasters_period_is_kept(rng):
    rows, columns = np.indices((96, 96)) * (2 * np.pi / 4)
    field = sample(rng, 0.2) * np.exp(0.15j * (np.cos(rows) + np.cos(columns)))
    frames, probe = measured(rng, field, raster(4), 10_000), np.fft.fftshift(np.fft.ifft2(beam()))
    result, match = solved(frames, raster(4), field, probe)
    assert result.verdict == "recovered" and max(match.error, result.estimated_error) < 0.03

    result, match = solved(frames, raster(4), field)
    assert match.error < 0.05 and result.estimated_error == pytest.approx(0.15, rel=0.2)
    assert failed_check(result) == "error_over_contrast" and "--probe" in result.reason


def test_a_soft_samples_resolution_is_the_one_that_the_truth_confirms(rng):
    field, positions = sample(rng, grain=2.5), scattered(rng)
    result, match = solved(measured(rng, field, positions, 100), positions, field)
    frequencies, correlation, _ = ring_correlation(match).T
    reached = 0.5 / frequencies[np.flatnonzero(correlation < 0.5)[0]]
    assert reached > 1.6 and 0.75 < result.facts["resolution_pixels"] / reached < 1.6
    assert result.facts["resolution_kind"] == "half period" and not result.facts["calibration"]


def test_a_correlation_that_climbs_again_gives_no_resolution():
    correlation = [0.9, 0.9, 0.9, 0.2, 0.1, 0.2, 0.1, 0.5, 0.7, 0.9]
    assert resolution(np.column_stack([np.arange(1, 11) / 20, correlation, [0.3] * 10])) is None


def test_a_sphere_of_many_radians_raises_no_false_alarm(rng):
    depth = np.sqrt((1 - (np.hypot(*np.indices((96, 96)) - 41) / 17) ** 2).clip(0))
    field, positions = sample(rng) * np.exp(8j * gaussian_filter(depth, 1.5)), scattered(rng, 3)
    result, match = solved(measured(rng, field, positions), positions, field)
    assert result.verdict == "recovered" and max(match.error, result.estimated_error) < 0.05


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("blank", "sample is blank"),
        ("dim", "too few photons"),
        ("beamstop", "beamstop"),
        ("refocus", "has drifted"),
        ("thick", "thicker"),
    ],
)
def test_each_cause_gets_its_own_advice(rng, fault, words):
    field, positions = sample(rng, 0.003 if fault == "blank" else 1), scattered(rng)
    options = {
        "dim": {"photons": 0.2},
        "beamstop": {"photons": 10},
        "refocus": {"refocus": 40},
        "thick": {"second": sample(rng)},
    }
    frames = measured(rng, field, positions, **options.get(fault, {})).astype(float)
    if fault == "beamstop":
        frames[:, RADII < 0.21] = np.nan
    result, _ = solved(frames, positions, field)
    assert result.verdict != "recovered" and words in result.reason
    if fault == "blank":  # whose positions the noise must not move
        assert "positions" not in result.facts["calibration"]


def test_a_field_that_is_narrower_than_the_probe_is_doubted(rng):
    field = sample(rng) * (0.02 + np.exp(-((np.hypot(*np.indices((96, 96)) - 36) / 3) ** 2)))
    positions = scattered(rng, 2.5)
    frames, probe = measured(rng, field, positions), np.fft.fftshift(np.fft.ifft2(beam()))
    scan = prcli.Scan(positions, probe)
    known = prcli.reconstruct(frames, scan, threads=1, iterations=40)
    assert "narrow_field" not in [check["code"] for check in known.facts["checks"]]
    assert solved(frames, positions, field, iterations=40)[0].verdict != "recovered"


def test_a_large_scans_slow_phase_comes_back_in_few_passes(rng):
    rows, columns = np.indices((190, 190)) / 190
    field = sample(rng, side=190) * np.exp(3j * np.sin(5 * rows) * np.cos(4 * columns))
    positions = raster(5.5, 25) + rng.uniform(-2, 2, (650, 2))
    result, match = solved(measured(rng, field, positions), positions, field, iterations=40)
    assert match.error < 0.05 and result.verdict == "recovered"


@pytest.mark.parametrize("fault", ["none", "pointing", "thickness", "damage"])
def test_a_part_of_the_study(rng, fault):
    tried = try_scan(random_scan(rng, fault))
    assert not tried.misleads and not tried.overstates_resolution
    if fault == "none":
        assert tried.states_resolution_well and not {"pointing", "travel"} & {*tried.terms}
