"""Prints the tables of docs/benchmarks.md. Name some benchmarks to run only those."""

import compileall
import subprocess
import sys
from pathlib import Path

import prcli

NAMES = (
    "peers",
    "release",
    "passes",
    "raar",
    "scaling",
    "startup",
    "patterns",
    "calibration",
    "scans",
    "large_scans",
    "memory",
    "smooth",
    "raw_patterns",
    "batch",
    "phasecut_structure",
)

if __name__ == "__main__":
    # As after an install, whatever the environment says about writing bytecode.
    compileall.compile_dir(Path(prcli.__file__).parent, quiet=1)
    for name in sys.argv[1:] or NAMES:
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
