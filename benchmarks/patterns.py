"""Single patterns: the default plan against solvephase, on simulated discs, rods and clusters."""

import argparse
import time

import numpy as np
import solvephase

import prcli
from benchmarks.measure import print_table
from prcli.quality.alignment import error_of
from prcli.simulate.particles import KINDS, beamstop, particle

SHAPE, RECOVERED = (128, 128), 0.1


def measurement(number):
    """Return a field, and its counts: 3e6 to 1e9 photons, behind a stop of radius 1.5 to 4."""
    rng = np.random.default_rng([6, number])
    field = particle(KINDS[number % 3], SHAPE, rng, real=number % 2 == 0)
    field *= np.sqrt(10 ** rng.uniform(6.5, 9)) / np.linalg.norm(field)
    counts = rng.poisson(abs(np.fft.fftn(field, norm="ortho")) ** 2).astype(np.float32)
    counts[beamstop(SHAPE, rng.uniform(1.5, 4))] = np.nan
    return field, counts


def ours(counts):
    result = prcli.reconstruct(counts, prcli.SinglePattern(SHAPE))
    return result.field, result.estimated_error if result.verdict == "recovered" else None


def peer(counts):
    centred = np.fft.fftshift(counts)
    support = solvephase.autocorrelation_support(centred)
    result = solvephase.cdi(centred, support, starts=8, shrinkwrap=True, intensity=True, seed=0)
    return result.object, None


def row(name, solve, cases):
    solve(cases[0][1])  # loads and compiles
    seconds, errors, claims = 0.0, [], []
    for field, counts in cases:
        began = time.perf_counter()
        found, claim = solve(counts)
        seconds += time.perf_counter() - began
        errors.append(error_of(found, field, prcli.SinglePattern(SHAPE).ambiguities))
        claims.append(claim)
    claimed = [pair for pair in zip(errors, claims, strict=True) if pair[1] is not None]
    verdicts = "no verdict"
    if claimed:
        worst, estimate = max(claimed)
        verdicts = f"{len(claimed)}; at worst {worst:.3f}, estimated as {estimate:.3f}"
    good = sum(error <= RECOVERED for error in errors)
    return name, good, f"{np.median(errors):.3f}", f"{seconds / len(cases):.2f}", verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=30)
    cases = [measurement(number) for number in range(parser.parse_args().objects)]
    header = "", f"error at most {RECOVERED}", "median error", "seconds each", "called `recovered`"
    solvers = {"prcli": ours, "`solvephase.cdi`, shrinkwrap, 8 starts": peer}
    rows = [row(name, solve, cases) for name, solve in solvers.items()]
    print_table(f"{len(cases)} single patterns of 128×128", header, rows)


if __name__ == "__main__":
    main()
