"""A table of text as named columns: its headings, its units, and any columns of text."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from prcli.errors import InputError
from prcli.files.columns import Column
from prcli.files.formats.text.numbers import is_number
from prcli.files.formats.text.table import (
    Grid,
    Line,
    cells_of,
    content_lines,
    find_grid,
    is_row,
    quoted,
    without_labels,
)
from prcli.files.units import is_unit, spelt

_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]\W*")  # z (mm)
_APPENDED = re.compile(r"(.+?)(?:\s+in\s+|[\s/_,]+)([^\s/_]+?)[.:]?")  # z/mm, z_mm, z in mm
_OF_ALL = re.compile(  # a title such as "Units: mm" or "Positions in microns"
    r"\b(?:units?\W+(?:are\W+)?|(?:positions?|distances?|values|lengths|defocus|z)\W+(?:are\W+)?)"
    r"(?:in\W+)?([^\W\d]{2,}|m)\b",
    re.IGNORECASE,
)
_COMMENT_MARK = re.compile(r"\s*(#L\b|[#%!/]+)")  # #L is SPEC's line of labels
_SUMMARIES = ("total", "sum", "mean", "average")  # a row with such a label is no frame's
_DATE = r"\d+[-./:]\d+[-./:]\d+"
# A number, perhaps with a unit or with signs about it; or any text that ends in a fraction.
_SLIP = re.compile(rf"\W*(?!{_DATE})\d[-+.,\de]*\W*(?P<unit>[^\W\d]*)\W*|\D*\d[.,]\d+\W*")


def parse_columns(
    text: list[str], name: str, has_pairs: bool
) -> tuple[list[Column], tuple[str, ...]]:
    """Parse a text table into columns with names and units, and notes on how it was read.

    A column that holds text is all NaN.
    """
    lines, separator, cell_units = _without_text_columns(content_lines(text), name)
    grid = find_grid(lines, name, has_pairs, separator)
    if grid.values.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers, but positions and distances are real.")
    _refuse_lost_rows(text, grid, name)
    values, numbers = grid.values, np.array([at for at, _ in grid.body])
    headings = _headings(text, grid)
    top = cells_of(grid.body[0][1], grid.separator)
    if not grid.above and "row" in without_labels(values[:, grid.span], [], top)[1]:
        values, numbers = values[1:], numbers[1:]
    columns = [
        Column(values[:, at], heading, cell_units.get(at, unit), lines=numbers)
        for at, (heading, unit) in enumerate(headings)
    ]
    # A spreadsheet's empty margins are no part of the table, unless they have a heading.
    used = [at for at, column in enumerate(columns) if grid.filled[at] or column.name]
    columns = columns[used[0] : used[-1] + 1]
    if not any(column.name for column in columns) and 1 < len(values) <= 3 < len(columns):
        columns = [Column(row[grid.span]) for row in values]  # one line for each motor
    if not any(column.unit for column in columns):
        titles = " ".join(text[: grid.body[0][0] - 1])
        units = [unit for unit in _OF_ALL.findall(titles) if is_unit(unit)]
        columns = [replace(column, unit=units[0]) for column in columns] if units else columns
    return columns, grid.notes


def _without_text_columns(
    lines: list[Line], name: str
) -> tuple[list[Line], str | None, dict[int, str]]:
    """Rewrite a table's lines with NaN in the columns that hold text, such as file names.

    Also return the separator, if there are such columns, and the unit of each numeric column that
    is followed by a column of units.
    """
    with_digits = [line for _, line in lines if re.search("[0-9]", line)]
    latter = with_digits[len(with_digits) // 2 :]  # titles are at the top
    if not latter or any(map(is_row, latter)):
        return lines, None, {}
    separator = next((s for s in "\t;|," if all(s in line for line in latter)), " ")
    rows = [cells_of(line, separator) for line in latter]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    table = [row for row in rows if len(row) == width]
    numeric = [at for at in range(width) if any(is_number(row[at]) for row in table)]
    texts = [at for at in range(width) if at not in numeric and any(r[at].strip() for r in table)]
    if not numeric or not texts:
        return lines, None, {}
    rewritten, units = [], dict[int, set[str]]()
    for number, line in lines:
        cells = cells_of(line, separator)
        is_data = len(cells) == width and any(_has_value(cells[at]) for at in numeric)
        is_data = is_data and cells[texts[0]].strip().lower() not in _SUMMARIES
        for at in texts if is_data else ():
            if at - 1 in numeric:
                units.setdefault(at - 1, set()).add(cells[at].strip())
            cells[at] = "nan"
        if is_data and separator == ",":
            cells = [f'"{cell}"' if "," in cell else cell for cell in cells]
        rewritten.append((number, separator.join(cells) if is_data else line))
    units = {at: found for at, found in units.items() if all(map(is_unit, found))}
    if mixed := [found for found in units.values() if len(found) > 1]:
        raise InputError(f"{name} mixes the units {', '.join(sorted(mixed[0]))}. Use one of them.")
    return rewritten, separator, {at: found.pop() for at, found in units.items()}


def _has_value(cell: str) -> bool:
    """Say whether a cell is a number that is written with digits, unlike "nan" or "true"."""
    return is_number(cell) and bool(re.search("[0-9]", cell))


def _refuse_lost_rows(text: list[str], grid: Grid, name: str) -> None:
    """Refuse a malformed first row, such as (0.002) or 2 mm, that would be skipped as a title."""
    width = grid.values[:, grid.span].shape[1]
    for at, line in grid.above:
        cells = [line] if width == 1 else cells_of(line, grid.separator)
        slips = [_SLIP.fullmatch(cell.strip()) for cell in cells if cell.strip()]
        is_numbers = all(slip and (not slip["unit"] or is_unit(slip["unit"])) for slip in slips)
        is_half_numbers = 2 * sum(map(_has_value, cells)) >= np.isfinite(grid.values[0]).sum() > 0
        if is_numbers or (is_half_numbers and len(cells) == grid.values.shape[1] > 2):
            raise InputError(
                f"Line {at} of {name} holds {quoted(text[at - 1])}, which is not a plain row of"
                " numbers.\nCorrect it, or put # before the line if it is a title."
            )


def _headings(text: list[str], grid: Grid) -> list[tuple[str, str]]:
    """Return each column's name and unit, from the last two lines above the numbers."""
    above = [line for line in text[: grid.body[0][0] - 1] if re.search(r"\w", line)]
    units = [""] * grid.values.shape[1]
    for line in reversed(above[-2:]):
        if (
            cells := _aligned(
                _COMMENT_MARK.sub("", line, 1) if _COMMENT_MARK.match(line) else line, grid
            )
        ) is None:
            break
        bare = [cell.strip("()[] ") for cell in cells]
        if not any(units) and any(is_unit(cell) and spelt(cell) != "a" for cell in bare):
            units = [cell.strip("-") for cell in bare]
            continue
        named = map(_name_and_unit, cells)
        return [(name, unit or own) for (name, own), unit in zip(named, units, strict=True)]
    return [("", unit) for unit in units]


