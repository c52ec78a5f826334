"""How soon the command answers: warm, and on the first run ever."""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import PRCLI, print_table, run

SAMPLE = Path(__file__).parent.parent / "sample_data"
LIBRARIES = "click, h5py, llvmlite.binding, numpy, PIL.Image, pyfftw, threadpoolctl, tifffile"
REPEATS = 15


def medians(*commands):
    rounds = [[run(*each).seconds for each in commands] for _ in range(REPEATS)]
    return [sorted(times)[REPEATS // 2] for times in zip(*rounds, strict=True)]


def guard_seconds():
    """Return what the parent process that watches for crashes adds to a command."""
    start = "from prcli.cli import main; {}; main.main()"
    programs = start.format("pass"), start.format("main.supervise = lambda: None")
    guarded, unguarded = medians(*((sys.executable, "-c", each, "--help") for each in programs))
    return guarded - unguarded


def against(name, command, modules):
    own, imports = medians(command, (sys.executable, "-c", f"import {modules}"))
    return name, f"{own:.3f}", f"`import {modules}`", f"{imports:.3f}", f"{own / imports:.2f}"


def main():
    with tempfile.TemporaryDirectory() as folder:
        inputs = "--masks", SAMPLE / "cdp.h5", SAMPLE / "intensities.tif"
        sample = PRCLI, "reconstruct", *inputs, "-o", Path(folder, "result.h5"), "--overwrite"
        first = run(*sample, PRCLI_CACHE_DIR=str(Path(folder, "cache")))
        rows = [
            against("`prcli --help`", (PRCLI, "--help"), "numpy"),
            against("the sample, warm", sample, LIBRARIES),
            ("the sample, empty cache", f"{first.seconds:.1f}", "", "", ""),
        ]
    print_table("Start-up", ("command", "s", "against", "s", "ratio"), rows)
    print(f"\nThe crash guard's process takes {1000 * guard_seconds():.0f} ms of each.")


if __name__ == "__main__":
    main()
