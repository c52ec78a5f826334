"""The experiments of Netrapalli, Jain and Sanghavi (2015), §6, which has plots but no tables."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.operators.masks import CodedDiffraction
from prcli.operators.matrix import Matrix
from prcli.simulate.matrices import gaussian_matrix
from prcli.simulate.noise import with_wave_noise
from prcli.simulate.signals import gaussian_signal
from prcli.studies.base import Cell, Findings, Plot, Run, Table, average
from prcli.studies.trials import Trial, median_curve

_RECOVERED, _RATE = 1e-2, 0.8  # the relative error of a success, and the rate of them to reach
_SIZES = (16, 32, 64)
_LEVELS = (0.01, 0.03, 0.1, 0.2, 0.3)
_DECAY_PASSES = 100

_METHODS: dict[str, dict[str, Any]] = {
    "altmin": {"method": "altmin", "init": "spectral"},
    "altmin, random start": {"method": "altmin", "init": "random"},
    "phaselift": {"method": "phaselift"},
    "phasecut": {"method": "phasecut"},
    "auto": {},
}
Draw = Callable[[int, float, np.random.Generator], Trial]


def _gaussian_trial(size: int, ratio: float, rng: np.random.Generator) -> Trial:
    """Draw a Gaussian signal of `size` values, and a Gaussian matrix of `ratio` * `size` rows."""
    matrix = gaussian_matrix(round(ratio * size), size, rng)
    return Trial(Matrix(matrix), gaussian_signal((size,), rng))


def _masked_trial(size: int, ratio: float, rng: np.random.Generator) -> Trial:
    """Draw a Gaussian signal of `size` values, and `ratio` Gaussian masks to measure it by."""
    masks = gaussian_signal((round(ratio), size), rng)
    return Trial(CodedDiffraction(masks), gaussian_signal((size,), rng))


def samples(run: Run) -> Findings:
    """Rerun Figures 1 and 2: the fewest measurements that recover 80% of signals, and the time."""
    tables = [
        *_complexity(run, "Gaussian matrix", _gaussian_trial, np.arange(2, 12, 0.5).tolist()),
        *_complexity(run, "Gaussian illumination filters", _masked_trial, range(2, 13)),
    ]
    axes = [("m / n", ""), ("seconds", "y")] * 2
    claims = (
        "The paper: the spectral start halves the measurements, to about those of PhaseLift and"
        " PhaseCut, which take almost 100 times as long."
    )
    return Findings(tables, [Plot.of(t, *a) for t, a in zip(tables, axes, strict=True)], [claims])


def _complexity(run: Run, model: str, draw: Draw, ratios: Iterable[float]) -> list[Table]:
    """Tabulate the measurements that each method needs at each signal size, and its time."""
    needs: list[list[Cell]] = []
    times: list[list[Cell]] = []
    for size in _SIZES:
        found = [
            _fewest_measurements(run, model, draw, size, ratios, how) for how in _METHODS.values()
        ]
        needs.append([size, *(ratio for ratio, _ in found)])
        times.append([size, *(seconds for _, seconds in found)])
    return [
        Table(f"{model}: m / n that recovers 80%", ["n", *_METHODS], needs),
        Table(f"{model}: median seconds at that m", ["n", *_METHODS], times),
    ]


def _fewest_measurements(
    run: Run, model: str, draw: Draw, size: int, ratios: Iterable[float], how: dict[str, Any]
) -> tuple[Cell, Cell]:
    """Return the smallest m / n at which a method recovers 80% of signals, and its median time.

    A ratio is abandoned as soon as too many of its trials have failed.
    """
    for ratio in ratios:
        seconds, failures = [], 0
        for rng in run.rngs(model, size, ratio):
            attempt = draw(size, ratio, rng).solve(**how, tol=_RECOVERED / 20)
            seconds.append(attempt.seconds)
            failures += attempt.error >= _RECOVERED
            if run.trials - failures < _RATE * run.trials:
                break
        else:
            return ratio, average(seconds, np.median)
    return None, None


def noise(run: Run) -> Findings:
    """Rerun Figure 3a: the error against white noise on the waves, for n = 64 and m = 6n."""
    methods = {name: how for name, how in _METHODS.items() if "random" not in name}
    methods["phaselift, unrefined"] = {"method": "phaselift", "options": {"refine": 0}}
    rows: list[list[Cell]] = []
    for level in _LEVELS:
        errors = []
        for rng in run.rngs("noise", level):
            trial = _gaussian_trial(64, 6, rng)
            waves = trial.operator.forward(trial.truth)
            trial = replace(trial, intensities=with_wave_noise(waves, level, rng))
            errors.append([trial.solve(**how).error for how in methods.values()])
        rows.append([level, *np.mean(errors, axis=0).tolist()])
    table = Table("Mean error, n = 64, m = 6n", ["relative noise", *methods], rows)
    claim = "The paper: AltMin and PhaseCut are alike, and PhaseLift's error is clearly larger."
    return Findings([table], [Plot.of(table, "error", log="xy")], [claim])


def decay(run: Run) -> Findings:
    """Rerun Figure 3b: the residual against the number of passes, for n = 64 and m = 6n."""
    trials = [_gaussian_trial(64, 6, rng) for rng in run.rngs("decay")]
    curves = {}
    for name in ("altmin", "auto"):
        attempts = (t.solve(**_METHODS[name], iterations=_DECAY_PASSES, tol=1e-14) for t in trials)
        curves[name] = median_curve([each.residuals for each in attempts], _DECAY_PASSES)
    rows = [[at + 1, *(c[at] for c in curves.values())] for at in range(9, _DECAY_PASSES, 10)]
    table = Table("Median residual, n = 64, m = 6n", ["pass", *curves], rows)
    claim = "The paper: the residual falls geometrically, and no faster."
    return Findings([table], [Plot.of(table, "residual", log="y")], [claim])
