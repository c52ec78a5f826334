"""Large scans: memory and a scratch file, growth with the frames, a cluster, and signals."""

import argparse
import math
import re
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import psutil
import scipy.fft

import prcli
from benchmarks.dask_cluster import ONE_THREAD, started_cluster
from benchmarks.measure import PRCLI, print_table, run, timed
from benchmarks.release import release_command
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.setup import Setup
from prcli.scan.frames.team import Team
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.unknowns import POSITIONS, PROBE
from prcli.scan.solvers.descent import BatchDescent
from prcli.scan.solvers.lbfgs import ScanLBFGS
from prcli.scan.verdict.alignment import placed
from prcli.settings import Settings
from prcli.simulate.scan import aberrated_probe, on_a_film

SIDE, PHOTONS = 256, 10  # a frame's side in pixels, and its photons a pixel
STEPS_A_FRAME = 32  # the raster's step is this fraction of a frame's side


def write_scan(folder, lines, side=SIDE):
    """Write a jittered raster of lines² frames, a line at a time, unless it is there already."""
    step = side // STEPS_A_FRAME
    path = Path(folder, f"scan_{lines**2}_{side}_{step}.h5")
    if path.exists():
        return path
    rng = np.random.default_rng(lines)
    raster = step * np.indices((lines, lines)).reshape(2, -1).T
    positions = raster + rng.uniform(0, step / 2, raster.shape)
    truth = on_a_film(np.ones((math.ceil(positions.max()) + side + 1,) * 2), rng)
    truth = truth.astype(np.complex64)
    probe = math.sqrt(PHOTONS) * aberrated_probe("defocused", (side, side), rng)
    spectrum, frequencies = scipy.fft.fft2(probe).astype(np.complex64), np.fft.fftfreq(side)
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        file["positions"], file["truth"] = positions, truth
        frames = file.create_dataset("data", (lines**2, side, side), "u2", chunks=(1, side, side))
        for number, position in enumerate(positions):
            row, column = corner = np.rint(position).astype(int)
            ramps = np.exp(-2j * np.pi * np.outer(position - corner, frequencies)).astype("c8")
            moved = scipy.fft.ifft2(spectrum * np.outer(*ramps))
            wave = scipy.fft.fft2(moved * truth[row : row + side, column : column + side])
            frames[number] = rng.poisson(np.fft.fftshift(abs(wave / side) ** 2))
    return partial.rename(path)


def command(path, output, *options):
    given = f"{path}::data", "--positions", f"{path}::positions"
    return [PRCLI, "reconstruct", *given, "-o", output, "--overwrite", "--json", *map(str, options)]


def difference(one, other):
    """Return the relative difference of two results' fields as they are stored, where lit."""
    first, second = prcli.load(one), prcli.load(other)
    if first.field.shape != second.field.shape:
        return math.inf
    lit = first.arrays["lit"] != 0
    return np.linalg.norm((first.field - second.field)[lit]) / np.linalg.norm(first.field[lit])


def memory(arguments):
    """The same scan in memory and from a scratch file, and one of four times as many frames."""
    folder, rows = arguments.folder, []
    runs = {"memory": (70, []), "650MB": (70, ["650MB"]), "2GB": (140, ["2GB"])}
    for name in arguments.runs or runs:
        lines, limit = runs[name]
        options = ["--threads", arguments.threads, *(["--max-memory", *limit] * len(limit))]
        done = run(*command(write_scan(folder, lines), folder / f"{name}.h5", *options))
        plain = folder / "memory.h5"
        same = f"{difference(plain, done.json['output']):.1g}" if name == "650MB" else ""
        sizes = (f"{size / 1e6:,.0f}" for size in (done.peak_bytes, done.json["estimated_memory"]))
        times = f"{done.seconds:.1f}", f"{1000 * done.seconds / lines**2:.1f}"
        place = "scratch" if "scratch file" in done.err else "memory"
        facts = done.json["verdict"], done.json["iterations"]
        rows.append((f"{lines**2:,}", *(limit or ["none"]), place, *sizes, *times, *facts, same))
    header = "frames", "limit", "kept in", "peak, MB", "estimate, MB", "s", "ms a frame"
    title = f"Scans of {SIDE}² frames on {arguments.threads} thread(s)"
    print_table(title, (*header, "verdict", "passes", "difference"), rows)


def release(arguments):
    """The whole command on 2,500 frames, against the last release."""
    path, rows = write_scan(arguments.folder, 50), []
    with h5py.File(path) as file:
        truth = file["truth"][()]
    for name, program in (("the release", release_command()), ("now", [PRCLI])):
        _, *line = command(path, arguments.folder / "release.h5", "--threads", arguments.threads)
        run(*program, *line, "--frames", "0:100", codes=(0, 3))  # compiles the loops
        done = run(*program, *line)
        result = prcli.load(done.json["output"])
        error = placed(result.field, result.arrays["lit"] != 0, truth, twin=True).error
        rows.append((name, f"{done.seconds:.1f}", done.json["verdict"], f"{error:.4f}"))
    title = f"2,500 frames of {SIDE}² on {arguments.threads} thread(s)"
    print_table(title, ("prcli", "s", "verdict", "error"), rows)


