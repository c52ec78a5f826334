"""What a faulty bench costs against an ideal one, and the ideal one against the last release.

Usage: python -m benchmarks.benches FOLDER [SIDE...]. FOLDER holds laboratory.py, a simulator that
shares no code with prcli. Its `modulator` writes 8 masks, and frames of twice their side, into the
current folder. It returns prcli's options, and a function that scores a result.
"""

import contextlib
import importlib
import sys
import tempfile

import h5py
import numpy as np

from benchmarks.measure import PRCLI, print_table, run
from benchmarks.release import release_command

IDEAL = {"mirror": 0}
# Square pixels with gaps, a curved beam, a zero order, a short phase depth, and an 8-bit camera
# with a black level.
FAULTY = {"gaps": True, "curve": 2, "zero_order": 0.2, "depth": 0.9}
FAULTY |= {"bits": 8, "black": 4, "fill": 0.15, "samples": 1}
REPEATS = {256: 5}  # other sides are run once


def measured(laboratory, side, settings, programs):
    """Return each program's run of median length, and its error."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        options, score = laboratory.modulator(np.random.default_rng(0), side=side, **settings)
        arguments = "reconstruct", *options.split(), "--overwrite", "--json", "-o"
        rounds = [
            [run(*program, *arguments, f"{at}.h5") for at, program in enumerate(programs)]
            for _ in range(REPEATS.get(side, 1))
        ]
        results = []
        for at, runs in enumerate(zip(*rounds, strict=True)):
            with h5py.File(f"{at}.h5") as file:
                error = score(file["entry_1"])["error"]
            results.append((sorted(runs, key=lambda done: done.seconds)[len(runs) // 2], error))
    return results


def rows(laboratory, sides):
    for side in sides:
        release, ideal = measured(laboratory, side, IDEAL, [release_command(), [PRCLI]])
        (faulty,) = measured(laboratory, side, FAULTY, [[PRCLI]])
        named = {"ideal, the release": release, "ideal": ideal, "faulty": faulty}
        for name, (done, error) in named.items():
            times = f"{done.seconds:.2f}", f"{done.seconds / ideal[0].seconds:.2f}"
            errors = f"{error:.5f}", f"{done.json['estimated_error']:.5f}"
            memory = f"{done.peak_bytes / (8 * (2 * side) ** 2):.0f}"
            yield f"{side}²", name, *times, done.json["verdict"], *errors, memory


def main(folder, *sides):
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    laboratory = importlib.import_module("laboratory")
    header = "field", "bench", "s", "over the ideal", "verdict", "error", "estimate"
    table = rows(laboratory, [*map(int, sides)] or [256, 1024])
    print_table("A faulty bench", (*header, "bytes a measurement"), table)


if __name__ == "__main__":
    main(*sys.argv[1:])
