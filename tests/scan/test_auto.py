"""`auto` and the verdict on simulated scans, through Python."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import prcli
from prcli.operators.scan import AXES
from prcli.scan.plan.lattice import without_lattice
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.verdict import overlap
from prcli.scan.verdict.alignment import placed
from prcli.scan.verdict.resolution import resolution
from prcli.simulate import scan as simulated
from prcli.simulate.objects import diatom

NEAR = {"distance": 2e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
FRAME = (32, 35)


class Case:
    def __init__(self, rng, kind="defocused", share=0.25, photons=300, second_mode=0):
        step = share * simulated.probe_width(kind, FRAME)
        shape = tuple(n + int(9 * step) for n in FRAME)
        self.optics = NEAR if kind == "near" else {}
        self.truth = simulated.on_a_film(diatom((180, 180))[20:, 20:][: shape[0], : shape[1]], rng)
        self.positions = simulated.covering(shape, FRAME, step, 0)
        self.probe = simulated.aberrated_probe(kind, FRAME, rng) * photons**0.5
        tilted = second_mode * self.probe * np.exp(0.4j * np.arange(FRAME[1]))
        modes = np.array([self.probe, tilted])
        scan = prcli.Scan(self.positions, modes, field_shape=shape, **self.optics)
        self.clean = scan.intensities(self.truth)
        self.frames = rng.poisson(self.clean)

    def solved(self, positions=None, probe=None, focus_distance=None, **options):
        positions = self.positions if positions is None else positions
        scan = prcli.Scan(
            positions, probe, shape=FRAME, focus_distance=focus_distance, **self.optics
        )
        return prcli.reconstruct(self.frames, scan, threads=1, **options)

    def match(self, result, twin=False):
        return placed(result.field, result.arrays["lit"], self.truth, twin)


@pytest.mark.parametrize("kind", ["defocused", "focused", "near"])
def test_field_and_positions_come_back_from_an_unknown_probe(rng, kind):
    case = Case(rng, kind, photons=1000)
    result = case.solved(case.positions + 0.7 * rng.normal(size=case.positions.shape))
    match = case.match(result)
    assert result.verdict == "recovered" and match.error < 0.03
    assert (result.arrays["positions"] - case.positions).std(axis=0).max() < 0.1
    true = np.unwrap(np.unwrap(np.angle(match.reference), axis=0))[match.common]
    found = true + np.angle(match.field * match.reference.conj())[match.common]
    assert found.std() == pytest.approx(true.std(), rel=0.03)
    assert list(result.facts["calibration"]) == ["positions"]
    assert (result.facts["mode_shares"], result.facts["noise"]) == ([1], "poisson")


def test_swapped_axes_are_found_and_the_focus_chooses_the_twin(rng):
    case = Case(rng)
    given = case.positions[:, ::-1] * (1, -1)
    beyond, before = (case.solved(given, focus_distance=z, iterations=40) for z in (1, -1))
    assert beyond.facts["position_axes"] == "-column,row"
    assert before.facts["position_axes"] == "column,-row"
    assert case.match(beyond).error < 0.06 < case.match(before).error
    assert case.match(before, twin=True).error < 0.06
    assert before.residual == pytest.approx(beyond.residual, rel=1e-3)


def test_the_near_field_tells_all_eight_axes_apart(rng):
    case = Case(rng, "near")
    result = case.solved(-case.positions, iterations=5)
    assert result.facts["position_axes"] == str(AXES[0].negated)


def test_exposures_a_background_and_faulty_pixels_are_found(rng):
    case = Case(rng, photons=1000)
    exposures = rng.uniform(0.8, 1.2, len(case.clean))
    case.frames = rng.poisson(case.clean * exposures[:, None, None] + 40)
    case.frames[:, 2, 3], case.frames[:, 15, 20] = 0, 50_000
    result = case.solved()
    assert result.verdict == "recovered" and case.match(result).error < 0.08
    assert result.arrays["faulty_pixels"].tolist() == [[2, 3], [15, 20]]
    assert result.facts["calibration"]["background"]["level"] == pytest.approx(40, rel=0.1)
    assert np.corrcoef(result.facts["exposures"], exposures)[0, 1] > 0.9
    assert result.facts["corrected_residual"] < 0.5 * result.residual


def test_a_second_mode_is_found_and_the_stored_arrays_give_the_data_back(rng):
    case = Case(rng, photons=3000, second_mode=0.5)
    result = case.solved(calibrate="none")
    assert result.verdict == "recovered" and case.match(result).error < 0.05
    assert result.facts["mode_shares"][:2] == pytest.approx([0.8, 0.2], abs=0.05)
    scan = prcli.Scan(result.arrays["positions"], result.arrays["probe"])
    misfit = np.sqrt(scan.intensities(result.field)) - np.sqrt(case.frames)
    assert np.sqrt(np.sum(misfit**2) / case.frames.sum()) == pytest.approx(
        result.residual, rel=1e-3
    )


@pytest.mark.parametrize("fault", ["shuffled", "doubled", "apart", "stopped"])
def test_a_wrong_field_is_not_recovered(rng, fault):
    case = Case(rng, share=0.9 if fault == "apart" else 0.25)
    given = {"shuffled": rng.permutation(case.positions), "doubled": 2 * case.positions}.get(fault)
    result = case.solved(given, iterations=2 if fault == "stopped" else 60)
    assert case.match(result, twin=True).error > 0.1 and result.verdict != "recovered"


def test_a_raster_leaves_no_pattern_in_the_field(rng):
    field = simulated.on_a_film(np.ones((90, 96)), rng)
    rows, columns = np.indices(field.shape)
    pattern = np.exp(
        0.2j * np.cos(2 * np.pi * rows / 5) + 0.1 * np.sin(2 * np.pi * (rows / 5 + columns / 3))
    )
    positions = np.indices((12, 11)).reshape(2, -1).T * (5.0, 6.0)
    probe = simulated.aberrated_probe("defocused", FRAME, rng)[None]
    mixed = ScanEstimate(field * pattern, probe / pattern[:32, :35], positions, np.ones(132))
    clean = without_lattice(mixed)
    assert abs(clean.field - field)[mixed.lit].max() < 0.03
    assert np.allclose(
        clean.probe * clean.field[10:42, 6:41], probe * field[10:42, 6:41], atol=1e-3
    )
    spiral = replace(mixed, positions=simulated.covering(field.shape, FRAME, 5, 0))
    assert without_lattice(spiral) is spiral


@pytest.mark.parametrize("step", [3, 5])
def test_a_zone_plate_on_a_raster_of_whole_pixels(rng, step):
    """Such a fit grows a strong pattern. The motors' zero lies between pixels."""
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 2))
    pupil = ((radii > 2.5) & (radii < 8)) * np.exp(-0.09j * radii**2)
    positions = np.indices((10, 11)).reshape(2, -1).T * float(step)
    scan = prcli.Scan(positions, np.fft.fftshift(np.fft.ifft2(pupil)))
    blots = [gaussian_filter(rng.normal(size=scan.field_shape), size) > 0 for size in (1.2, 2)]
    truth = gaussian_filter((1 - 0.3 * blots[0]) * np.exp(1j * blots[1]), 0.6)
    frames = scan.intensities(truth)
    frames = rng.poisson(frames * (3e4 / frames.max()))
    result = prcli.reconstruct(
        frames, prcli.Scan(positions + np.array([0.4, -0.3]), shape=(32, 32))
    )
    error = placed(result.field, result.arrays["lit"], truth, True).error
    assert result.verdict == "recovered" and error < min(0.05, 2.5 * result.estimated_error)


