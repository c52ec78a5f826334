"""Time to an error of 1e-4: prcli's whole command against the others' solving alone."""

import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import solvephase

from benchmarks import textbook
from benchmarks.measure import error_in, median_run, print_table, simulated, timed
from prcli.files.reading import read_array

TARGET, TOLERANCE, PATIENCE = 1e-4, 1e-5, 60

# L-BFGS is solvephase's fastest method, and most of its time goes to its start.
# These are the shortest starts that still recover.
SHORT_STARTS = {
    "masks": [{"power_iterations": 60}],
    "matrix": [{"init": "weighted", "power_iterations": 20}, {"power_iterations": 60}],
}


@dataclass
class Case:
    name: str
    model: str
    options: str
    repeats: int = 7


CASES = [
    Case("1024², 4 masks", "masks", "--shape 1024,1024 --count 4"),
    Case("256², 4 masks", "masks", "--shape 256,256 --count 4"),
    Case("256², 3 masks", "masks", "--shape 256,256 --count 3"),
    Case("matrix, n = 2048, m = 4n", "matrix", "--shape 2048 --count 8192 --signal gaussian"),
    Case("512², 4 filters", "filters", "--shape 512,512 --count 4"),
    Case("512², 5 planes, near field", "near-field", "--shape 512,512", 1),
]


def solvephase_seconds(model, values, intensities, truth, **settings):
    backend = solvephase.get_backend("cpu", "single")
    kind = solvephase.MatrixOperator if model == "matrix" else solvephase.CodedDiffractionOperator
    deadline = time.perf_counter() + PATIENCE
    settings |= {"seed": 1, "callback": lambda *_: time.perf_counter() > deadline}
    seconds, result = timed(
        lambda: solvephase.wirtinger(
            kind(values, backend=backend), intensities, method="lbfgs", tol=TOLERANCE, **settings
        )
    )
    return seconds if textbook.error(result.x, truth) < TARGET else None


def others(model, command, folder):
    """Return the seconds of solvephase as it comes, at its fastest, and of textbook NumPy."""
    if f"--{model}" not in command:
        return "", "", ""
    values = read_array(command[command.index(f"--{model}") + 1], model).values
    intensities = read_array(str(next(Path(folder).glob("intensities.*"))), "field").values
    data = values, intensities, read_array(str(Path(folder, "truth.h5")), "field").values
    if model == "filters":
        return "", "", textbook.block_kaczmarz(*data, TARGET, PATIENCE, filters=True)
    plain = solvephase_seconds(model, *data)
    tuned = [solvephase_seconds(model, *data, **settings) for settings in SHORT_STARTS[model]]
    numpy = textbook.altmin if model == "matrix" else textbook.block_kaczmarz
    return plain, min(filter(None, [plain, *tuned]), default=None), numpy(*data, TARGET, PATIENCE)


def cell(seconds, own):
    if seconds == "":
        return "–"
    return "no recovery" if seconds is None else f"{seconds:.1f} ({seconds / own:.1f}×)"


def row(case):
    with tempfile.TemporaryDirectory() as folder:
        command = simulated(folder, "--model", case.model, *case.options.split())
        own = median_run(case.repeats, *command, "--tol", TOLERANCE)
        error = error_in(folder)
        cells = [cell(seconds, own.seconds) for seconds in others(case.model, command, folder)]
    return case.name, f"{own.seconds:.2f}", f"{own.json['seconds']:.2f}", f"{error:.0e}", *cells


def main(chosen=""):
    header = ("case", "prcli, s", "of that, solving", "error")
    header += ("solvephase, s", "at its fastest", "textbook NumPy")
    rows = [row(case) for case in CASES if chosen in case.name]
    print_table("Time to an error of 1e-4", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
