"""How fast and how accurate the methods of Wei (2015) are: Tables 1 and 2, Figures 3 and 5."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.arrays import squared
from prcli.operators.masks import CodedDiffraction
from prcli.simulate.masks import random_masks
from prcli.simulate.noise import with_intensity_noise
from prcli.simulate.objects import diatom
from prcli.studies.base import Cell, Findings, Plot, Run, Table, average, percent
from prcli.studies.kaczmarz_models import METHODS, MODELS, RECOVERED, solved
from prcli.studies.trials import Attempt, Trial, median_curve

_ACCURATE = 7e-11  # the tolerance on amplitudes; the paper asks for 1e-10 on intensities
_LEVELS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_RELAXED_PASSES = 50
_FRAMEWISE = tuple(method for method in METHODS if method != "kaczmarz")

# Passes and error, in the order of METHODS.
_TABLE_1 = {
    "Gaussian real": ((7, 8.68e-13), (286, 1.9e-10), (10, 4.81e-13), (8, 6.81e-12)),
    "Gaussian complex": ((144, 2.0e-10), (911, 3.0e-10), (24, 1.14e-10), (26, 3.04e-10)),
    "masks 1-D": ((157, 1.99e-10), (909, 2.94e-10), (24, 7.3e-11), (25, 3.13e-10)),
    "masks 2-D": ((149, 1.3e-10), (315, 1.91e-10), (None, None), (15, 2.41e-11)),
}
# Percent recovered and passes, for the molecule and then for the galaxy, by method and masks.
_TABLE_2: dict[str, dict[int, tuple[Cell, ...]]] = {
    "altmin": {
        4: (0, None, 0, None),
        8: (60, 227, 20, 904),
        12: (100, 95, 20, 353),
        16: (100, 69, 100, 154),
    },
    "wirtinger": {
        4: (0, None, 0, None),
        8: (30, 1057, 0, None),
        12: (100, 279, 40, 467),
        16: (100, 233, 100, 277),
    },
    "block-kaczmarz": {
        4: (100, 169, 100, 296),
        8: (100, 23, 100, 28),
        12: (100, 12, 100, 19),
        16: (100, 8, 100, 13),
    },
}


def speed(run: Run) -> Findings:
    """Rerun Table 1: the passes and time that each method takes to reach high accuracy.

    It uses m = 6n, or 12 masks of 256x256, which get a quarter of the trials.
    """
    rows: list[list[Cell]] = []
    for model, published in _TABLE_1.items():
        large, paper = model == "masks 2-D", dict(zip(METHODS, published, strict=False))
        attempts: dict[str, list[Attempt]] = {m: [] for m in (_FRAMEWISE if large else METHODS)}
        for rng in run.rngs(model, trials=math.ceil(run.trials / 4) if large else None):
            trial = MODELS[model](12 if large else 6, rng)
            start = trial.start("spectral")
            for method, made in attempts.items():
                made.append(solved(trial, method, start, _ACCURATE))
        for method, made in attempts.items():
            good = [each for each in made if each.error <= RECOVERED]
            passes, error, seconds = _means(good, "passes", "error", "seconds")
            their_passes, their_error = paper.get(method, (None, None))
            share = round(100 * len(good) / len(made))
            rows.append([model, method, share, passes, their_passes, error, their_error, seconds])
    header = [
        "model",
        "method",
        "% recovered",
        "passes",
        "paper",
        "error",
        "paper's error",
        "seconds",
    ]
    table = Table("Means over the recovered signals", header, rows, 2)
    return Findings([table], [_passes_plot(table, model) for model in _TABLE_1])


def images(run: Run) -> Findings:
    """Rerun Table 2: the recovery of the user's picture, or a built-in one, from 4 to 16 masks.

    A picture counts as recovered only if all of its colour channels are.
    """
    channels = abs(diatom((128, 128)))[None] if run.image is None else run.image
    rows: list[list[Cell]] = []
    for count in _TABLE_2["altmin"]:
        attempts: dict[str, list[list[Attempt]]] = {method: [] for method in _FRAMEWISE}
        for rng in run.rngs(f"{count} masks"):
            operator = CodedDiffraction(random_masks("octanary", (count, *channels[0].shape), rng))
            trials = [Trial(operator, channel) for channel in channels]
            starts = [(trial, trial.start("spectral")) for trial in trials]
            for method, made in attempts.items():
                made.append([solved(trial, method, start, _ACCURATE) for trial, start in starts])
        for method, made in attempts.items():
            whole = [all(each.error <= RECOVERED for each in colours) for colours in made]
            good = [each for colours, ok in zip(made, whole, strict=True) if ok for each in colours]
            paper = _TABLE_2.get(method, {}).get(count, (None,) * 4)
            figures = _means(good, "passes", "seconds")
            rows.append([f"{count} masks", method, percent(whole), *figures, *paper])
    header = ["masks", "method", "% recovered", "passes", "seconds"]
    header += [
        f"paper's {name}: {what}" for name in ("molecule", "galaxy") for what in ("%", "passes")
    ]
    table = Table("Means over the recovered pictures", header, rows, 2)
    cases = dict.fromkeys(str(row[0]) for row in rows)
    return Findings([table], [_passes_plot(table, case, paper=6) for case in cases])


def _means(attempts: list[Attempt], *names: str) -> list[Cell]:
    """Return the mean of each named attribute over the attempts."""
    return [average(getattr(each, name) for each in attempts) for name in names]


def _passes_plot(table: Table, case: str, paper: int = 4) -> Plot:
    """Return a bar chart of each method's passes in one case, beside those in column `paper`."""
    columns = list(zip(*(row for row in table.rows if row[0] == case), strict=True))
    curves = {"ours": (columns[1], columns[3]), table.header[paper]: (columns[1], columns[paper])}
    return Plot(case, "method", "passes", curves, log="y", bars=True)


