"""Ptychographic scans: accuracy, the cost of a pass, its growth, and the race with cdtools."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import prcli
from benchmarks.measure import PRCLI, fft_pair, print_table, run, simulated
from prcli.pictures.unwrapping import unwrapped
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import PROBE, TERMS
from prcli.scan.solvers.lbfgs import ScanLBFGS
from prcli.scan.verdict.alignment import placed
from prcli.simulate.scan import spiral

SIDE, STEP = 128, 14


def accuracy(_):
    rows = []
    for kind in ("focused", "defocused", "pinhole", "near"):
        options = "--model", "scan", "--kind", kind, "--photons", 300, "--position-error", 0.7
        figures = np.array([_errors(*options, "--seed", seed) for seed in range(3)])
        rows.append((kind, int(figures[:, 0].sum()), *(f"{v:.3f}" for v in figures.max(0)[1:])))
    header = "probe", "recovered", "field's error", "range of phase, off by", "positions, pixels"
    print_table("Simulated scans: the worst of three seeds", header, rows)


def _errors(*options):
    with tempfile.TemporaryDirectory() as folder:
        run(*simulated(folder, *options), "--threads", 1)
        result = prcli.load(Path(folder, "result.h5"))
        with h5py.File(Path(folder, "truth.h5")) as file:
            match = placed(result.field, result.arrays["lit"] != 0, file["truth"][()])
        with h5py.File(Path(folder, "true_positions.h5")) as file:
            moves = result.arrays["positions"] - file["positions"][()]
    found, true = (
        np.ptp(np.nanpercentile(unwrapped(field, match.common), [1, 99]))
        for field in (match.field, match.reference)
    )
    recovered = result.verdict == "recovered"
    return recovered, match.error, abs(found / true - 1), np.sqrt(moves.var(axis=0).sum())


def _processor_time(call):
    began = time.process_time()
    call()
    return time.process_time() - began


def _solver(frames, modes):
    """Return L-BFGS with everything free, so that a step is a pass of the dearest kind."""
    rng = np.random.default_rng(0)
    counts = np.broadcast_to(rng.poisson(30, (SIDE, SIDE)), (frames, SIDE, SIDE))
    problem = ScanProblem.of(counts, None, np.complex64, 1, centred=False)
    probe = rng.normal(size=(modes, SIDE, SIDE)).astype(np.complex64)
    start = ScanEstimate.flat(probe, spiral(frames, STEP))
    return ScanLBFGS(problem, None, ScanLBFGS.Options(start, (PROBE, *TERMS)), rng)


def passes(_):
    rows, waves = [], np.ones((200, SIDE, SIDE), np.complex64)
    for frames, modes in ((200, 1), (200, 3), (2000, 1)):
        solver = _solver(frames, modes)
        calls = solver.step, lambda: fft_pair(waves, 1, (1, 2))
        times = np.median([[_processor_time(call) for call in calls] for _ in range(9)], axis=0)
        own, pair = 1e6 * times / (frames * modes, len(waves))
        rows.append(
            (frames, modes, f"{times[0]:.3f}", f"{own:.0f}", f"{pair:.0f}", f"{own / pair:.2f}")
        )
    header = "frames", "modes", "pass, s", "a frame and mode, µs", "SciPy's pair, µs", "ratio"
    print_table(f"A pass over frames of {SIDE}², on one thread", header, rows)


def memory(_):
    rows = []
    for side in (330, 760):
        with tempfile.TemporaryDirectory() as folder:
            shape = "--shape", f"{side},{side}", "--frame-size", SIDE, "--step", STEP
            done = run(*simulated(folder, "--model", "scan", "--photons", 30, *shape))
        count, peak = done.json["measurements"], done.peak_bytes / 1e6
        rows.append(
            (count // SIDE**2, done.json["verdict"], f"{peak:.0f}", f"{400 + 8 * count / 1e6:.0f}")
        )
    header = "frames", "verdict", "peak, MB", "400 MB and 8 bytes a measurement"
    print_table("The whole command's memory", header, rows)


def peer(arguments):
    scans = {}
    if star := arguments.star:
        scans[star] = "--positions", f"{star}::scan", f"{star}::data"
    if petra := arguments.petra:
        scans[petra] = "--distances", "1.12m", "--focus-distance", "3.65mm", petra
    rows, threads = [], arguments.threads
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    for path, options in scans.items():
        with tempfile.TemporaryDirectory() as folder:
            output = "-o", Path(folder, "result.h5"), "--json", "--threads", threads
            command = PRCLI, "reconstruct", *options, *output, "--overwrite"
            run(*command, "--iterations", 8, "--probe-modes", 1, **limits)  # compiles the loops
            own = run(*command, **limits)
            log = prcli.load(Path(folder, "result.h5")).history
        script = Path(__file__).with_name("scan_peer.py")
        other = run(arguments.python, "-P", script, path, threads, **limits).json
        reached = log["seconds"][log["residual"] <= other["residual"]].min(initial=np.inf)
        residuals = (f"{each:.4f}" for each in (other["residual"], own.json["corrected_residual"]))
        seconds = (f"{each:.1f}" for each in (other["seconds"], reached, own.seconds))
        rows.append((Path(path).name, *residuals, *seconds))
    if rows:
        header = "scan", "cdtools' residual", "ours", "cdtools, s", "as low, s", "whole command, s"
        print_table(f"Our solver and cdtools', on {threads} thread(s)", header, rows)


def main():
    parts = {part.__name__: part for part in (accuracy, passes, memory, peer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(parts)}")
    parser.add_argument("--star", help="tike's siemens-star-small.npz.bz2")
    parser.add_argument("--petra", help="PETRAIII_P25_Near_Field_Ptycho.cxi")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--python", default=sys.executable, help="one that has cdtools")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
