"""Clocks, memory and tables for the benchmarks."""

import itertools
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft

PRCLI = str(Path(sys.executable).with_name("prcli"))


@dataclass
class Finished:
    seconds: float
    peak_bytes: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


# A child's peak memory starts at its parent's, so a small process in between starts the command.
_LAUNCH = """
import os, subprocess, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(f"\\n{time.perf_counter() - began} {usage.ru_maxrss * 1024}", file=sys.stderr)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run(*command, cwd=None, codes=(0,), **environment):
    """Time a whole command, from its start to its exit with one of these codes."""
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCH, *map(str, command)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode not in codes:
        raise RuntimeError(f"{command} gave {done.returncode}: {done.stderr}")
    seconds, peak = done.stderr.split()[-2:]
    return Finished(float(seconds), int(peak), done.stdout, done.stderr)


def median_run(repeats, *command, **options):
    """Warm the caches, then return the run of median length."""
    run(*command, **options)
    runs = sorted((run(*command, **options) for _ in range(repeats)), key=lambda r: r.seconds)
    return runs[repeats // 2]


def timed(call):
    began = time.perf_counter()
    value = call()
    return time.perf_counter() - began, value


def fft_pair(field, threads, axes=None):
    """SciPy at its best: in place, so that it allocates nothing."""
    spectrum = scipy.fft.fftn(field, axes=axes, overwrite_x=True, workers=threads)
    scipy.fft.ifftn(spectrum, axes=axes, overwrite_x=True, workers=threads)


def interleaved(calls, repeats):
    """Return each call's median time. Taking turns spreads any drift of the machine evenly."""
    for call in calls:
        call()
    rounds = [[timed(call)[0] for call in calls] for _ in range(repeats)]
    return [sorted(times)[repeats // 2] for times in zip(*rounds, strict=True)]


def simulated(folder, *options):
    """Simulate into a folder, and return the command that reconstructs it to result.h5."""
    made = run(PRCLI, "simulate", folder, *options, "--overwrite", "--json").json
    arguments = made["command"].split()[1:]
    return [PRCLI, *arguments, "-o", Path(folder, "result.h5"), "--overwrite", "--json"]


def error_in(folder):
    files = Path(folder, "result.h5"), Path(folder, "truth.h5")
    return run(PRCLI, "compare", *files, "--json").json["error"]


def error_at_any_scale(field, truth):
    """Return the error after the best complex factor, since a fault may scale the field."""
    field = field.astype(complex)
    factor = np.vdot(field, truth) / np.vdot(field, field)
    return float(np.linalg.norm(factor * field - truth) / np.linalg.norm(truth))


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
