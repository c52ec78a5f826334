"""What calibration mends, what it costs, and whether clean data escape it."""

import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import prcli
from benchmarks.measure import error_at_any_scale, print_table, run, simulated

USUAL = "--kind phase --phase-levels 256 --photons 1000"
NEAR = "--model near-field --distances 5mm --wavelength 650nm --pixel-size 8um"
MODULATOR = "depth=0.85 gamma=1.2 zero-order=0.15 crosstalk=0.4"
FAULTS = (
    ("", ""),
    *((f"depth={depth}", "") for depth in (0.7, 0.75, 1.2)),
    *((f"gamma={gamma}", "") for gamma in (0.75, 1.3)),
    *((f"zero-order={amplitude}", "") for amplitude in (-0.3, 0.2)),
    ("crosstalk=0.5", "--mask-cell 2"),
    ("background=0.2", ""),
    ("blur=0.5", ""),
    (MODULATOR, "--mask-cell 2"),
    (f"{MODULATOR} background=0.1 blur=0.4", "--mask-cell 2"),
    *((f"scale={scale}", "--pad 2") for scale in (0.97, 1.01, 1.03)),
    *((f"rotation={degrees}", "--pad 2") for degrees in (-3, 1.3)),
    *((f"distance={factor}", NEAR) for factor in (0.95, 1.04)),
)


def faulty(folder, faults, options):
    named = [word for fault in faults.split() for word in ("--fault", fault)]
    return simulated(folder, *USUAL.split(), *options.split(), *named)


def error_in(folder):
    field = prcli.load(Path(folder, "result.h5")).field
    with h5py.File(Path(folder, "truth.h5")) as file:
        truth = next(iter(file.values()))[()]
    return error_at_any_scale(field, truth)


def faults(folder):
    def row(faults, options):
        done = run(*faulty(folder, faults, f"--shape 128,160 {options}"))
        found = done.json["calibration_text"] or "none"
        error, estimate = error_in(folder), done.json["estimated_error"] or np.nan
        figures = f"{error:.3f}", f"{estimate:.3f}", f"{done.seconds:.1f}"
        return faults or "none", done.json["verdict"], *figures, found

    header = "fault", "verdict", "error", "estimate", "s", "reported"
    print_table("Faults, from 8 masks of 128×160", header, [row(*each) for each in FAULTS])


def reuse(folder):
    earlier, cells = Path(folder, "earlier"), "--mask-cell 2 --shape 128,160"
    run(*faulty(earlier, MODULATOR, cells))
    rows = []
    for name, faults, options in (
        ("perfect", "", ()),
        ("faulty, with --calibration", MODULATOR, ("--calibration", earlier / "result.h5")),
    ):
        run(*faulty(folder, faults, f"{cells} --count 4 --signal gaussian --seed 1"), *options)
        rows.append((name, f"{error_in(folder):.4f}"))
    print_table("Another object, from 4 masks", ("instrument", "error"), rows)


def clean(_):
    """Half of the cases have read noise, so that their level is not known beforehand."""
    kept, seconds = 0, {"auto": 0.0, "none": 0.0}
    for seed in range(200):
        rng = np.random.default_rng(seed)
        shape = int(rng.integers(4, 9)), *rng.integers(32, 97, 2)
        operator = prcli.CodedDiffraction(rng.integers(256, size=shape), phase_levels=256)
        field = 10 ** rng.uniform(0.5, 2) * np.exp(1j * rng.normal(size=shape[1:]))
        frames = rng.poisson(abs(operator.forward(field)) ** 2)
        frames = frames + rng.normal(0, 2, shape) if seed % 2 else frames
        for choice in rng.permutation(list(seconds)):
            began = time.process_time()
            result = prcli.reconstruct(frames, operator, calibrate=choice, threads=1)
            seconds[choice] += time.process_time() - began
            kept += bool(result.facts["calibration"])
    row = kept, f"{seconds['auto']:.1f}", f"{seconds['none']:.1f}"
    print_table("200 clean cases", ("kept a term", "s", "s with --calibrate none"), [row])


def large(folder):
    times = [run(*faulty(folder, each, "--shape 1024,1024")).seconds for each in ("", "depth=0.75")]
    row = *(f"{each:.1f}" for each in (*times, times[1] / times[0])), f"{error_in(folder):.3f}"
    print_table("8 masks of 1024²", ("clean, s", "wrong depth, s", "ratio", "error"), [row])


def main():
    parts = {part.__name__: part for part in (faults, reuse, clean, large)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](folder)


if __name__ == "__main__":
    main()
