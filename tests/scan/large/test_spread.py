"""One scan on the workers of a Dask cluster, which here run as threads of the test's process."""

import contextlib
import itertools
from pathlib import Path

import h5py
import numpy as np
import pytest

import prcli
from prcli import Scan
from prcli.cli import progress
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.setup import Setup
from prcli.problem.outliers import OutlierTest
from prcli.scan.frames import team
from prcli.scan.problem.estimate import ScanEstimate
from prcli.settings import Settings

distributed = pytest.importorskip("distributed")

OPTIONS = "--method", "lbfgs", "--iterations", 8


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr("prcli.solvers.driver._TURN_SECONDS", 0)
    monkeypatch.setattr(team, "_RESTART_SECONDS", 0)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=3, threads_per_worker=1, processes=False, memory_limit=0, **local
    ) as started:
        yield started


def lose(monkeypatch, cluster, count):
    """End some of the workers in the middle of the first stage."""
    doomed = list(cluster.workers.values())[:count]

    def in_stage(_, stage, activity, passes, limit):
        while stage and passes and doomed:
            cluster.sync(doomed.pop().close, executor_wait=False)

    monkeypatch.setattr(progress._Progress, "in_stage", in_stage)


def difference(one, other):
    return np.linalg.norm(one.field - other.field) / np.linalg.norm(other.field)


def test_the_workers_give_the_local_field_although_one_is_lost(measured, cluster, monkeypatch):
    measured.run("local", *OPTIONS)
    lose(monkeypatch, cluster, 1)
    done = measured.run("spread", *OPTIONS, "--scheduler", cluster.scheduler_address)
    assert "143 frames over 3 Dask workers" in done.err and "Lost the Dask worker" in done.err
    spread, local = measured.result("spread"), measured.result("local")
    assert difference(spread, local) < 1e-3


def test_hits_stay_out_when_another_worker_takes_the_frames_over(measured, cluster):
    def packed(**options):
        setup = Setup(Settings.from_options({"positions": "positions.npy", **options}))
        with read(setup, ["scan.h5"]) as stored:
            work = build(setup, clean(setup, stored))
        return held.enter_context(contextlib.closing(work)).jobs[0].packed.problem

    with contextlib.ExitStack() as held:
        local, spread = packed(), packed(scheduler=cluster.scheduler_address)
        probe = (measured.probe[None] * local.unit**0.5).astype(np.complex64)
        positions = Scan(measured.positions, measured.probe).positions
        truth = ScanEstimate(measured.truth.astype(np.complex64), probe, positions, np.ones(143))
        levels = np.linspace(0, 3, 999)
        test = OutlierTest(levels, levels, 1.0, local.unit)
        hits = spread.outliers(truth, test)
        assert {7, 131} <= set(hits // probe.size)
        np.testing.assert_array_equal(hits, local.outliers(truth, test))
        local, spread = local.without(hits), spread.without(hits)
        cluster.sync(cluster.workers[0].close, executor_wait=False)
        np.testing.assert_array_equal(*(each.amplitudes(slice(None)) for each in (spread, local)))
        np.testing.assert_array_equal(spread.hits.values, local.hits.values)
        np.testing.assert_array_equal(spread.outliers(truth, test), hits)
        np.testing.assert_allclose(spread.scatter, local.scatter, rtol=1e-4)


def test_a_lost_cluster_leaves_a_checkpoint_for_any_machine(measured, cluster, monkeypatch):
    measured.run("local", *OPTIONS)
    lose(monkeypatch, cluster, 3)
    lost = measured.run("spread", *OPTIONS, "--scheduler", cluster.scheduler_address)
    assert lost.code == 1 and "No Dask worker is left" in lost.err and "--resume" in lost.err
    assert Path("spread.checkpoint").exists() and not Path("spread.h5").exists()
    assert "Resumed" in measured.run("spread", *OPTIONS, "--resume").err
    assert difference(measured.result("spread"), measured.result("local")) < 1e-3


def test_python_sends_the_workers_their_frames(measured, cluster):
    with h5py.File("scan.h5") as file:
        arguments = file["frames"][()], Scan(measured.positions, measured.probe), "lbfgs"
    spread = prcli.reconstruct(*arguments, iterations=4, scheduler=cluster.scheduler_address)
    assert difference(spread, prcli.reconstruct(*arguments, iterations=4)) < 1e-3


def test_only_a_scan_is_spread(prcli, sample):
    masks = "--masks", sample / "cdp.h5", sample / "intensities.tif"
    refused = prcli("reconstruct", *masks, "--scheduler", "tcp://unused:1")
    assert refused.code == 2 and "prcli batch --scheduler" in refused.err


def test_the_parts_follow_the_threads_and_do_not_overlap(rng):
    positions, threads = rng.uniform(0, (300, 500), (1200, 2)), {"a": 1, "b": 2, "c": 4, "d": 5}
    parts = team.compact_parts(np.arange(1200), positions, threads)
    assert {name: len(part) for name, part in parts.items()} == {
        k: 100 * n for k, n in threads.items()
    }
    for one, other in itertools.combinations((positions[part] for part in parts.values()), 2):
        assert ((one.max(axis=0) < other.min(axis=0)) | (other.max(axis=0) < one.min(axis=0))).any()
