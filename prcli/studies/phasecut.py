"""The experiments of Waldspurger, d'Aspremont and Mallat (2015), §5."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.base import Operator
from prcli.operators.masks import CodedDiffraction
from prcli.operators.matrix import Matrix
from prcli.operators.wavelets import CauchyWavelets
from prcli.problem.constraints import Constraints
from prcli.simulate.matrices import gaussian_matrix
from prcli.simulate.noise import with_amplitude_noise
from prcli.simulate.signals import SIGNALS, gaussian_signal, scan_line
from prcli.solvers.lifted.dense import DenseModel
from prcli.solvers.lifted.interior import AmplitudeLoss, IntensityLoss, InteriorPoint
from prcli.studies.base import Cell, Findings, Plot, Run, Table, average, percent
from prcli.studies.trials import Attempt, Trial

_PERFECT = 1e-2  # the paper's bound on the error of a perfect reconstruction
_RANK_ONE = 1e-2
_PASSES = 5000  # of altmin, alone or as the refinement

_OPERATORS: dict[str, Callable[[int, np.random.Generator], Operator]] = {
    "Fourier": lambda size, _: CodedDiffraction(np.ones((1, size)), (2 * size,)),
    "filters": lambda size, rng: CodedDiffraction(gaussian_signal((4, size), rng)),
    "wavelets": lambda size, _: CauchyWavelets(size, 4),
}
_METHODS: dict[str, Callable[[Trial], Attempt]] = {
    "altmin": lambda trial: trial.solve("altmin", init="random", iterations=_PASSES),
    "phaselift": lambda trial: trial.solve(
        "phaselift", options={"form": "reweighted", "rounds": 3, "refine": _PASSES}
    ),
    "phasecut": lambda trial: trial.solve("phasecut", options={"refine": _PASSES}),
    "auto": lambda trial: trial.solve(),
}

_NOISY_METHODS = ("phaselift", "phasecut", "auto")

# For each method: Fourier, filters, wavelets. None where every signal was recovered.
_PUBLISHED: dict[str, dict[str, Sequence[Cell]]] = {
    "Table 1: signals recovered, %": {
        "altmin": (5, 49, 0),
        "phaselift": (3, 100, 62),
        "phasecut": (4, 100, 100),
    },
    "Table 2: mean error of the others": {
        "altmin": (0.9, 1.2, 1.3),
        "phaselift": (0.8, None, 0.5),
        "phasecut": (0.8, None, None),
    },
    "Table 3: mean residual of the others": {
        "altmin": (9e-4, 0.2, 0.3),
        "phaselift": (5e-4, None, 0.08),
        "phasecut": (6e-4, None, None),
    },
}


def _trial(run: Run, model: str, signal: str, size: int, rng: np.random.Generator) -> Trial:
    """Draw a signal of the named kind, and the named model's operator to measure it by."""
    real = model == "wavelets"
    if signal == "scan-line":
        truth = scan_line((size,), rng, real, run.image)
    else:
        truth = SIGNALS[signal]((size,), rng, real)
    return Trial(
        _OPERATORS[model](size, rng), truth, Constraints(real), seed=int(rng.integers(1 << 30))
    )


def tables(run: Run) -> Findings:
    """Rerun Tables 1 to 3: each method's rate of recovery, and the errors of its failures.

    The signals have 128 samples, and are of the paper's three kinds in turn.
    """
    attempts: dict[tuple[str, str], list[Attempt]] = {}
    for model in _OPERATORS:
        for number, rng in enumerate(run.rngs(model)):
            trial = _trial(run, model, list(SIGNALS)[number % len(SIGNALS)], 128, rng)
            for method, solve in _METHODS.items():
                attempts.setdefault((method, model), []).append(solve(trial))

    figures: tuple[Callable[[list[Attempt]], Cell], ...] = (
        lambda cell: percent(each.error < _PERFECT for each in cell),
        lambda cell: average(each.error for each in cell if each.error >= _PERFECT),
        lambda cell: average(each.residual for each in cell if each.error >= _PERFECT),
    )
    found = []
    for (title, paper), figure in zip(_PUBLISHED.items(), figures, strict=True):
        columns: dict[str, Sequence[Cell]] = {"model": list(_OPERATORS)}
        for method in _METHODS:
            columns[method] = [figure(attempts[method, model]) for model in _OPERATORS]
            columns |= {f"{method}, paper": paper[method]} if method in paper else {}
        found.append(Table(title, list(columns), list(zip(*columns.values(), strict=True))))
    return Findings(found, [Plot.of(found[0], "%", bars=True)])


def trace(run: Run) -> Findings:
    """Rerun Figure 3: PhaseLift with and without trace minimisation, on signals of 64 samples."""
    recovered, tight = [], []
    for count in (128, 144, 160, 176, 192, 224, 256, 288, 320):
        attempts = []
        for rng in run.rngs(count):
            trial = Trial(Matrix(gaussian_matrix(count, 64, rng)), gaussian_signal((64,), rng))
            lifts = [trial.solve("phaselift", options={"form": form}) for form in ("trace", "weak")]
            attempts.append([*lifts, trial.solve()])
        cells = list(zip(*attempts, strict=True))
        recovered.append([count, *(percent(a.error < _PERFECT for a in cell) for cell in cells)])
        ratios = [[each.extras["rank_one_ratio"] for each in cell] for cell in cells[:2]]
        tight.append([count, *(percent(np.less(cell, _RANK_ONE)) for cell in ratios)])

    header = ["measurements", "trace", "weak"]
    curves = [
        Table("Recovered after altmin, %", [*header, "auto"], recovered),
        Table("Solutions of rank one, %", header, tight),
    ]
    rows: list[list[Cell]] = [
        [
            "recovered",
            _crossing_of_half(recovered, 1),
            155,
            _crossing_of_half(recovered, 2),
            170,
            _crossing_of_half(recovered, 3),
        ],
        ["rank one", _crossing_of_half(tight, 1), 285, _crossing_of_half(tight, 2), 295, None],
    ]
    header = ["outcome", "trace", "trace, paper", "weak", "weak, paper", "auto"]
    thresholds = Table("Measurements for half of the signals", header, rows)
    return Findings([*curves, thresholds], [Plot.of(curve, "%") for curve in curves])