def test_a_scan_that_falls_into_parts_shows_but_a_stretched_one_does_not():
    given = simulated.spiral(200, 3) + 60
    whole = ScanEstimate(np.ones((200, 200)), np.ones((1, 12, 12)), 1.1 * given, np.ones(200))
    torn = replace(whole, positions=given + 14 * (given[:, :1] > 60) * (1, 0))
    assert overlap.tear(whole, given) == 0 and overlap.joined_share(whole) == 1
    assert overlap.tear(torn, given) > 0.6 and overlap.joined_share(torn) < 0.6


def test_altmin_with_a_known_probe_alternates_between_amplitudes_and_least_squares(rng):
    case = Case(rng)
    scan = prcli.Scan(case.positions, case.probe, field_shape=case.truth.shape)
    field = start = case.truth + 0.1
    for _ in range(3):
        field = scan.least_squares(
            np.sqrt(case.frames) * np.exp(1j * np.angle(scan.forward(field)))
        )
    result = prcli.reconstruct(
        case.frames, scan, "altmin", init=start, iterations=3, precision="double"
    )
    top, left = np.rint(scan.positions[0] - result.arrays["positions"][0]).astype(int)
    lit = result.arrays["lit"]
    assert np.allclose(result.field[lit], field[top:, left:][np.nonzero(lit)], atol=1e-3)


def test_lbfgs_with_a_known_probe_keeps_the_fields_scale(rng):
    case = Case(rng, photons=3000)
    result = case.solved(probe=case.probe, method="lbfgs", truth=case.truth, iterations=60)
    match, lit = case.match(result), result.arrays["lit"]
    assert (
        result.history["error"][-1] == pytest.approx(match.error, rel=0.01) and match.error < 0.03
    )
    assert abs(result.field[lit]).mean() == pytest.approx(
        abs(match.field[match.common]).mean(), rel=0.01
    )


def test_the_resolution_is_where_the_correlation_falls_for_good():
    frequencies = np.arange(1, 11) / 20
    correlation = [0.1, 0.9, 0.9, 0.8, 0.4, 0.2, 0.1, 0.35, 0, 0]
    assert resolution(np.column_stack([frequencies, correlation, [0.3] * 10])) == pytest.approx(
        0.5 / 0.275
    )
    assert resolution(np.column_stack([frequencies, [0] * 10, [0.3] * 10])) is None


@pytest.mark.parametrize("gain", [7, 0.37])
def test_the_gain_is_found_and_changes_nothing(rng, gain):
    case = Case(rng)
    counts = case.solved()
    case.frames = gain * case.frames
    scaled = case.solved()
    assert (scaled.facts["noise"], scaled.facts["gain"]) == ("poisson", gain)
    assert scaled.facts["hot_pixels"] == counts.facts["hot_pixels"]
    assert case.match(scaled).error == pytest.approx(case.match(counts).error, rel=0.05)


@pytest.mark.parametrize("kind", ["defocused", "near"])
def test_cosmic_hits_are_left_out_and_listed(rng, kind):
    case = Case(rng, kind)
    clean = case.match(case.solved()).error
    case.frames = np.fft.fftshift(case.frames, (1, 2)) if kind == "defocused" else case.frames
    hits = {tuple(rng.integers(case.frames.shape).tolist()) for _ in range(40)}
    case.frames[tuple(np.transpose(list(hits)))] += 20_000
    result = case.solved()
    assert result.verdict == "recovered" and case.match(result).error < 1.2 * clean
    found = set(map(tuple, result.arrays["hot_pixels"].tolist()))
    assert len(found - hits) <= 2 and len(found) + len(result.arrays.get("faulty_pixels", ())) > 36
