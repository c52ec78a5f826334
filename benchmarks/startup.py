"""How soon the command answers: warm, and on the first run ever."""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import PRCLI, print_table, run

SAMPLE = Path(__file__).parent.parent / "sample_data"
LIBRARIES = "click, h5py, numba, numpy, PIL.Image, pyfftw, threadpoolctl, tifffile"
REPEATS = 15


def against(name, command, modules):
    commands = command, (sys.executable, "-c", f"import {modules}")
    rounds = [[run(*each).seconds for each in commands] for _ in range(REPEATS)]
    own, imports = (sorted(times)[REPEATS // 2] for times in zip(*rounds, strict=True))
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


if __name__ == "__main__":
    main()
