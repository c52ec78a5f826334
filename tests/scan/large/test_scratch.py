"""A scan whose frames are in a scratch file, or whose memory is short in other ways."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from prcli import Scan
from prcli.cli import progress
from prcli.scan.frames.cache import Cache
from prcli.scan.frames.scratch import InScratch
from prcli.scan.frames.store import LocalStore
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.verdict.alignment import placed
from prcli.simulate.objects import complex_normal
from prcli.stopping import Overdue
from prcli.watcher import Watcher

SHORT = "--max-memory", "1.5MB"  # less than the frames and the fit take together


def stop_in_a_pass(monkeypatch, solver, number):
    """Have a signal drop a pass midway, as it does when a pass takes longer than it may wait."""
    sweeps, sweep = [], ScanProblem.sweep

    def in_stage(_, stage, activity, passes, limit):
        sweeps[:] = [0] * (stage is not None and activity == solver and passes == number)

    def counted(problem, *arguments):
        sums = sweep(problem, *arguments)
        if sweeps and len(sweeps) == (9 if solver == "descent" else 1):
            sweeps.clear()
            os.kill(os.getpid(), signal.SIGTERM)
            raise Overdue(signal.SIGTERM)
        sweeps.extend(sweeps[:1])
        return sums

    monkeypatch.setattr("prcli.solvers.driver._TURN_SECONDS", 0)
    monkeypatch.setattr(progress._Progress, "in_stage", in_stage)
    monkeypatch.setattr(ScanProblem, "sweep", counted)


@pytest.mark.parametrize("unit", [1, 0.37], ids=["counts", "floats"])
def test_each_store_gives_the_sums_of_plain_numpy(rng, tmp_path, unit):
    scan = Scan(rng.uniform(1, 14, (101, 2)), complex_normal(rng, (2, 15, 20)))
    data = unit * rng.poisson(9.0, scan.data_shape).astype(float)
    data[rng.random(data.shape) < 0.05] = np.nan
    problem = ScanProblem.of(data, None, complex, 2, centred=False)
    scratch = InScratch(101, problem.store.packing, problem.engine, Watcher(), tmp_path)
    scratch.put(np.arange(101), problem.store.take(np.arange(101)))
    assert not list(tmp_path.iterdir())  # so that no ending can leave it behind
    problem = ScanProblem(scratch, Cache(scratch, 40), problem.room, problem.frames)
    field = complex_normal(rng, scan.field_shape)
    estimate = ScanEstimate(field, scan.probe, scan.positions, np.ones(101))

    for count in (101, 40, 25, 70, 39, 40):  # the short ones are cached, and replace each other
        hits = np.sort(rng.choice(data.size, 500, replace=False))
        left = data.swapaxes(1, 2).copy()
        left.flat[hits] = np.nan
        problem.without(hits)
        for chosen in (rng.permutation(101)[:count] for _ in range(2)):
            part, measured = problem.of_frames(chosen), problem.unit * left[chosen].swapaxes(1, 2)
            misfits = (np.sqrt(scan.intensities(field)[chosen]) - np.sqrt(measured)) ** 2
            expected = np.sqrt(np.nansum(misfits) / np.nansum(measured))
            assert part.residual(estimate.of_frames(chosen)) == pytest.approx(expected, rel=1e-6)
            np.testing.assert_allclose(part.mean_frame, np.nanmean(measured, axis=0), rtol=1e-6)
            np.testing.assert_allclose(part.energies, np.nansum(measured, axis=(1, 2)), rtol=1e-6)


def test_neither_a_scratch_file_nor_a_dropped_pass_changes_a_bit_of_the_field(measured):
    Path("disk").mkdir()
    options = "--calibrate", "none", "--probe-modes", 1
    assert "scratch" not in measured.run("plain", *options).err
    options += *SHORT, "--scratch", "disk"
    with pytest.MonkeyPatch.context() as patch:
        stop_in_a_pass(patch, "descent", 1)
        short = measured.run("short", *options)
    assert short.code == 128 + signal.SIGTERM
    assert "185 kB of frames in a scratch file in disk" in short.err
    assert "Warning: --max-memory 1.5 MB cannot be kept" in short.err
    assert "Resumed" in measured.run("short", *options, "--resume").err
    result = measured.result("short")
    np.testing.assert_array_equal(result.field, measured.result("plain").field)
    assert placed(result.field, result.arrays["lit"] != 0, measured.truth, True).error < 0.05
    assert result.facts["frames_left_out"] == [50]
    assert [11, 14] in result.arrays["faulty_pixels"].tolist()
    assert {(7, 2, 3), (131, 21, 3)} <= set(map(tuple, result.arrays["hot_pixels"].tolist()))


def test_a_wrong_or_a_full_scratch_folder_is_refused_before_the_work(measured, monkeypatch):
    refused = measured.run("x", "--scratch", "absent")
    assert refused.code == 2 and "--scratch absent is not a folder" in refused.err
    usage = shutil.disk_usage(".")._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(LocalStore, "fill", lambda *_: pytest.fail("the frames were packed"))
    refused = measured.run("x", *SHORT, "--scratch", ".")
    assert refused.code == 1 and "needs 185 kB, but . has 100 kB free" in refused.err


def test_a_pass_of_lbfgs_that_a_signal_drops_is_made_again(measured):
    options = "--method", "lbfgs", "--iterations", 25
    measured.run("whole", *options)
    with pytest.MonkeyPatch.context() as patch:
        stop_in_a_pass(patch, "lbfgs", 4)
        assert measured.run("cut", *options).code == 128 + signal.SIGTERM
    assert "Resumed" in measured.run("cut", *options, "--resume").err
    np.testing.assert_array_equal(measured.result("cut").field, measured.result("whole").field)


def test_a_history_that_does_not_fit_is_shortened(measured, monkeypatch):
    options = "--method", "lbfgs", "--iterations", 40, "--json"
    usual = measured.run("usual", *options).json
    with pytest.MonkeyPatch.context() as patch:
        stop_in_a_pass(patch, "lbfgs", 5)
        measured.run("short", *options)
    limit = usual["estimated_memory"] - 200_000
    short = measured.run("short", *options, "--max-memory", limit, "--resume")
    assert "L-BFGS remembers fewer" in short.err and short.json["estimated_memory"] <= limit
    assert short.json["residual"] == pytest.approx(usual["residual"], rel=0.02)
    refused = measured.run("x", *options, "--max-memory", limit - 500_000)
    assert refused.code == 2 and "--max-memory is" in refused.err


def test_a_log_shows_the_stage_the_pass_and_the_frame(measured, monkeypatch):
    monkeypatch.setattr(progress, "_RUN_SILENCE", 0)
    monkeypatch.setattr(progress, "_STAGE_SILENCE", 0)
    log = measured.run("x", "--method", "lbfgs", "--iterations", 3).err
    assert "packing the frames: 0 of 143 frames, " in log
    assert "stage 1, lbfgs: pass 1 of at most 3, 64 of 142 frames, " in log
