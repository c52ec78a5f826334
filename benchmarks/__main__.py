"""Prints the tables of docs/benchmarks.md. Name some benchmarks to run only those."""

import subprocess
import sys

NAMES = ("peers", "passes", "raar", "scaling", "startup", "patterns", "batch")

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
