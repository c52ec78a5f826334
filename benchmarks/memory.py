"""Each model's estimate of its peak memory against the true peak, at two sizes ten times apart."""

import argparse
import tempfile

from benchmarks.measure import print_table, run, simulated

NOISY = "--photons 1000"
MODULATOR = f"{NOISY} --phase-levels 256 --fault depth=0.85 --fault zero-order=0.15"
# The options of `simulate`, its two sizes, and the options of `reconstruct`.
CASES = {
    "masks": (NOISY, "--shape 512,512", "--shape 1620,1620", ""),
    "calibration": (MODULATOR, "--shape 324,324", "--shape 1024,1024", ""),
    "altmin": ("", "--shape 324,324", "--shape 1024,1024", "--method altmin --iterations 20"),
    "double": (NOISY, "--shape 324,324", "--shape 1024,1024", "--precision double"),
    "smooth": (f"{NOISY} --count 1", "--shape 450,450", "--shape 1440,1440", "--smooth"),
    "filters": (f"--model filters {NOISY}", "--shape 324,324", "--shape 1024,1024", ""),
    "wavelets": ("--model wavelets", "--shape 8192", "--shape 81920", ""),
    "near-field": (f"--model near-field {NOISY}", "--shape 324,324", "--shape 1024,1024", ""),
    "matrix": (f"--model matrix {NOISY}", "--shape 23,23", "--shape 41,41", ""),
    "pattern": (
        "--model pattern",
        "--shape 324,324",
        "--shape 1024,1024",
        "--iterations 300",
    ),
    "scan": ("--model scan --photons 30 --step 10", "--shape 280,280", "--shape 750,750", ""),
}


def row(name, size):
    made, *_, options = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        done = run(*simulated(folder, *made.split(), *size.split()), *options.split(), codes=(0, 3))
    estimate, peak = done.json["estimated_memory"], done.peak_bytes
    figures = f"{done.json['measurements']:,}", f"{peak / 1e6:.0f}", f"{estimate / 1e6:.0f}"
    return name, *figures, f"{peak / estimate:.2f}", "yes" if peak <= estimate <= 2 * peak else "NO"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of: {', '.join(CASES)}")
    names = parser.parse_args().cases or CASES
    rows = (row(name, size) for name in names for size in CASES[name][1:3])
    header = "case", "measurements", "peak, MB", "estimate, MB", "ratio", "within 0.5 to 1"
    print_table("Peak memory and its estimate", header, rows)


if __name__ == "__main__":
    main()
