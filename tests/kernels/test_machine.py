import os
import subprocess
import sys

import numpy as np
import pytest

from prcli.kernels.pointwise import real_dot
from prcli.kernels.threads import available_cores, share

SCRIPT = """
import logging, sys, numpy as np
from prcli.kernels.pointwise import real_dot
logging.basicConfig(level="INFO")
print(real_dot(np.full(3, 1 + 2j), np.full(3, 3 + 4j)))
"""


def run_a_loop(cache, before="", after=""):
    environment = os.environ | {"PRCLI_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", before + SCRIPT + after], env=environment, capture_output=True
    )
    assert done.returncode == 0 and done.stdout.split() == [b"33.0"]
    return b"Compiling" in done.stderr


def test_compiled_loops_are_kept_and_a_damaged_one_is_compiled_again(tmp_path):
    assert run_a_loop(tmp_path)
    assert not run_a_loop(tmp_path)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-50])
    assert run_a_loop(tmp_path)


def test_loops_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert run_a_loop(tmp_path / "file" / "cache")


def test_a_kept_loop_runs_without_numba_which_can_still_compile_another(tmp_path):
    assert run_a_loop(tmp_path)
    another = "assert 'numba' not in sys.modules; real_dot(*np.ones((2, 3), 'c8'))"
    assert run_a_loop(tmp_path, after=another)


@pytest.mark.parametrize(
    "change", ["del numba.core.cpu._options_mixin._nrt", "del numba._dynfunc.Environment"]
)
def test_loops_run_where_a_private_name_of_numba_has_changed(tmp_path, change):
    for _ in range(2):  # to write the file, and to read it
        run_a_loop(tmp_path, f"import numba.core.cpu; {change}")


def test_each_type_and_layout_gets_its_own_machine_code(rng):
    first, second = rng.normal(size=(2, 14)) + 1j * rng.normal(size=(2, 14))
    for part in (np.s_[:], np.s_[::2], np.s_[:]):
        for dtype in (np.complex128, np.complex64):
            pair = first.astype(dtype)[part], second.astype(dtype)[part]
            assert real_dot(*pair) == pytest.approx(np.vdot(*pair).real, abs=1e-4)


@pytest.mark.parametrize(("slurm", "cores"), [("", 6), ("2", 2), ("64", 6), ("0", 6), ("x", 6)])
def test_threads_follow_the_affinity_and_slurm(monkeypatch, slurm, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert available_cores() == cores


def test_shared_tasks_run_once_each_and_a_fault_reaches_the_caller():
    done = []
    share(lambda task, thread: done.append(task), 100, 3)
    assert sorted(done) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        share(lambda task, thread: 1 / (task - 70), 100, 3)