def _aligned(line: str, grid: Grid) -> list[str] | None:
    """Split a heading line into one cell for each column, or return None if it does not fit."""
    width, span = grid.values.shape[1], grid.span
    if width == 1:
        return [line.strip(' \t",;')]
    joined = re.sub(r"\s+(?=[(\[])", "", line)  # so that "x (um)" is one cell
    splits = [cells_of(line, grid.separator), cells_of(joined, " "), cells_of(line, ",")]
    for split in (*splits, re.split(r"\s{2,}|\t", line.strip())):
        cells = [cell.strip() for cell in split]
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if span.stop <= len(cells) <= width:
            return cells + [""] * (width - len(cells))
    if 1 < len(splits[0]) == width - 1:  # R and pandas give no heading to the rows' labels
        return ["", *(cell.strip() for cell in splits[0])]
    return None


def _name_and_unit(heading: str) -> tuple[str, str]:
    """Split a heading such as "z (mm)" or "z_mm" into its name and its unit, which may be ""."""
    if found := _BRACKETED.fullmatch(heading):
        return found[1], found[2]
    found = _APPENDED.fullmatch(heading)
    if found and is_unit(found[2]) and spelt(found[2]) != "a":  # as often a label as angstroms
        return found[1], found[2]
    return heading, ""