def cluster(arguments):
    """One thread against two workers of one thread, and the same with one of them killed."""
    folder, rows = arguments.folder, []
    path, local = write_scan(folder, arguments.lines, arguments.side), folder / "local.h5"
    for name in arguments.runs or ("local", "workers", "killed"):
        line = command(path, folder / f"{name}.h5", "--threads", 1)
        if name == "local":
            done = run(*line, **ONE_THREAD)
        else:
            with started_cluster(2, arguments.namespaces) as started:
                if name == "killed":
                    threading.Timer(arguments.kill_after, started.workers[0].kill).start()
                done = run(*started.prefix, *line, "--scheduler", started.address, **ONE_THREAD)
            if ("Lost the Dask worker" in done.err) != (name == "killed"):
                raise RuntimeError(f"The run did not lose the workers that it should: {done.err}")
        apart = f"{difference(local, done.json['output']):.1g}"
        rows.append(
            (name, f"{done.seconds:.1f}", done.json["verdict"], done.json["iterations"], apart)
        )
    where = ", each in a network namespace" * arguments.namespaces
    title = f"{arguments.lines**2:,} frames of {arguments.side}² on two workers{where}"
    print_table(title, ("run", "s", "verdict", "passes", "difference from the local field"), rows)


def traffic(arguments):
    """What a pass sends. Nothing else may use the loopback interface meanwhile."""
    path, rows = write_scan(arguments.folder, arguments.lines), []
    calls, call = [], Team._answer
    with (
        started_cluster(2, False) as started,
        mock.patch.object(Team, "_answer", lambda *given: calls.append(1) or call(*given)),
    ):
        options = {"positions": f"{path}::positions", "scheduler": started.address, "threads": 1}
        setup = Setup(Settings.from_options(options))
        with read(setup, [f"{path}::data"]) as stored:
            work = build(setup, clean(setup, stored))
        problem, rng = work.jobs[0].packed.problem, np.random.default_rng(0)
        probe = aberrated_probe("defocused", problem.shape, rng)[None].astype(np.complex64)
        start = ScanEstimate.flat(probe, work.jobs[0].scan.positions)
        for kind in (ScanLBFGS, BatchDescent):
            solver = kind(problem, None, kind.Options(start, (PROBE, POSITIONS), 3), rng)
            solver.step()
            calls.clear()
            before = _loopback_bytes(), time.process_time(), time.perf_counter()
            solver.step()
            after = _loopback_bytes(), time.process_time(), time.perf_counter()
            sent, client, seconds = np.subtract(after, before)
            rows.append(
                (kind.name, len(calls) // 2, f"{sent / 1e6:.1f}", f"{seconds:.2f}", f"{client:.2f}")
            )
        work.close()
    header = "method", "round trips a worker", "MB, both ways", "s", "the client's processor, s"
    title = f"One pass over {len(problem.frames):,} frames and a field of {start.field.shape}"
    print_table(title, header, rows)


def _loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def signals(arguments):
    """Send SIGTERM at several moments of a run from a scratch file."""
    folder, rows = arguments.folder, []
    line = command(write_scan(folder, arguments.lines), folder / "stopped.h5", "--threads", 1)
    line += ["--max-memory", "2GB" if arguments.lines > 70 else "650MB"]
    for seconds in map(float, arguments.runs or (2, 8, 14, 25, 45)):
        (folder / "stopped.checkpoint").unlink(missing_ok=True)
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
            time.sleep(seconds)
            process.terminate()
            waited, (_, log) = timed(process.communicate)
        stages = re.findall(r"(.*), \d+ s\n", log.decode()) or [""]
        saved = (folder / "stopped.checkpoint").exists()
        rows.append((seconds, stages[-1], process.returncode, saved, f"{waited:.1f}"))
    header = "sent after, s", "last line of progress", "exit", "checkpoint", "answered in, s"
    print_table(f"SIGTERM and a scan of {arguments.lines**2:,} frames", header, rows)


def main():
    parts = {part.__name__: part for part in (memory, release, cluster, traffic, signals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all")
    parser.add_argument("runs", nargs="*", help="only these rows of that part's table")
    parser.add_argument("--folder", type=Path, help="keep the scans (3.3 GB) and results here")
    parser.add_argument("--threads", type=int, default=2, help="for `memory` and `release`")
    parser.add_argument("--lines", type=int, default=70, help="of the raster, for the other parts")
    parser.add_argument("--side", type=int, default=SIDE, help="of a frame, for the part `cluster`")
    parser.add_argument("--kill-after", type=float, default=45, help="seconds")
    parser.add_argument("--namespaces", action="store_true", help="this needs root and iproute2")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        arguments.folder = arguments.folder or Path(temporary)
        for name in [arguments.part] if arguments.part else parts:
            parts[name](arguments)


if __name__ == "__main__":
    main()
