"""The experiments of Ohlsson, Yang, Dong and Sastry (2012), §5."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.operators.matrix import Matrix
from prcli.problem.constraints import Constraints
from prcli.simulate.matrices import gaussian_matrix
from prcli.simulate.objects import diatom
from prcli.simulate.phantom import shepp_logan
from prcli.simulate.signals import sparse_signal
from prcli.solvers.lifted.coherence import coherence_bound, lifted_coherence
from prcli.studies.base import Cell, Findings, Plot, Run, Table, average, percent
from prcli.studies.trials import Trial

_RECOVERED, _RANK_ONE = 1e-3, 1e-2
_PHANTOM_ITERATIONS = 60
_METHODS = ("cprl", "greedy-cprl", "phaselift", "auto")


def _projected_fourier(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """Draw the paper's matrix A = R F: a Gaussian matrix times the unitary Fourier transform."""
    return np.fft.fft(gaussian_matrix(rows, columns, rng), norm="ortho")


def simple(run: Run) -> Findings:
    """Rerun Section 5.1: the recovery of signals with two nonzero values in 64.

    Only `auto` is told how many there are.
    """
    rates: list[list[Cell]] = []
    for count in (20, 24, 30, 32):
        attempts = []
        for rng in run.rngs(count):
            matrix, truth = Matrix(_projected_fourier(count, 64, rng)), sparse_signal((64,), 2, rng)
            blind, told = Trial(matrix, truth), Trial(matrix, truth, Constraints(sparsity=2))
            attempts.append([(told if m == "auto" else blind).solve(m) for m in _METHODS])
        cells = list(zip(*attempts, strict=True))
        tight = percent(
            each.error < _RECOVERED and each.extras["rank_one_ratio"] < _RANK_ONE
            for each in cells[0]
        )
        recovered = (percent(each.error < _RECOVERED for each in cell) for cell in cells)
        rates.append([count, tight, 95 if count == 30 else None, *recovered])

    header = ["measurements", "cprl unrefitted", "cprl unrefitted, paper", *_METHODS]
    recovery = Table("Signals recovered, %", header, rates)
    seconds = [average((each.seconds for each in cell), np.median) for cell in cells]
    times = Table("Median seconds", ["measurements", *_METHODS], [[count, *seconds]])
    bounds = _bounds(run)
    plots = [Plot.of(recovery, "%"), Plot.of(bounds, "nonzero entries of X")]
    return Findings([recovery, times, bounds], plots, ["The paper's bounds are 1.08 to 1.24."])


def _bounds(run: Run) -> Table:
    """Tabulate the sparsity up to which mutual coherence guarantees recovery, by matrix size."""
    sizes, rows = (32, 64, 96), []
    for count in (32, 64, 120):
        means = (
            np.mean([lifted_coherence(_projected_fourier(count, size, rng)) for rng in rngs])
            for size in sizes
            for rngs in [run.rngs("coherence", count, size, trials=min(run.trials, 3))]
        )
        rows.append([count, *(coherence_bound(float(mean)) for mean in means)])
    return Table("The coherence bound", ["measurements", *(f"n = {n}" for n in sizes)], rows)


class _Case(NamedTuple):
    """One row of a comparison: a method, its number of measurements, and the paper's outcome."""

    measurements: int
    method: str
    paper: str | None = None
    options: Mapping[str, Any] | None = None
    iterations: int | None = None


def image(run: Run) -> Findings:
    """Rerun Section 5.2: the recovery of a 20×20 image that has 20 Fourier coefficients.

    The paper does not give its image, so a built-in picture and a random one are used.
    """
    constraints = Constraints(sparsity=20, basis="fourier")
    picture = diatom((20, 20))
    constraints.project(picture)
    even = constraints.synthesise(sparse_signal((20, 20), 20, np.random.default_rng(run.seed)))
    sparse = [_Case(400, "cprl", "exact"), _Case(400, "greedy-cprl"), _Case(400, "auto")]
    dense = [_Case(400, "phaselift", "fails"), _Case(1600, "phaselift", "exact")]
    return _findings(
        _compared(
            run, "A picture's 20 largest coefficients", picture, constraints, [*sparse, *dense]
        ),
        _compared(run, "20 Gaussian coefficients", even, constraints, sparse),
    )


def phantom(run: Run) -> Findings:
    """Rerun Section 5.3: the recovery of the 30×30 phantom's 100 largest Fourier coefficients."""
    constraints = Constraints(sparsity=100, basis="fourier")
    picture = shepp_logan((30, 30)).astype(complex)
    constraints.project(picture)
    cases = [
        _Case(1500, "cprl", "approximate", iterations=_PHANTOM_ITERATIONS),
        _Case(1500, "greedy-cprl", options={"candidates": 1}),
        _Case(1500, "auto"),
        _Case(2400, "phaselift", "worse than cprl"),
    ]
    return _findings(_compared(run, "The Shepp-Logan phantom", picture, constraints, cases))


def _compared(
    run: Run, title: str, truth: Array, constraints: Constraints, cases: Sequence[_Case]
) -> Table:
    """Tabulate each case's median error, passes and time in recovering `truth`.

    Every method gets the same Gaussian matrices. PhaseLift has no prior, as in the paper.
    """
    rows: list[list[Cell]] = []
    for count, method, paper, options, iterations in cases:
        figures = []
        for rng in run.rngs(title, count):
            matrix = Matrix(gaussian_matrix(count, truth.size, rng), truth.shape)
            trial = Trial(matrix, truth, Constraints() if method == "phaselift" else constraints)
            found = trial.solve(method, options=options, iterations=iterations, log_errors=True)
            relaxed = found.errors[-2] if method == "cprl" else np.nan  # the last is the refit's
            figures.append((relaxed, found.error, found.passes, found.seconds))
        medians = (average(column, np.median) for column in zip(*figures, strict=True))
        rows.append([f"{method} (m={count})", *medians, paper])
    header = ["method", "error before refit", "error", "passes", "seconds", "paper"]
    return Table(title, header, rows)


def _findings(*tables: Table) -> Findings:
    """Return the tables together with a bar chart of the errors in each."""
    errors = [Table(t.title, t.header[:3], [row[:3] for row in t.rows]) for t in tables]
    return Findings(tables, [Plot.of(table, "error", log="y", bars=True) for table in errors])
