"""The queue's keeper, against a SLURM that is only a table of jobs."""

import itertools
from types import SimpleNamespace

import pytest

from prcli.commands.batch import slurm
from prcli.errors import MachineError
from prcli.watcher import Watcher


@pytest.fixture
def watched(monkeypatch, tmp_path):
    """Keep one job for an hour, while squeue lists every job so. Return the commands."""

    def watch(listing, answer="Submitted batch job {}"):
        def run(*command):
            watch.commands.append(command)
            count = sum(each[0] == "sbatch" for each in watch.commands)
            return (answer if command[0] == "sbatch" else "{} " + listing).format(count) + "\n"

        watch.commands, clock = [], itertools.count(0, 30)
        monkeypatch.setattr(slurm, "_run", run)
        monkeypatch.setattr(slurm, "time", SimpleNamespace(monotonic=lambda: next(clock)))
        jobs = slurm.Jobs(1, str, (), tmp_path / "worker", Watcher())
        for _ in range(40):
            jobs.maintain(1)
        return watch.commands

    return watch


@pytest.mark.parametrize(
    "listing",
    [
        *("REQUEUE_HOLD None", "SPECIAL_EXIT None", "RESV_DEL_HOLD None", "REVOKED None"),
        *("PREEMPTED None", "PENDING JobHeldAdmin", "PENDING launch failed requeued held"),
        *("PENDING DependencyNeverSatisfied", "PENDING PartitionTimeLimit", "PENDING InvalidQOS"),
        *("PENDING QOSMaxWallDurationPerJobLimit", "PENDING AssocMaxMemPerNode"),
    ],
)
def test_a_job_that_will_not_run_is_cancelled_replaced_and_at_last_named(watched, listing):
    with pytest.raises(MachineError, match=listing.removeprefix("PENDING ").removesuffix(" None")):
        watched(listing)
    assert [each[1] for each in watched.commands if each[0] == "scancel"] == ["1", "2", "3", "4"]


@pytest.mark.parametrize(
    "listing",
    [
        *("PENDING Priority", "PENDING PartitionDown", "PENDING QOSMaxJobsPerUserLimit"),
        *("PENDING AssocGrpCpuLimit", "CONFIGURING None", "REQUEUED None", "SUSPENDED None"),
    ],
)
def test_a_job_that_may_yet_run_is_waited_for(watched, listing):
    assert [each[0] for each in watched(listing) if each[0] != "squeue"] == ["sbatch"]


@pytest.mark.parametrize("answer", ["{};north", "Submitted batch job {} on cluster north"])
def test_a_job_on_another_cluster_is_watched_there(watched, answer):
    commands = watched("PENDING Priority", answer)
    assert commands[-1][0] == "squeue" and commands[-1][-1] == "--clusters=north"