def _crossing_of_half(rows: list[list[int]], column: int) -> int | None:
    """Interpolate the number of measurements at which a column of rates first reaches 50%."""
    for before, after in itertools.pairwise(rows):
        if before[column] < 50 <= after[column]:
            return round(
                float(np.interp(50, (before[column], after[column]), (before[0], after[0])))
            )
    return None


def noise(run: Run) -> Findings:
    """Rerun Figures 4 and 5: the error against white noise on the amplitudes, for 64 samples."""
    filters = _noisy(run, "filters", "gaussian", (0.001, 0.01, 0.05, 0.1, 0.2))
    wavelets = {signal: _noisy(run, "wavelets", signal, (0.001, 0.01, 0.1)) for signal in SIGNALS}
    names = [f"{m} {figure}" for figure in ("error", "residual") for m in _NOISY_METHODS]
    paper = [[*row, 2 * row[0], 0.8 * row[0]] for row in filters]
    header = ["noise", *names, "phasecut error, paper", "phasecut residual, paper"]
    fifth = Table("Figure 5: four random filters, means", header, paper)
    rows: list[list[Cell]] = [[name, *row] for name, each in wavelets.items() for row in each]
    fourth = Table("Figure 4: wavelets, means", ["signal", "noise", *names], rows, keys=2)
    panels = [Table(f"Wavelets, {name}", header[:7], each) for name, each in wavelets.items()]
    plots = [Plot.of(table, "relative size", log="xy") for table in (fifth, *panels)]
    return Findings([fifth, fourth, _stability(run)], plots)


def _noisy(run: Run, model: str, signal: str, levels: Sequence[float]) -> list[list[float]]:
    """Return a row for each noise level: the level, each method's mean error, and its residual."""
    rows = []
    for level in levels:
        figures = []
        for rng in run.rngs(model, signal, level):
            trial = _with_noise(_trial(run, model, signal, 64, rng), level, rng)
            exact = abs(_waves(trial.operator, trial.truth))
            attempts = [trial.solve(method) for method in _NOISY_METHODS]
            misfits = [
                _relative_difference(abs(_waves(trial.operator, each.field)), exact)
                for each in attempts
            ]
            figures.append([*(each.error for each in attempts), *misfits])
        rows.append([level, *np.mean(figures, axis=0).tolist()])
    return rows


def _stability(run: Run) -> Table:
    """Rerun Figure 5, right: the error of each relaxation's lifted matrix, over the noise level.

    The matrices are taken before any rounding to rank one, and there are five filters.
    """
    level, rows = 1e-3, list[list[Cell]]()
    for dark, paper in ((0, (7, 7)), (60, (3, 1.2))):
        slopes = []
        for rng in run.rngs("stability", dark):
            matrix = CodedDiffraction(gaussian_signal((5, 64), rng)).dense()
            unseen = np.linalg.svd(matrix[:dark])[2][dark:].conj().T
            truth = unseen @ gaussian_signal((64 - dark,), rng)
            trial = _with_noise(Trial(Matrix(matrix), truth), level, rng)
            slopes.append(_lifted_errors(trial) / level)
        lift, cut = np.mean(slopes, axis=0).tolist()
        rows.append([dark, lift, paper[0], cut, paper[1]])
    header = ["dark pixels", "phaselift", "phaselift, paper", "phasecut", "phasecut, paper"]
    return Table("Figure 5: the lifted waves' error over the noise", header, rows)


def _lifted_errors(trial: Trial) -> Array:
    """Return the errors of weak PhaseLift's A X Aᴴ and of PhaseCut's diag(b) U diag(b)."""
    problem = trial.problem()
    model = DenseModel(problem)
    basis, factors = model.range.lifting, []
    for loss in (IntensityLoss(model.intensities), AmplitudeLoss(model.amplitudes)):
        program = InteriorPoint(basis, loss)
        program.start(np.zeros((basis.rows.shape[1],) * 2))
        while not program.done:
            program.step()
        factors.append(basis.rows @ program.factor)
    factors[1] *= (model.amplitudes / np.linalg.norm(factors[1], axis=1))[:, None]
    waves = model.matrix @ model.pixels(trial.truth / problem.field_unit)
    return np.array(
        [
            _relative_difference(each @ each.conj().T, np.outer(waves, waves.conj()))
            for each in factors
        ]
    )


def _with_noise(trial: Trial, level: float, rng: np.random.Generator) -> Trial:
    """Return the trial with white noise of this relative level added to its amplitudes."""
    exact = squared(_waves(trial.operator, trial.truth))
    return replace(trial, intensities=with_amplitude_noise(exact, level, rng))


def _waves(operator: Operator, field: Array) -> Array:
    """Return the complex waves A x, computed in double precision."""
    exact = operator.prepared(complex, 1)
    return np.asarray(exact.forward(field) * exact.scale)


def _relative_difference(values: Array, reference: Array) -> float:
    """Return the norm of the difference from `reference`, divided by the norm of `reference`."""
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))
