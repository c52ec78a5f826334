"""prcli's whole command against the others' solving alone.

Without noise, each goes to an error of 1e-4. With noise, the others stop within 3% of prcli's.
"""

import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import solvephase

from benchmarks import textbook
from benchmarks.measure import error_in, median_run, print_table, simulated, timed
from prcli.files.reading import read_array

TARGET, TOLERANCE, PATIENCE = 1e-4, 1e-5, 120

# L-BFGS is solvephase's fastest method, and most of its time goes to its start.
# These are the shortest starts that still recover. If none does, its own start is used.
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
    Case("1024², 4 masks, no noise", "masks", "--shape 1024,1024 --count 4"),
    Case("1024², 4 masks, 1,000 photons", "masks", "--shape 1024,1024 --count 4 --photons 1000"),
    Case("256², 4 masks", "masks", "--shape 256,256 --count 4"),
    Case("256², 3 masks", "masks", "--shape 256,256 --count 3"),
    Case("matrix, n = 2048, m = 4n", "matrix", "--shape 2048 --count 8192 --signal gaussian"),
]


def solvephase_seconds(model, values, intensities, truth, target, **settings):
    """With noise it is told the truth, and stops at the first check that is good enough."""
    backend = solvephase.get_backend("cpu", "single")
    kind = solvephase.MatrixOperator if model == "matrix" else solvephase.CodedDiffractionOperator
    began, comparing = time.perf_counter(), []

    def is_done(_, field, __):
        seconds, error = timed(lambda: textbook.error(field, truth))
        comparing.append(seconds)
        return (target > TARGET and error < target) or time.perf_counter() > began + PATIENCE

    settings |= {"seed": 1, "callback": is_done, "tol": TOLERANCE}
    seconds, result = timed(
        lambda: solvephase.wirtinger(
            kind(values, backend=backend), intensities, method="lbfgs", **settings
        )
    )
    return seconds - sum(comparing) if textbook.error(result.x, truth) < target else None


def others(model, command, folder, target):
    """Return the seconds of solvephase at its fastest, and of textbook NumPy."""
    values = read_array(command[command.index(f"--{model}") + 1], model).values
    intensities = read_array(str(next(Path(folder).glob("intensities.*"))), "field").values
    truth = read_array(str(Path(folder, "truth.h5")), "field").values
    data = values, intensities.astype("float32"), truth, target
    tuned = [solvephase_seconds(model, *data, **settings) for settings in SHORT_STARTS[model]]
    fastest = min(filter(None, tuned), default=None) or solvephase_seconds(model, *data)
    if target > TARGET:  # the Kaczmarz method never settles on noisy data
        return fastest, ""
    numpy = textbook.altmin if model == "matrix" else textbook.block_kaczmarz
    return fastest, numpy(*data, PATIENCE)


def cell(seconds, own):
    if seconds == "":
        return "–"
    return "no recovery" if seconds is None else f"{seconds:.1f} ({seconds / own:.1f}×)"


def row(case):
    with tempfile.TemporaryDirectory() as folder:
        command = simulated(folder, "--model", case.model, *case.options.split())
        own = median_run(case.repeats, *command, "--tol", TOLERANCE)
        error = error_in(folder)
        times = others(case.model, command, folder, max(TARGET, 1.03 * error))
        cells = [cell(seconds, own.seconds) for seconds in times]
    return case.name, f"{own.seconds:.2f}", f"{own.json['seconds']:.2f}", f"{error:.0e}", *cells


def main(chosen=""):
    header = ("case", "prcli, s", "of that, solving", "error")
    header += ("solvephase, s", "textbook NumPy, s")
    rows = (row(case) for case in CASES if chosen in case.name)
    print_table("Time to the same error", header, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
