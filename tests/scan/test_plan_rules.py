"""Each test here fails without one rule of a scan's default plan."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import prcli
from prcli.problem.noise import Detector
from prcli.problem.terms.registry import Calibration
from prcli.scan.plan import auto, modes, stages, terms
from prcli.scan.plan.calibration import calibrated
from prcli.scan.plan.hits import without_hits
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import POSITIONS, PROBE, STRETCH
from prcli.scan.solvers import descent
from prcli.scan.verdict.alignment import placed
from prcli.simulate import scan as simulated
from prcli.solvers.driver import Driver

FRAME = (20, 24)


def measured(rng, shape=(41, 44), step=3.5):
    """Return a field, a scan of it with the true probe, and the frames' counts."""
    truth = simulated.on_a_film(np.ones(shape), rng)
    probe = simulated.aberrated_probe("defocused", FRAME, rng) * 30
    scan = prcli.Scan(simulated.covering(shape, FRAME, step, 0), probe, field_shape=shape)
    return truth, scan, rng.poisson(scan.intensities(truth)).astype(float)


def true_fit(truth, scan, frames, threads=1):
    problem = ScanProblem.of(frames, None, np.complex64, threads, centred=False)
    probe = (scan.probe * problem.unit**0.5).astype(np.complex64)
    estimate = ScanEstimate.of_field(truth.astype(np.complex64), probe, scan.positions)
    return ScanFit(problem, estimate, (PROBE,), problem.residual(estimate))


def test_a_large_scan_with_wrong_positions_comes_back(rng):
    truth, scan, frames = measured(rng, (76, 80), 2)
    assert len(frames) > 2 * stages.DECIDING_FRAMES
    given = prcli.Scan(scan.positions + 0.3 * rng.normal(size=scan.positions.shape), shape=FRAME)
    result = prcli.reconstruct(frames, given, threads=1)
    assert result.verdict == "recovered"
    assert placed(result.field, result.arrays["lit"], truth, twin=True).error < 0.02


@pytest.mark.parametrize(("scale", "stages_run"), [(1, 0), (1.02, 1)])
def test_a_large_scan_is_stretched_only_if_its_misfit_is_more_than_noise(rng, scale, stages_run):
    truth, scan, frames = measured(rng, (76, 80), 2)
    fit = true_fit(truth, scan, frames).freeing(POSITIONS)
    fit = fit.at(replace(fit.estimate, positions=fit.estimate.positions * scale))
    detector, driver = Detector(photon=fit.problem.unit), Driver()
    request = SimpleNamespace(calibration=Calibration(tried=(POSITIONS,)), detector=detector)
    assert STRETCH in calibrated(driver, request, fit).free
    assert min(len(driver.stages), 1) == stages_run


def test_a_descent_that_diverges_is_undone(rng, monkeypatch):
    fit = true_fit(*measured(rng))
    monkeypatch.setattr(descent, "_FIELD_STEP", 20)
    assert fit.run(Driver(), descent.BatchDescent, 3).residual > 3 * fit.residual
    assert fit.descended(Driver(), 3) is fit


def test_a_hopeless_fit_gets_one_round_of_passes(rng, monkeypatch):
    truth, scan, frames = measured(rng)
    monkeypatch.setattr(stages, "_ROUND", 3)
    for data, rounds in ((frames, stages.ROUNDS), (rng.permutation(frames), 1)):
        driver = Driver()
        true_fit(truth, scan, data).converged(driver, 0)
        assert len(driver.stages) == rounds


def test_a_change_of_gauge_is_made_only_if_the_frames_do_not_show_it(rng):
    fit = true_fit(*measured(rng))
    field, probe = fit.estimate.field, fit.estimate.probe
    unseen = replace(fit.estimate, field=2 * field, probe=probe / 2)
    seen = replace(fit.estimate, probe=np.roll(probe, 2, axis=1))
    assert auto._changed_if_unseen(fit, unseen).estimate is unseen
    assert auto._changed_if_unseen(fit, seen) is fit


def test_a_mode_without_power_is_dropped(rng):
    fit = true_fit(*measured(rng))
    three = modes.with_modes(fit.estimate, 3)
    faded = replace(three, probe=three.probe * np.float32([1, 1, 0.1])[:, None, None])
    assert len(terms.without_empty_modes(fit.at(three)).estimate.probe) == 3
    assert len(terms.without_empty_modes(fit.at(faded)).estimate.probe) == 2


@pytest.mark.parametrize(("error", "by_likelihood"), [(0.118, True), (0.22, False), (0.5, False)])
def test_counts_get_their_likelihood_if_the_misfit_is_nearly_noise(rng, error, by_likelihood):
    fitted = np.full((8, 64, 65), 10.0)
    smooth = gaussian_filter(rng.normal(size=fitted.shape), (0, 3, 3))
    counts = rng.poisson((fitted + error * smooth / smooth.std()) ** 2)
    misfit = Misfit(np.arange(8), np.sqrt(counts), fitted, fitted[0], by_likelihood=False)
    assert not misfit.is_white
    assert (misfit.noise(Detector("auto", 1.0)) is not None) == by_likelihood


@pytest.mark.parametrize("threads", [1, 3])
def test_any_number_of_threads_finds_the_cosmic_hits(rng, threads):
    truth, scan, frames = measured(rng)
    hits = [(0, 1, 2), (len(frames) // 2, 0, 1), (len(frames) - 1, 2, 0)]
    frames[*np.transpose(hits)] += 40_000
    fit = true_fit(truth, scan, frames, threads)
    found = without_hits(Driver(), fit, Detector("auto", fit.problem.unit)).problem.hits.places
    packed_shape = (len(frames), *FRAME[::-1])
    assert {(f, i, j) for f, j, i in np.transpose(np.unravel_index(found, packed_shape))} == {*hits}
