"""A scan's positions: from a table, from one dataset a motor, or from the frames' own file."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.files.choosing import Catalogue, named_for
from prcli.files.columns import Column, Positions, array_columns, listed, paired
from prcli.files.formats.registry import hdf5_positions, hdf5_positions_beside, stored_arrays
from prcli.files.handles import Handles
from prcli.files.reading import Columns, read_table
from prcli.files.spec import split_spec
from prcli.operators.strays import stray_positions

_ROW, _COLUMN = {"row", "rows"}, {"column", "columns", "col", "cols"}
_MOST_NAMED = 8  # the most positions that one message lists


def find_positions(spec: str) -> str | None:
    """Name the file or the entry that holds the positions of these intensities, if there is one."""
    path, dataset = split_spec(spec)
    with closing(Handles()) as handles:
        return hdf5_positions_beside(path, dataset, handles) if path.is_file() else None


def read_positions(
    specs: str | Sequence[str],
    columns: Sequence[str] | None = None,
    trigger: str | None = None,
    max_memory: int | None = None,
) -> Positions:
    """Read scan positions from one table, file or HDF5 group, or from two motors' arrays.

    `columns` name the two columns that hold them. Rows that have the same value in the column
    `trigger` belong to one frame, and are averaged.
    """
    specs = [specs] if isinstance(specs, str) else specs
    with closing(Handles(max_memory)) as handles:
        if len(specs) == 2:
            return _of_two_motors(specs, handles)
        path, dataset = split_spec(specs[0])
        is_chosen = columns or trigger
        found = None if is_chosen else hdf5_positions(path, dataset, handles)
        if found:
            return replace(found, notes=(f"Took the positions from {found.name}.",))
        arrays = stored_arrays(path, dataset, "positions", handles)
        table = _of_motors(arrays, columns, trigger) if arrays else None
        if table:
            return _of_table(table, [each.name for each in table.columns[:2]], trigger)
        return _of_table(read_table(specs[0], "positions", handles), columns, trigger)


def usable_values(positions: Positions, selected: Sequence[int] | None) -> Array:
    """Return the positions of the selected frames, or of all. Refuse NaN and far outliers."""
    rows = np.arange(len(positions.values)) if selected is None else np.array(selected)
    values = positions.values[rows]
    is_missing = ~np.isfinite(values).all(axis=1)
    is_bad = np.array(is_missing)
    is_bad[~is_missing] = stray_positions(values[~is_missing])
    if not is_bad.any():
        return values
    if is_missing.any():
        bad, what = rows[is_missing], "is missing, NaN or infinite"
        remedy = positions.fault or "Give plain numbers, with any unit in the heading."
    else:
        bad, (row, column) = rows[is_bad], values[is_bad][0]
        what = f"lies far from all the others ({row:g}, {column:g})"
        remedy = "An instrument may write such a number when it has no reading."
    named = ", ".join(map(str, bad[:_MOST_NAMED])) + " and more" * (len(bad) > _MOST_NAMED)
    line = "" if positions.lines is None else f" (see line {positions.lines[bad[0]]})"
    if not is_bad.all():
        remedy += f" To do without such frames, give --frames {_as_ranges(rows[~is_bad])}"
    raise InputError(
        f"{positions.name} has a position that {what} in"
        f" row{'s' * (len(bad) > 1)} {named}, counting from 0{line}.\n{remedy}"
    )


def _as_ranges(rows: Array) -> str:
    """Write ascending frame numbers as ranges for --frames, as in 0:5,6:10."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return ",".join(f"{run[0]}:{run[-1] + 1}" for run in runs)


def _of_two_motors(specs: Sequence[str], handles: Handles) -> Positions:
    """Read scan positions from two files or datasets, each with the values of one motor."""
    motors = []
    for spec in specs:
        table = read_table(spec, "positions", handles, is_one_motor=True)
        columns = table.columns
        if len(columns) == 2 and columns[0].counts_rows:
            columns = columns[1:]
        values = np.column_stack([each.values for each in columns]).ravel()
        lines = columns[0].lines if len(columns) == 1 else None
        motors.append(replace(columns[0], values=values, lines=lines))
    return paired(motors, " and ".join(specs))


def _of_motors(
    arrays: Catalogue, names: Sequence[str] | None, trigger: str | None
) -> Columns | None:
    """Build a table of positions from two datasets of a file, one for each motor.

    They are those in `names`, or else the only pair named like x and y. Return None if the file
    seems to hold the positions as one table instead.
    """
    moving = [name for name, shape in arrays.shapes.items() if np.prod(shape) > 1]
    if names and not all(map(str.isdecimal, names)):
        chosen = [_dataset_named(name, moving, arrays) for name in names]
    elif names or named_for(arrays.shapes, "positions"):
        return None
    elif pairs := _x_and_y([_motor_name(name) for name in moving]):
        chosen = [moving[at] for at in pairs[0][::-1]]
        if len(pairs) > 1:
            raise InputError(
                f"{arrays.path} holds several pairs of motors. Name the two that you mean, as in\n"
                + " ".join(f"--positions {arrays.path}::{name}" for name in chosen)
            )
    elif any(_may_be_table(arrays.shapes[name]) for name in moving) or len(moving) < 2:
        return None
    else:
        raise InputError(
            f"{arrays.path} holds no table of positions. Name its two motors, as in"
            f" --position-columns A,B, or give --positions twice:\n{arrays.listing()}"
        )
    notes = (f"Took the positions from {' and '.join(chosen)} of {arrays.path}.",)
    columns = [
        replace(array_columns(arrays.open(name), is_table=False)[0], name=name) for name in chosen
    ]
    if trigger:
        source = arrays.open(_dataset_named(trigger, moving, arrays))
        columns.append(replace(array_columns(source, is_table=False)[0], name=trigger))
    return Columns(columns, f"{arrays.path}::{' and '.join(chosen)}", notes)


