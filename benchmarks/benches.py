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
REPEATS = {256: 7, 1024: 3}  # other sides are run once


class Case:
    """One program on one bench, which is made in a folder of its own."""

    def __init__(self, laboratory, folder, side, settings, program):
        self.folder, self.runs = tempfile.mkdtemp(dir=folder), []
        with contextlib.chdir(self.folder):
            rng = np.random.default_rng(0)
            options, self.score = laboratory.modulator(rng, side=side, **settings)
        output = "--overwrite", "--json", "-o", "result.h5"
        self.command = *program, "reconstruct", *options.split(), *output

    def run(self):
        self.runs.append(run(*self.command, cwd=self.folder))

    @property
    def median(self):
        return sorted(self.runs, key=lambda done: done.seconds)[len(self.runs) // 2]

    @property
    def error(self):
        with contextlib.chdir(self.folder), h5py.File("result.h5") as file:
            return self.score(file["entry_1"])["error"]


def rows(laboratory, side):
    """Run the cases in turns, so that a slow minute of the machine falls on all of them."""
    named = {
        "ideal, the release": (IDEAL, release_command()),
        "ideal": (IDEAL, [PRCLI]),
        "faulty": (FAULTY, [PRCLI]),
    }
    with tempfile.TemporaryDirectory() as folder:
        cases = {name: Case(laboratory, folder, side, *each) for name, each in named.items()}
        for _ in range(REPEATS.get(side, 1)):
            for case in cases.values():
                case.run()
        for name, case in cases.items():
            done, ideal = case.median, cases["ideal"].median
            times = f"{done.seconds:.2f}", f"{done.seconds / ideal.seconds:.2f}"
            errors = f"{case.error:.5f}", f"{done.json['estimated_error']:.5f}"
            memory = f"{done.peak_bytes / (8 * (2 * side) ** 2):.0f}"
            yield f"{side}²", name, *times, done.json["verdict"], *errors, memory


def main(folder, *sides):
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    laboratory = importlib.import_module("laboratory")
    header = "field", "bench", "s", "over the ideal", "verdict", "error", "estimate"
    table = (row for side in sides or REPEATS for row in rows(laboratory, int(side)))
    print_table("A faulty bench", (*header, "bytes a measurement"), table)


if __name__ == "__main__":
    main(*sys.argv[1:])
