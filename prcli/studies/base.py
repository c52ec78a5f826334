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
    """A study's options: the number of trials for each case, the seed, and an optional picture.

    `image` is the user's picture, with a first axis of one or three channels.
    """

    trials: int
    seed: int = 0
    image: Array | None = None
    watcher: Watcher = field(default_factory=Watcher)

    def rngs(self, *case: object, trials: int | None = None) -> Iterator[np.random.Generator]:
        """Yield a random generator for each trial of a case, and report the progress.

        Each depends only on the seed, the case and the trial's number, so asking for more trials
        does not change the first ones.
        """
        name = ", ".join(map(str, case))
        for trial in range(trials or self.trials):
            self.watcher.trial(name, trial + 1, trials or self.trials)
            yield np.random.default_rng([self.seed, zlib.crc32(name.encode()), trial])


@dataclass(frozen=True)
class Table:
    """A table of results. The first `keys` columns name a row's case, and the rest hold figures."""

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
    bars: bool = False  # draw a bar chart, for x values that are names

    @classmethod
    def of(cls, table: Table, y_label: str, log: str = "", bars: bool = False) -> "Plot":
        """Return a plot of each of a table's columns of figures against its last key column."""
        columns = list(zip(*table.rows, strict=True))
        x, figures = columns[table.keys - 1], range(table.keys, len(columns))
        curves = {table.header[at]: (x, columns[at]) for at in figures}
        return cls(table.title, table.header[table.keys - 1], y_label, curves, log, bars)


@dataclass(frozen=True)
class Findings:
    """All that a study reports: tables, plots, and notes to print below them."""

    tables: Sequence[Table]
    plots: Sequence[Plot]
    notes: Sequence[str] = ()


def percent(outcomes: Iterable[bool]) -> int:
    """Return the percentage of the outcomes that are true, rounded to a whole number."""
    return round(100 * float(np.mean(list(outcomes))))


def average(
    values: Iterable[float], kind: Callable[[list[float]], object] = np.mean
) -> float | None:
    """Return the mean, or another kind of average, of the finite values if there are any."""
    finite = [value for value in values if math.isfinite(value)]
    return float(np.asarray(kind(finite))) if finite else None
