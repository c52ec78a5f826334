"""Runs a sweep, summarises it in a table and a plot, and finds the least light that suffices."""

import itertools
import math
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

import numpy as np

from prcli.commands.simulate import simulate_files
from prcli.commands.sweep.trials import Parse, Score, SweepTrial, scored
from prcli.files.output.atomic import staged_files
from prcli.files.output.names import require_not_inputs, require_writable
from prcli.files.output.plain import write_rows
from prcli.files.spec import split_spec
from prcli.models.simulation import Simulation
from prcli.pictures.curves import write_panels
from prcli.studies.base import Plot, average
from prcli.watcher import Watcher


@dataclass(frozen=True)
class Sweep:
    """The grid of a sweep: counts of frames, photon levels and methods, with trials of each.

    A count of None is the model's default, and photons of None mean no photon noise.
    """

    asked: Simulation
    counts: tuple[int | None, ...]
    photons: tuple[float | None, ...]
    methods: tuple[str, ...]
    trials: int
    max_error: float | None


@dataclass(frozen=True)
class SweepRow:
    """The medians over one combination's trials, and the fraction judged `recovered`."""

    count: int | None
    photons: float | None
    method: str
    error: float | None
    unrefined_error: float | None
    estimated_error: float | None
    seconds: float | None
    recovered: float | None
    message: str

    @property
    def light(self) -> float:
        """The dose, as the count times the photons per pixel. Without noise it is infinite."""
        return (self.count or 1) * (self.photons or math.inf)


COLUMNS = tuple(field.name for field in fields(SweepRow))


def run_sweep(
    sweep: Sweep, name: str, overwrite: bool, jobs: int, parse: Parse, watcher: Watcher
) -> tuple[list[SweepRow], Path, Path]:
    """Run all trials, and write their CSV file and plot. Return the rows and both paths."""
    stem = name.removesuffix(".csv").removesuffix(".png")
    table, plot = Path(f"{stem}.csv"), Path(f"{stem}.png")
    require_writable([table, plot], overwrite)
    sources = (split_spec(spec)[0] for spec in (sweep.asked.object, sweep.asked.masks) if spec)
    require_not_inputs([table, plot], list(sources))
    cases = list(itertools.product(sweep.counts, sweep.photons))
    _require_possible(replace(sweep.asked, count=cases[-1][0], photons=cases[-1][1]))

    seeds = range(sweep.asked.seed, sweep.asked.seed + sweep.trials)
    trials = [
        SweepTrial(
            replace(sweep.asked, count=count, photons=photons, seed=seed), sweep.methods, parse
        )
        for (count, photons), seed in itertools.product(cases, seeds)
    ]
    scores: dict[tuple[int | None, float | None, str], list[Score]] = defaultdict(list)
    watcher.part_done("sweeping", 0, len(trials))
    for done, (trial, found) in enumerate(scored(trials, min(jobs, len(trials))), 1):
        watcher.part_done("sweeping", done, len(trials))
        for method, score in zip(sweep.methods, found, strict=True):
            scores[trial.asked.count, trial.asked.photons, method].append(score)
    keys = ((*case, method) for case in cases for method in sweep.methods)
    rows = [_row(*key, scores[key]) for key in keys]
    with staged_files() as staged:
        write_rows(staged(table), COLUMNS, map(astuple, rows))
        write_panels(staged(plot), _plots(sweep, rows), one_scale=True, level=sweep.max_error)
    return rows, table, plot


def _require_possible(largest: Simulation) -> None:
    """Simulate one experiment, so that bad options end the sweep before its first trial."""
    with tempfile.TemporaryDirectory(prefix="prcli-") as folder:
        simulate_files(Path(folder), largest, overwrite=False)


def _row(count: int | None, photons: float | None, method: str, scores: list[Score]) -> SweepRow:
    """Summarise the scores of one combination by their medians, and report any refusals."""
    if not (ran := [score for score in scores if not score.refusal]):
        return SweepRow(count, photons, method, None, None, None, None, None, scores[0].refusal)
    columns = list(zip(*ran, strict=True))[:4]
    error, unrefined, estimate, seconds = (
        average([value for value in column if value is not None], np.median) for column in columns
    )
    share = sum(score.recovered for score in ran) / len(scores)
    refusals = [score.refusal for score in scores if score.refusal]
    message = f"{len(refusals)} of the trials were refused: {refusals[0]}" if refusals else ""
    return SweepRow(count, photons, method, error, unrefined, estimate, seconds, share, message)


def least_light(rows: Sequence[SweepRow], max_error: float) -> SweepRow | None:
    """Return the row with the least count times photons whose median error is within the limit."""
    enough = [row for row in rows if row.error is not None and row.error <= max_error]
    return min(enough, key=lambda row: (row.light, row.count or 0, row.error), default=None)


def _plots(sweep: Sweep, rows: Sequence[SweepRow]) -> list[Plot]:
    """Plot the error against the photons for each count, or else against the count."""
    if len(sweep.photons) == 1:
        title = f"{sweep.photons[0]:g} photons per pixel" if sweep.photons[0] else "No photon noise"
        return [_plot(title, "count", rows, [row.count or 0 for row in rows], "y")]
    plots = []
    for count in sweep.counts:
        part = [row for row in rows if row.count == count]
        title = f"Count {count}" if count else "The model's own count"
        plots.append(_plot(title, "photons per pixel", part, [row.photons for row in part], "xy"))
    return plots


def _plot(
    title: str, x_label: str, rows: Sequence[SweepRow], places: Sequence[float | None], log: str
) -> Plot:
    """Make a plot of the median error against `places`, with a curve for each method."""
    curves: dict[str, tuple[list[float | None], list[float | None]]] = {}
    for row, place in zip(rows, places, strict=True):
        for label, error in (
            (row.method, row.error),
            (f"{row.method}, unrefined", row.unrefined_error),
        ):
            if error is not None:
                curves.setdefault(label, ([], []))[0].append(place)
                curves[label][1].append(error)
    return Plot(title, x_label, "median relative error", curves, log)
