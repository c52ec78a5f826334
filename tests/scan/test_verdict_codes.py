"""Each check of a scan's verdict, on estimates that are made from the truth and not by a fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from prcli import Scan
from prcli.operators.scan import AXES
from prcli.problem.noise import Detector
from prcli.problem.terms.registry import Calibration
from prcli.scan.plan.solution import Placement, ScanRequest
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import PROBE, TERMS
from prcli.scan.verdict.alignment import Match
from prcli.scan.verdict.evidence import Evidence
from prcli.scan.verdict.judging import judge_scan
from prcli.scan.verdict.resolution import ring_correlation
from prcli.solvers.driver import Driver
from prcli.solvers.task import AS_GIVEN, LIMIT, STALL

RADII = np.hypot(np.fft.fftfreq(24)[:, None], np.fft.fftfreq(24))
BEAM = np.fft.fftshift(np.fft.ifft2((RADII < 0.24) * np.exp(-1j * np.pi * 24 * RADII**2)))


def grid(rng, step=2.5):
    return step * np.indices((9, 9)).reshape(2, -1).T + rng.uniform(4, 6, (81, 2))


class Case:
    """The frames of a sample of this many radians rms, with `photons` a pixel."""

    def __init__(self, rng, positions=None, radians=0.4, photons=1000, aperture=1):
        self.positions = grid(rng) if positions is None else positions
        texture = gaussian_filter(rng.normal(size=(104, 104)), 1)
        self.truth = np.exp(1j * radians * texture / texture.std()) * aperture
        self.probe = BEAM * np.sqrt(photons * BEAM.size) / np.linalg.norm(BEAM)
        self.scan = Scan(self.positions, self.probe, field_shape=self.truth.shape)
        self.frames = 1.0 * rng.poisson(self.scan.intensities(self.truth))

    def judged(self, field=None, given=None, stop=STALL, tried=TERMS, probe_is_given=False):
        problem = ScanProblem.of(self.frames, None, np.complex64, 1, False)
        field = (self.truth if field is None else field).astype(np.complex64)
        probe = (self.probe[None] * problem.unit**0.5).astype(np.complex64)
        estimate = ScanEstimate(field, probe, self.positions, np.ones(81)).cropped(2)
        fit = ScanFit(problem, estimate, (PROBE,), problem.residual(estimate), stop)
        detector, placement = Detector("auto", problem.unit), Placement(AXES[0], self.positions)
        request = ScanRequest(problem, self.scan, Calibration(tried=tried), detector, placement)
        request = replace(request, probe=probe if probe_is_given else None)
        evidence = Evidence(Driver(), request, fit, np.arange(81))
        return judge_scan(evidence, self.positions if given is None else given)


def test_the_truth_passes_every_check(rng):
    assert Case(rng).judged().verdict == "recovered"


def test_frames_in_the_wrong_order_are_unexplained(rng):
    case = Case(rng)
    case.frames = rng.permutation(case.frames)
    judgement = case.judged()
    assert (judgement.failed_check, judgement.verdict) == ("unexplained", "failed")


@pytest.mark.parametrize(
    ("stop", "code", "verdict"),
    [
        (AS_GIVEN, "shortfall", "failed"),
        (LIMIT, "shortfall", "uncertain"),
        (STALL, "misfit", "uncertain"),
    ],
)
def test_a_field_with_too_weak_a_phase_is_caught_however_its_fit_ended(rng, stop, code, verdict):
    case = Case(rng)
    judgement = case.judged(case.truth**0.62, stop=stop)
    assert (judgement.failed_check, judgement.verdict) == (code, verdict)


def test_positions_that_were_pulled_apart_are_torn(rng):
    case = Case(rng)
    given = case.positions + 14 * (np.arange(81)[:, None] % 2) * (1, 0)
    assert case.judged(given=given).failed_check == "torn_positions"


def test_two_islands_of_frames_are_not_joined(rng):
    positions = grid(rng) + 25 * (np.arange(81)[:, None] >= 45) * (1, 0)
    assert Case(rng, positions).judged().failed_check == "joined_frames"


def test_a_field_that_is_narrower_than_the_probe_is_doubted_unless_the_probe_is_given(rng):
    hole = np.exp(-((np.hypot(*np.indices((104, 104)) - 27) / 3) ** 2))
    case = Case(rng, aperture=0.02 + hole)
    assert case.judged().failed_check == "narrow_field"
    assert "narrow_field" not in [check.code for check in case.judged(probe_is_given=True).checks]


def test_frames_that_barely_overlap_do_not_predict_each_other(rng):
    positions = 7.7 * np.indices((9, 9)).reshape(2, -1).T + rng.uniform(5, 5.2, (81, 2))
    assert Case(rng, positions, radians=10).judged().failed_check == "held_out_frames"


def test_a_few_frames_that_fit_badly_are_named(rng):
    case = Case(rng)
    case.frames[[3, 40, 77]] = (case.frames[[3, 40, 77]] + case.frames[[60, 9, 22]]) // 2
    judgement = case.judged()
    assert judgement.failed_check == "odd_frames" and "40" in judgement.reason


@pytest.mark.parametrize(
    ("radians", "photons", "code"),
    [(0.8, 0.3, "estimated_error"), (0.01, 20, "error_over_contrast")],
)
def test_too_few_photons_leave_too_large_an_error(rng, radians, photons, code):
    assert Case(rng, radians=radians, photons=photons).judged().failed_check == code


def test_the_threshold_of_the_ring_correlation_is_the_published_half_bit_curve(rng):
    field = rng.normal(size=(48, 48)) + 0j
    frequencies, _, threshold = ring_correlation(Match(field, field, field == field)).T
    rings = np.rint(np.hypot(*np.meshgrid(*[np.fft.fftfreq(48)] * 2)) / frequencies[0])
    roots = np.sqrt(np.bincount(rings.astype(int).ravel())[1 : len(threshold) + 1])
    published = (0.2071 + 1.9102 / roots) / (1.2071 + 0.9102 / roots)
    assert threshold == pytest.approx(published, abs=1e-4)