def _may_be_table(shape: Shape) -> bool:
    """Say whether an array is a list or a raster of positions, and not frames or one motor."""
    lengths = [length for length in shape if length > 1]
    return len(lengths) == 2 or (len(lengths) > 2 and min(lengths[0], lengths[-1]) <= 3)


def _motor_name(dataset: str) -> str:
    """Strip /value or /data from a dataset's path, since NeXus names the motor's group."""
    return re.sub("/(value|data)$", "", dataset)


def _dataset_named(name: str, datasets: list[str], arrays: Catalogue) -> str:
    """Return the one dataset whose path ends in a motor's name. Refuse none, or several."""
    ending = "/" + name.strip("/").lower()
    found = [
        each
        for each in datasets
        if any(f"/{path}".lower().endswith(ending) for path in (each, _motor_name(each)))
    ]
    if len(found) != 1:
        shapes = {each: arrays.shapes[each] for each in found}
        raise InputError(
            f"{arrays.path} has {len(found) or 'no'} datasets named {name}. Name one of these, or"
            f" give a table as FILE::dataset:\n{arrays.listing(shapes)}"
        )
    return found[0]


def _x_and_y(names: list[str]) -> list[tuple[int, int]]:
    """Return the indices of each pair of names that differ only in x and y, as samx and samy."""
    lower = [name.strip().lower() for name in names]
    pairs = []
    for at, name in enumerate(lower):
        for letter in re.finditer("x", name):
            other = f"{name[: letter.start()]}y{name[letter.end() :]}"
            pairs += [(at, place) for place, each in enumerate(lower) if each == other]
    return pairs


def _of_table(table: Columns, names: Sequence[str] | None, trigger: str | None) -> Positions:
    """Take scan positions from two columns of a table, averaged over each trigger if given."""
    columns, notes = table.columns, list(table.notes)
    counter = _column_named(trigger, table) if trigger else None
    if names:
        chosen = [_column_named(name, table) for name in names]
    else:
        chosen = _position_columns(table, counter)
        labels = [each.name or str(columns.index(each)) for each in chosen]
        if chosen != columns or _x_and_y(labels):
            notes.append(f"Read the columns {' and '.join(labels)} of {table.name} as row, column.")
    if chosen[0] is chosen[1]:
        raise InputError("--position-columns names one column twice. Name one for each motor.")
    positions = replace(paired(chosen, table.name), column_major=table.column_major)
    if counter:
        positions = _averaged(positions, counter)
        rows = f"{len(counter.values):,} rows of {table.name}"
        notes.append(f"Averaged the {rows} over {len(positions.values):,} triggers.")
    return replace(positions, notes=tuple(notes))


def _column_named(name: str, table: Columns) -> Column:
    """Find a column by its heading, with or without the unit, or else by its number."""
    wanted = name.strip().lower()
    found = [each for each in table.columns if each.name.lower() == wanted]
    found = found or [
        each
        for each in table.columns
        if re.fullmatch(
            rf"{re.escape(each.name)}[\W_]+{re.escape(each.unit)}\W*", wanted, re.IGNORECASE
        )
    ]
    if len(found) == 1:
        return found[0]
    if wanted.isdecimal() and int(wanted) < len(table.columns):
        return table.columns[int(wanted)]
    raise InputError(
        f"{table.name} has {len(found) or 'no'} columns named {name}. Give one of these names, or"
        f" its number: {listed(table.columns)}."
    )


def _position_columns(table: Columns, counter: Column | None) -> list[Column]:
    """Choose the two columns that hold the positions, by their headings or by elimination."""
    columns = [each for each in table.columns if each is not counter and not each.is_index]
    rows, across = ([c for c in columns if words & {*c.words}] for words in (_ROW, _COLUMN))
    if len(rows) == len(across) == 1 and rows != across:
        return rows + across
    pairs = _x_and_y([each.name for each in columns])
    if len(pairs) == 1:
        return [columns[at] for at in sorted(pairs[0])]
    if len(columns) > 2:
        columns = [each for each in columns if each.changes]
    if len(columns) > 2:
        columns = [each for each in columns if not each.counts_rows]
    if len(columns) == 2:
        return columns
    if len(table.columns) == 1:
        raise InputError(
            f"{table.name} has one column, but each frame needs two real numbers: its row and its"
            " column.\nIf it is one motor, give the other with a second --positions."
        )
    raise InputError(
        f"Each frame needs two real numbers, and it is not clear which columns of {table.name} hold"
        f" them.\nGive --position-columns A,B, with two names or numbers of:"
        f" {listed(table.columns)}."
    )


def _averaged(positions: Positions, counter: Column) -> Positions:
    """Average the positions that share a trigger number, giving one position for each frame.

    The frames are in the order of the trigger numbers, lowest first.
    """
    if len(counter.values) != len(positions.values):
        raise InputError(f"--trigger-column needs one value for each row of {positions.name}.")
    if len(missing := np.flatnonzero(~np.isfinite(counter.values))):
        place = f"row {missing[0]}"
        if counter.lines is not None:
            place = f"line {counter.lines[missing[0]]}"
        raise InputError(f"{positions.name} has no number for the trigger in {place}. Correct it.")
    _, firsts, frames = np.unique(counter.values, return_index=True, return_inverse=True)
    sums = np.column_stack([np.bincount(frames, motor) for motor in positions.values.T])
    lines = None if positions.lines is None else positions.lines[firsts]
    return replace(positions, values=sums / np.bincount(frames)[:, None], lines=lines)
