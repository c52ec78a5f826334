import sys

import pytest

from prcli import memory
from prcli.errors import InputError
from prcli.memory_plan import MemoryPlan, expect_compiling


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 8 GB free, described by files that a test can add to."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr("resource.getrlimit", lambda kind: (-1, -1))
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    write("proc/meminfo", "MemTotal: 16000000 kB\nMemAvailable: 7812500 kB\n")
    write("proc/self/status", "Name: prcli\nVmSize: 1000 kB\nVmData: 500 kB\nVmRSS: 100 kB\n")
    return write


def test_free_memory_is_the_limit_without_another(machine):
    assert memory.available_memory() == 8e9


def test_a_parent_cgroup_binds_and_its_cache_is_free(machine):
    machine("proc/self/cgroup", "0::/job/step\n")
    machine("cgroup/job/step/memory.max", "max\n")
    machine("cgroup/job/memory.max", "1000\n")
    machine("cgroup/job/memory.current", "900\n")
    machine("cgroup/job/memory.stat", "anon 300\ninactive_file 400\nactive_file 200\n")
    assert memory.available_memory() == 700


def test_cgroup_version_1(machine):
    machine("proc/self/cgroup", "5:cpu:/other\n4:memory:/job\n")
    machine("cgroup/memory/job/memory.limit_in_bytes", "5000\n")
    machine("cgroup/memory/job/memory.usage_in_bytes", "1000\n")
    assert memory.available_memory() == 4000


def test_slurm_and_address_space_limits(machine, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert memory.available_memory() == 400 * 2**20 - 100 * 1024
    monkeypatch.setattr("resource.getrlimit", lambda kind: (3000 * 1024, -1))
    assert memory.available_memory() == 2000 * 1024


def test_refusal_gives_the_size_and_the_remedy(machine):
    with pytest.raises(InputError, match=r"(?s)scan.h5 needs 70.6 GB.*has 8 GB.*Crop it"):
        memory.require_memory(70_600_000_000, "scan.h5", "Crop it.")
    memory.require_memory(70_600_000_000, "scan.h5", "Crop it.", limit=10**11)
    with pytest.raises(InputError, match="--max-memory is 1 MB"):
        memory.require_memory(2_000_000, "scan.h5", "Crop it.", limit=999_999)


def test_the_estimate_is_what_is_held_and_the_largest_step(monkeypatch):
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    plan = MemoryPlan(memory.PROCESS + memory.COMPILER + 1000)
    plan.hold(100, "Holding", "")
    plan.expect(700, "One step", "")
    plan.expect(300, "Another", "")
    assert plan.estimate == memory.PROCESS + 800
    with plan.running():
        expect_compiling()
    assert plan.estimate == memory.PROCESS + memory.COMPILER + 800
    with pytest.raises(InputError, match="A third needs 341 MB"):
        plan.expect(901, "A third", "")


def test_a_calibration_that_does_not_fit_is_refused_with_a_checkpoint(prcli):
    made = "simulate in --shape 40,44 --photons 1000 --phase-levels 256 --fault depth=0.8 --json"
    command = *prcli(*made.split()).json["command"].split()[1:], "--json"
    prcli(*command, "--max-memory", "1GB")  # which may have to compile
    needed = prcli(*command).json["estimated_memory"]
    assert prcli(*command, "--max-memory", needed).json["estimated_memory"] == needed
    refused = prcli(*command, "-o", "x.h5", "--max-memory", needed - 1)
    assert refused.code == 2 and "Calibrating 8x40x44 intensities needs" in refused.err
    resumed = prcli(*command, "-o", "x.h5", "--max-memory", needed, "--resume")
    assert "Resumed" in resumed.err and "response" in resumed.json["calibration"]
    tiny = prcli(*command, "--max-memory", "50MB")
    assert tiny.code == 0 and "--max-memory 50 MB cannot be kept" in tiny.err
