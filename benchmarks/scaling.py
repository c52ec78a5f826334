"""Solving time and peak memory of the whole command, as the problem grows."""

import tempfile

from benchmarks.measure import error_in, print_table, run, simulated

CASES = [(256, 4), (1296, 4), (2048, 8), (4096, 4)]


def main():
    rows, figures = [], {}
    for side, count in CASES:
        with tempfile.TemporaryDirectory() as folder:
            command = simulated(folder, "--shape", f"{side},{side}", "--count", count)
            runs = sorted((run(*command) for _ in range(3)), key=lambda done: done.json["seconds"])
            summary, peak = runs[1].json, max(done.peak_bytes for done in runs)
            figures[side] = summary["seconds"], peak
            times = f"{summary['seconds']:.2f}", f"{runs[1].seconds:.2f}"
            memory = f"{peak / 1e6:.0f}", f"{peak / (count * side**2):.0f}"
            error = f"{error_in(folder):.0e}"
            rows.append((f"{side}²", count, summary["iterations"], error, *times, *memory))
    header = "field", "masks", "passes", "error", "solving, s", "command, s", "peak, MB"
    print_table("Size", (*header, "bytes a measurement"), rows)
    slower, larger = (big / small for big, small in zip(figures[4096], figures[1296], strict=True))
    print(f"\nTen times the pixels take {slower:.1f}× the time and {larger:.1f}× the memory.")


if __name__ == "__main__":
    main()
