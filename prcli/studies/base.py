"""What a study is given and what it returns. A study is a function from a Run to Findings."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from prcli.arrays import Array
from prcli.watcher import Watcher

Cell = str | int | float | None  # None where there is no figure


@dataclass(frozen=True, eq=False)
class Run:
    """`image` is the user's picture, with a first axis of one or three channels."""

    trials: int
    seed: int = 0
    image: Array | None = None
    watcher: Watcher = field(default_factory=Watcher)

    def rngs(self, *case: object, trials: int | None = None) -> Iterator[np.random.Generator]:
        """Yield a generator for each trial of a case. More trials leave the first ones alone."""
        name = ", ".join(map(str, case))
        for trial in range(trials or self.trials):
            self.watcher.trial(name, trial + 1, trials or self.trials)
            yield np.random.default_rng([self.seed, zlib.crc32(name.encode()), trial])


@dataclass(frozen=True)
class Table:
    """The first `keys` columns say which case a row is; the others hold figures."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    keys: int = 1


@dataclass(frozen=True)
class Plot:
    """One panel. `curves` maps a label to its x and y; `log` names the logarithmic axes: "xy"."""

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, tuple[Sequence[Cell], Sequence[Cell]]]
    log: str = ""
    bars: bool = False  # for an x of names

    @classmethod
    def of(cls, table: Table, y_label: str, log: str = "", bars: bool = False) -> "Plot":
        """Draw each column of figures against the last key."""
        columns = list(zip(*table.rows, strict=True))
        x, figures = columns[table.keys - 1], range(table.keys, len(columns))
        curves = {table.header[at]: (x, columns[at]) for at in figures}
        return cls(table.title, table.header[table.keys - 1], y_label, curves, log, bars)


@dataclass(frozen=True)
class Findings:
    tables: Sequence[Table]
    plots: Sequence[Plot]
    notes: Sequence[str] = ()


def percent(outcomes: Iterable[bool]) -> int:
    return round(100 * float(np.mean(list(outcomes))))


def average(
    values: Iterable[float], kind: Callable[[list[float]], object] = np.mean
) -> float | None:
    """Return the mean, or another kind of average, of the finite values if there are any."""
    finite = [value for value in values if math.isfinite(value)]
    return float(np.asarray(kind(finite))) if finite else None
