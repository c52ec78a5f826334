"""Reads a file of propagation distances, one for each frame."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from prcli.errors import InputError
from prcli.files.columns import Column, listed
from prcli.files.handles import Handles
from prcli.files.reading import Columns, Loaded, read_table
from prcli.files.units import METRES, spelt

_HEADINGS = {"z", "dz", "distance", "distances", "defocus"}


def read_distances(spec: str, max_memory: int | None = None) -> Loaded:
    """Return the distances in metres, which is also their unit if the file names none."""
    with closing(Handles(max_memory)) as handles:
        table = read_table(spec, "distances", handles)
    column = _distance_column(table)
    if len(missing := np.flatnonzero(~np.isfinite(column.values))):
        place = f"row {missing[0]}, counting from 0"
        if column.lines is not None:
            place = f"line {column.lines[missing[0]]}"
        remedy = column.fault or "Give a plain number for each frame, with any unit in the heading."
        raise InputError(f"{table.name} has no distance in {place}.\n{remedy}")
    unit = spelt(column.unit or "m")
    if unit not in METRES:
        raise InputError(
            f"{table.name} gives its distances in '{column.unit}', which is no unit of length that"
            " prcli knows.\nUse m, cm, mm, um or nm."
        )
    return Loaded(column.values * METRES[unit], table.name, column.files, notes=table.notes)


def _distance_column(table: Columns) -> Column:
    """Choose the column of distances: by its heading, or as the only one that is no row label."""
    columns = [each for each in table.columns if not each.is_index]
    if columns and len(columns[0].values) == 1 and not columns[0].name:  # all on one line
        values = np.concatenate([each.values for each in columns])
        return replace(columns[0], values=values, lines=None)
    named = [each for each in columns if _HEADINGS & {*each.words}]
    if len(columns) > 1:
        columns = named or [c for c in columns if np.isfinite(c.values).any() and not c.counts_rows]
    if len(columns) != 1:
        raise InputError(
            f"{table.name} is no list of distances: it has the columns {listed(table.columns)}.\n"
            "Give one distance a line, or head their column with z and its unit, as in: z (mm)"
        )
    return columns[0]
