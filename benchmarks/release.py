"""The whole command, in turns with the last release.

The release is installed from git into an environment of its own, unless PRCLI_RELEASE names its
command. Give part of a case's name to run only the cases that have it.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from benchmarks.measure import PRCLI, error_in, print_table, run, simulated

RELEASE = "2969d43"
MASKS, PLANES = "--shape 1024,1024 --count 4", "--model near-field --shape 512,512"
CASES = (  # with the number of runs
    ("1024², 4 masks, no noise", MASKS, 7),
    ("1024², 4 masks, 1,000 photons", f"{MASKS} --photons 1000", 7),
    ("1024², 4 masks, 10 photons", f"{MASKS} --photons 10", 3),
    ("512², 5 planes, 1,000 photons", f"{PLANES} --photons 1000", 3),
    ("512², 5 planes, no noise", PLANES, 1),
)


def release_command():
    """Return the words that start the release, which must not import this tree."""
    root = Path(__file__).resolve().parents[1]
    folder = root / ".venv" / RELEASE
    command = os.environ.get("PRCLI_RELEASE") or folder / "bin" / "prcli"
    if "PRCLI_RELEASE" not in os.environ and not command.exists():
        venv.create(folder, with_pip=True)
        source = f"git+{root.as_uri()}@{RELEASE}"
        subprocess.run([folder / "bin" / "pip", "install", "-q", source], check=True)
    return "env", "-u", "PYTHONPATH", command


def row(name, options, repeats):
    programs = release_command(), (PRCLI,)
    runs, errors = ([], []), [0.0, 0.0]
    with tempfile.TemporaryDirectory() as folder:
        _, *small = simulated(folder, *options.split(), "--shape", "64,64")
        for program in programs:  # compiles the loops
            run(*program, *small)
        _, *arguments = simulated(folder, *options.split())
        for _ in range(repeats):
            for at, program in enumerate(programs):
                runs[at].append(run(*program, *arguments))
                errors[at] = errors[at] or error_in(folder)
    old, new = (sorted(done.seconds for done in each)[repeats // 2] for each in runs)
    peaks = (f"{max(done.peak_bytes for done in each) / 1e6:.0f}" for each in runs)
    times = f"{old:.2f}", f"{new:.2f}", f"{old / new:.2f}"
    return name, *times, *(f"{error:.3g}" for error in errors), *peaks


def main(chosen=""):
    header = "case", "release, s", "now, s", "ratio", "error then", "now", "MB then", "now"
    print_table("The whole command", header, (row(*case) for case in CASES if chosen in case[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
