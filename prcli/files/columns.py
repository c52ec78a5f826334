"""Columns of numbers with their names and units, as tables of positions and distances have them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.source import Header, Source
from prcli.files.units import METRES, PIXELS, spelt
from prcli.files.views import taken

INDEX_LABELS = ("index", "no", "no.", "id", "frame", "unnamed: 0")


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, or the dataset of one motor."""

    values: Array  # NaN where a cell is empty, is text, or was never written
    name: str = ""
    unit: str = ""  # as the file spells it
    files: tuple[Path, ...] = ()
    lines: Array | None = None  # the line number of each value, in a text file
    fault: str | None = None  # why some values could not be read

    @property
    def words(self) -> list[str]:
        """The words of the column's name, in lower case: "samX_pos" has sam, x and pos."""
        return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", self.name)]

    @property
    def changes(self) -> bool:
        """Whether the column holds more than one distinct finite value."""
        return len(np.unique(self.values[np.isfinite(self.values)])) > 1

    @property
    def counts_rows(self) -> bool:
        """Whether the column only numbers the rows, in steps of 1 from 0 or from 1."""
        return self.values[0] in (0, 1) and bool((np.diff(self.values) == 1).all())

    @property
    def is_index(self) -> bool:
        """Whether the column's heading, such as "index" or "frame", says that it numbers rows."""
        return self.name.lower() in INDEX_LABELS


@dataclass(frozen=True, eq=False)
class Positions:
    """Scan positions as a file gives them: (row, column) for each frame, with their unit."""

    values: Array  # NaN where a position is missing
    name: str
    files: tuple[Path, ...]
    lengths: bool = False  # whether they are known to be lengths, and not pixels
    unit: float | None = None  # in metres, if the file says or its format does
    stated_unit: str = ""  # as the file itself spells it
    header: Header = field(default_factory=Header)  # the geometry that is stored with them
    column_major: bool = False  # from MATLAB, where a raster's first axis runs fastest
    lines: Array | None = None  # the line number of each position, in a text file
    fault: str | None = None  # why some could not be read
    notes: tuple[str, ...] = ()

    @property
    def change(self) -> bool:
        """Whether the positions differ between frames. A missing one counts as different."""
        return bool((self.values != self.values[:1]).any())


def array_columns(source: Source, is_table: bool) -> list[Column]:
    """Split an array into columns if it `is_table`, or else flatten it into one column.

    A table is taken to have more frames than columns, which decides which axis is which.
    """
    if source.dtype.kind not in "iuf":
        raise InputError(
            f"{source.name} is {shape_text(source.shape)} of {source.dtype}, but positions and"
            " distances are real numbers. Name another array."
        )
    values, fault = _written_values(source)
    if not is_table or values.ndim == 1:
        values = values.reshape(-1, 1)
    elif values.shape[0] < values.shape[-1] and (values.ndim == 2 or values.shape[-1] > 3):
        values = np.moveaxis(values, 0, -1)
    columns = values.reshape(-1, values.shape[-1]).T
    return [Column(each, "", source.header.unit, source.files, fault=fault) for each in columns]


def paired(columns: Sequence[Column], name: str, usual_unit: str = "") -> Positions:
    """Combine the columns of the motors into scan positions, converted to a common unit.

    `usual_unit` is the format's default, for a column that names no unit.
    """
    if len({len(column.values) for column in columns}) > 1:
        counts = " and ".join(str(len(column.values)) for column in columns)
        raise InputError(f"{name} have {counts} values, but each motor needs one for each frame.")
    stated = [column.unit for column in columns]
    units = [spelt(unit or usual_unit) for unit in stated]
    values = np.column_stack([column.values for column in columns])
    if len(set(units)) > 1 and all(unit in METRES for unit in units):
        values = values * [METRES[unit] / METRES[units[0]] for unit in units]
    elif len(set(units)) > 1:
        listed = " and ".join(unit or "no unit" for unit in stated)
        raise InputError(f"The motors of {name} have {listed}. Give both a unit of length.")
    return Positions(
        values,
        name,
        tuple(dict.fromkeys(file for column in columns for file in column.files)),
        lengths=units[0] not in ("", *PIXELS),
        unit=METRES.get(units[0]),
        stated_unit=stated[0],
        lines=columns[0].lines,
        fault=next((column.fault for column in columns if column.fault), None),
    )


def listed(columns: Sequence[Column]) -> str:
    """Format the columns' numbers and names as a list for a message."""
    return ", ".join(f"{at} {column.name}".strip() for at, column in enumerate(columns))


def _written_values(source: Source) -> tuple[Array, str | None]:
    """Read an array, with NaN for the frames that an aborted scan never wrote.

    Also return the message that says why they are missing, or None if none is.
    """
    try:
        source.check(source.whole)
        return _numbers(source), None
    except InputError as error:
        fault = error
    axis, values = int(np.argmax(source.shape)), np.full(source.shape, np.nan)
    for index in range(source.shape[axis]):
        part = taken(source, axis, [index])
        try:
            part.check(part.whole)
        except InputError:
            continue
        np.moveaxis(values, axis, 0)[index] = _numbers(part).squeeze(axis)
    if np.isnan(values).all():
        raise fault
    return values, str(fault)


def _numbers(source: Source) -> Array:
    """Load an array as floats, with NaN in place of an integer type's maximum.

    A virtual dataset of integers has that value where it has no source.
    """
    stored = source.load()
    if stored.dtype.kind == "f" or stored.itemsize == 1:
        return stored.astype(float)
    return np.where(stored == np.iinfo(stored.dtype).max, np.nan, stored)
