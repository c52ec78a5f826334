"""Scenarios on a real SLURM. They take about eight minutes, mostly waiting for time limits.

They change the default partition's state, so they need a cluster of their own and the rights of
its administrator. Every other job of the user would confuse them.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

MANUAL = Path(__file__).parents[3] / "docs" / "batch.md"


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def queued(states="pending,running"):
    return slurm("squeue", "--me", "--noheader", f"--states={states}", "--format=%i").split()


def set_partition(state):
    name = re.search(r"(\S+)\*", slurm("sinfo", "--noheader", "--format=%P"))[1]
    slurm("scontrol", "update", f"PartitionName={name}", f"State={state}")


def reach_time_limit(job):
    slurm("scontrol", "update", "job", job, "EndTime=now+2")


@pytest.fixture(autouse=True)
def cluster(request):
    if not os.environ.get("PRCLI_TEST_SLURM"):
        pytest.skip("needs a SLURM cluster of its own: start one, and set PRCLI_TEST_SLURM=1")
    if not shutil.which("sinfo") or subprocess.run(["sinfo"], capture_output=True).returncode:
        pytest.skip("no SLURM cluster answers sinfo")
    pytest.importorskip("dask_jobqueue")
    if queued():
        pytest.skip("this user has other jobs on the cluster")
    yield
    set_partition("UP")
    left = queued()
    for job in left:
        slurm("scancel", job)
    assert not left


def test_a_scan_outlasts_ten_time_limits_with_and_without_overwrite(prcli, beamtime, long_scan):
    plain, overwriting = long_scan("plain", limits=10), long_scan("again", limits=10)
    prcli(*beamtime.command, *overwriting.options, "--out-dir", "again", "scan0.tif")
    plain.start()
    overwriting.start("--overwrite")
    for _ in range(10):
        for scan in (plain, overwriting):
            reach_time_limit(scan.waiting_job())
    for scan in (plain, overwriting):
        scan.assert_nothing_was_lost(prcli)
        logs = [log.read_text() for log in Path(scan.name, "slurm").glob("*.err")]
        assert len(logs) == 11 and sum("DUE TO TIME LIMIT" in log for log in logs) == 10


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_batch_that_ends_early_leaves_a_checkpoint_and_no_job(beamtime, long_scan, number):
    scan = long_scan("out", limits=1)
    scan.start()
    scan.waiting_job()
    scan.batch.send_signal(number)
    assert scan.batch.wait(120) == (130 if number == signal.SIGINT else -number)
    beamtime.wait_for(lambda: not queued())
    assert Path("out/scan0.checkpoint").exists()


def test_pending_jobs_that_are_cancelled_are_replaced(beamtime):
    set_partition("DOWN")
    batch = beamtime.start("--slurm", "--jobs", 2, *beamtime.scans(2))
    assert "Submitted 2" in batch.stderr.readline()
    assert any("PartitionDown" in line for line in batch.stderr)
    slurm("scancel", *queued())
    set_partition("UP")
    assert batch.wait(120) == 0, batch.stderr.read()
    beamtime.assert_all_recovered()


def test_a_job_that_is_held_is_cancelled_and_replaced(beamtime):
    set_partition("DOWN")
    batch = beamtime.start("--slurm", *beamtime.scans(1))
    beamtime.wait_for(queued)
    slurm("scontrol", "hold", *queued())
    set_partition("UP")
    assert batch.wait(120) == 0 and "cannot start (JobHeldAdmin)" in batch.stderr.read()
    beamtime.assert_all_recovered()


def test_pending_jobs_that_are_always_cancelled_end_the_batch(beamtime):
    set_partition("DOWN")
    batch = beamtime.start("--slurm", *beamtime.scans(1))
    for _ in range(4):
        beamtime.wait_for(queued)
        slurm("scancel", *queued())
    assert batch.wait(120) == 1
    assert re.search("Error: .* CANCELLED", batch.stderr.read())


def test_workers_that_fail_at_start_up_end_the_batch_with_their_last_words(beamtime):
    broken = {"DASK_JOBQUEUE__SLURM__PYTHON": f"{sys.executable} -I -S"}
    batch = beamtime.start("--slurm", "--jobs", 2, *beamtime.scans(2), **broken)
    assert batch.wait(120) == 1
    error = batch.stderr.read().partition("Error: No SLURM job")[2]
    assert "FAILED" in error and "No module named 'distributed'" in error


@pytest.mark.parametrize("for_good", [False, True])
def test_a_resubmission_that_is_refused(prcli, long_scan, for_good):
    scan = long_scan("out", limits=1)
    scan.start()
    job = scan.waiting_job()
    set_partition("DRAIN")
    slurm("scancel", job)
    assert any("sbatch refused" in line for line in scan.batch.stderr)
    if for_good:
        assert scan.batch.wait(120) == 1
        assert re.search("Error: .*partition not available", scan.batch.stderr.read())
        assert Path("out/scan0.checkpoint").exists()
    else:
        set_partition("UP")
        scan.assert_nothing_was_lost(prcli)


def test_any_folder_takes_the_logs_and_a_job_has_room_beyond_max_memory(beamtime):
    folder = Path("""my results/it's "5%j" #1""")
    options = "--slurm", "--max-memory", "1G", "--out-dir", folder
    batch = beamtime.start(*options, *beamtime.scans(1))
    beamtime.wait_for(queued)
    assert slurm("squeue", "--noheader", "--format=%m", "--jobs", *queued()) == "2G"
    assert batch.wait(120) == 0, batch.stderr.read()
    assert (folder / "scan0.h5").exists() and list(folder.glob("slurm/*.err"))


def test_a_job_without_cpus_per_task_keeps_to_its_one_core(beamtime):
    count = "from prcli.kernels.threads import available_cores; print(available_cores())"
    slurm("sbatch", "--wait", "--mem=1G", "-o", "cores", f"--wrap={sys.executable} -c '{count}'")
    assert Path("cores").read_text() == "1\n"


def test_one_task_of_the_manuals_array_can_be_run_again(beamtime, monkeypatch):
    script = re.search(r"#!/bin/sh\n#SBATCH --array.*?(?=```)", MANUAL.read_text(), re.S)[0]
    Path("array.sh").write_text(script)
    Path("masks.h5").rename("cdp.h5")
    for number in range(1, 12):
        beamtime.scan(f"scan_{number}.tif")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), os.pathsep)
    small = "sbatch", "--wait", "--cpus-per-task=1", "--mem=1G"
    slurm(*small, "--array=3", "array.sh")
    assert {path.stem for path in Path("results").glob("*.h5")} == {"scan_3", "scan_11"}
    slurm(*small, "array.sh")
    Path("results").rename("out")
    beamtime.assert_all_recovered()