def noise(run: Run) -> Findings:
    """Rerun Figure 3: the error against noise on the intensities, for 1-D models with m = 6n."""
    tables = []
    for model in ("Gaussian real", "Gaussian complex", "masks 1-D"):
        rows: list[list[Cell]] = []
        for level in _LEVELS:
            errors = []
            for rng in run.rngs(model, level):
                trial = MODELS[model](6, rng)
                exact = squared(trial.operator.forward(trial.truth))
                trial = replace(trial, intensities=with_intensity_noise(exact, level, rng))
                start = trial.start("spectral")
                errors.append([solved(trial, method, start, 1e-9).error for method in METHODS])
            rows.append([level, *np.median(errors, axis=0).tolist()])
        tables.append(Table(f"{model}: median error", ["noise", *METHODS], rows))
    claim = "The paper: every method's error grows in proportion to the noise."
    return Findings(tables, [Plot.of(table, "error", log="xy") for table in tables], [claim])


def relaxation(run: Run) -> Findings:
    """Rerun Figure 5: the convergence of Kaczmarz steps lengthened by n / m, for m = 4n."""
    simple = {"method": "kaczmarz", "init": "spectral"}
    ways: dict[str, dict[str, Any]] = {
        f"{order}, {length}": simple | {"options": {"order": order, "relaxation": length}}
        for order in ("cyclic", "random")
        for length in (1, 1.25)
    }
    logs: dict[str, list[Any]] = {name: [] for name in (*ways, "auto")}
    for rng in run.rngs("relaxation"):
        trial = MODELS["Gaussian complex"](4, rng)
        for name, log in logs.items():
            limits: dict[str, Any] = {"iterations": _RELAXED_PASSES, "tol": 1e-14}
            log.append(trial.solve(**ways.get(name, {}), **limits, log_errors=True).errors)
    curves = [median_curve(log, _RELAXED_PASSES) for log in logs.values()]
    rows = [[at + 1, *(curve[at] for curve in curves)] for at in range(9, _RELAXED_PASSES, 10)]
    table = Table("Median error of kaczmarz, by order and relaxation", ["pass", *logs], rows)
    claim = "The paper: a relaxation of 1 + n / m converges faster."
    return Findings([table], [Plot.of(table, "error", log="y")], [claim])
