"""How many measurements the methods of Wei (2015) need: Figures 1 and 2."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from prcli.studies.base import Cell, Findings, Plot, Run, Table, percent
from prcli.studies.kaczmarz_models import MODELS, RECOVERED, SIZE, Draw, coded, solved

_RATIOS, _MASKS = (2, 2.5, 3, 3.5, 4, 4.5, 5, 6), (2, 3, 4, 6, 8, 12)
_LIKELY = 80  # the percentage of trials that must succeed for an m / n to count as enough
_NOT_RUN = "A dash: not run, since the method recovered nothing from more measurements."


class Entrant(NamedTuple):
    """A method in a comparison, with its initial guess and its block size (0 for the default)."""

    method: str
    start: str = "spectral"
    block: int = 0


_ENTRANTS = {
    "altmin": Entrant("altmin"),
    "wirtinger": Entrant("wirtinger"),
    "kaczmarz": Entrant("kaczmarz"),
    "blocks of n/4": Entrant("block-kaczmarz", block=SIZE // 4),
    "blocks of n": Entrant("block-kaczmarz", block=SIZE),
    "whole masks": Entrant("block-kaczmarz"),
    "auto": Entrant("auto"),
}

# Who runs on each model, and the m / n that the paper's text says each needs.
_GAUSSIAN = ("altmin", "wirtinger", "kaczmarz", "blocks of n/4", "blocks of n")
_UNITARY = ("altmin", "wirtinger", "blocks of n")
_PAPER: dict[str, dict[str, Cell]] = {
    "Gaussian real": dict(zip(_GAUSSIAN, (4.5, 5, 2.5, 2.5, "fails"), strict=True)),
    "Gaussian complex": dict(zip(_GAUSSIAN, (4, "over 4", 4, 4, "fails"), strict=True)),
    "unitary real": dict(zip(_UNITARY, (4.5, "fails", 3), strict=True)),
    "unitary complex": dict(zip(_UNITARY, (None, "fails", None), strict=True)),
    "masks 1-D": {"altmin": 4, "wirtinger": 4, "kaczmarz": 4, "whole masks": 4},
    "masks 64x64": {"altmin": 6, "wirtinger": 10, "whole masks": 4},
}
_DRAWS = MODELS | {"masks 64x64": partial(coded, (64, 64))}


def recovery(run: Run) -> Findings:
    """Rerun Figure 1: each method's rate of recovery against the number of measurements.

    The 2-D fields are 64x64 here, and 256x256 in the paper.
    """
    curves, needs = [], []
    for model, paper in _PAPER.items():
        entrants = {name: _ENTRANTS[name] for name in (*paper, "auto")}
        curves.append(table := _rates(run, model, _DRAWS[model], entrants))
        needs += [[model, name, _needed(table, name), paper.get(name)] for name in entrants]
    summary = Table(
        f"m / n that recovers {_LIKELY}%", ["model", "method", "ours", "paper"], needs, 2
    )
    return Findings([*curves, summary], [Plot.of(t, "% recovered") for t in curves], [_NOT_RUN])


def starts(run: Run) -> Findings:
    """Rerun Figure 2: the rates of recovery from the spectral start and from a random one."""
    tables = []
    for model in ("Gaussian real", "Gaussian complex", "masks 1-D"):
        entrants = {
            f"{method}, {start}": Entrant(method, start)
            for method in ("altmin", "kaczmarz", "block-kaczmarz")
            for start in ("spectral", "random")
        }
        tables.append(_rates(run, model, MODELS[model], entrants | {"auto": Entrant("auto")}))
    claim = (
        "The paper: a random start costs the Kaczmarz methods at most 0.5n more measurements,"
        " and altmin at least 2n; on real matrices altmin then always fails."
    )
    return Findings(tables, [Plot.of(t, "% recovered") for t in tables], [claim, _NOT_RUN])


def _rates(run: Run, model: str, draw: Draw, entrants: Mapping[str, Entrant]) -> Table:
    """Tabulate the percentage of signals that each method recovers at each m / n.

    It goes from many measurements to few. Failures are slow, so a method is dropped once it has
    recovered nothing.
    """
    rows: list[Sequence[Cell]] = []
    names = tuple(entrants)
    for ratio in reversed(_MASKS if model.startswith("masks") else _RATIOS):
        outcomes: dict[str, list[bool]] = {name: [] for name in entrants}
        for rng in run.rngs(model, ratio) if entrants else ():
            trial = draw(ratio, rng)
            spectral = trial.start("spectral")
            for name, (method, start, block) in entrants.items():
                options = {"block": block} if block else {}
                first = spectral if start == "spectral" else start
                error = solved(trial, method, first, RECOVERED / 30, **options).error
                outcomes[name].append(error <= RECOVERED)
        rows.insert(0, [ratio, *(percent(outcomes[n]) if n in outcomes else None for n in names)])
        entrants = {name: each for name, each in entrants.items() if any(outcomes[name])}
    return Table(f"{model}: % recovered", ["m / n", *names], rows)


def _needed(table: Table, name: str) -> Cell:
    """Return the smallest m / n from which on a method recovers 80% of signals, or "fails"."""
    needed: Cell = "fails"
    for row in reversed(table.rows):
        if float(row[table.header.index(name)] or 0) < _LIKELY:
            break
        needed = row[0]
    return needed
