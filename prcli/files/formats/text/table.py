"""Finds the table in lines of text: its separator, its first row, and any labels."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.columns import INDEX_LABELS
from prcli.files.formats.text.numbers import (
    SHEET_ERRORS,
    Ambiguous,
    decimal_mark,
    is_number,
    number,
    row_values,
)

Line = tuple[int, str]  # its number in the file, and its text

_COMMENT = re.compile(rf"(^\s*(%|!|//)|(?!{'|'.join(map(re.escape, SHEET_ERRORS))})#).*", re.I)
_EMPTY = re.compile(r"[\s,;|\"]*")
_PAIR = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")
_SETTING = re.compile(r"\s*[^\W\d][^:=]*[:=](\s|$)")  # as in "Exposure time (s): 0.1"
_FEWEST_LABELS = 8  # fewer numbers may well count upwards by chance


@dataclass(frozen=True)
class TextArray:
    """The array that was parsed from a text table, with notes and warnings on how."""

    values: Array
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Grid:
    """A parsed text table: its numbers, the lines that held them, and the title lines above."""

    values: Array  # NaN where a cell is empty
    filled: Array  # marks the columns that are not empty throughout
    separator: str
    above: list[Line]
    body: list[Line]
    notes: tuple[str, ...]

    @property
    def span(self) -> slice:
        """The slice from the first to the last filled column, which leaves out empty margins."""
        used = np.flatnonzero(self.filled)
        return slice(used[0], used[-1] + 1)


def parse_array(text: list[str], name: str, is_image: bool) -> TextArray:
    """Parse a text table as one array, dropping a first row or column that only holds indices."""
    grid = find_grid(content_lines(text), name, has_pairs=False)
    heading = cells_of(grid.above[-1][1], grid.separator) if grid.above else []
    top = cells_of(grid.body[0][1], grid.separator)
    values, labels = without_labels(grid.values[:, grid.span], heading, top)
    if is_image and "column" not in labels and _numbers_its_rows(values):
        values, labels = values[:, 1:], [*labels, "column"]
    warnings = [f"Took the first {part} of {name} for labels, and left it out." for part in labels]
    return TextArray(values, grid.notes, tuple(warnings))


def content_lines(text: list[str]) -> list[Line]:
    """Return (line number, text) for each line, without comments and empty lines."""
    stripped = (_COMMENT.sub("", line) if re.search("[#%!/]", line) else line for line in text)
    return [(at, line) for at, line in enumerate(stripped, 1) if not _EMPTY.fullmatch(line)]


def find_grid(lines: list[Line], name: str, has_pairs: bool, separator: str | None = None) -> Grid:
    """Find the block of numeric rows among the lines of a file, and parse it.

    With `has_pairs`, a row such as 3,4 is known to hold two numbers and not a decimal comma.
    """
    first = next((k for k, (_, line) in enumerate(lines) if is_row(line)), None)
    if first is None:
        shown = f" Line {lines[-1][0]} is {quoted(lines[-1][1])}." if lines else ""
        raise InputError(
            f"{name} has no row of numbers.{shown}\n"
            "Save only numbers, without units or columns of text."
        )
    last = next(k for k in reversed(range(len(lines))) if is_row(lines[k][1]))
    for k in range(last + 1, len(lines)):  # a last row with a typing error is not a footer
        if _SETTING.match(lines[k][1]):
            break
        if re.search("[0-9]", lines[k][1]):
            last = k
    above, body = lines[:first], lines[first : last + 1]
    separator = separator or _separator(body, above, name, has_pairs)
    values, filled = _values(body, separator, name)
    skipped = len(lines) - len(body)
    notes = (f"Skipped {skipped} line(s) of text in {name}.",) if skipped else ()
    grid = Grid(values, filled, separator, above, body, notes)
    for line in above:
        _require_title(line, separator, values[:, grid.span].shape[1], name)
    return grid


def is_row(line: str) -> bool:
    """Say whether a line holds only numbers, under any separator."""
    start = line if len(line) < 400 else re.sub(r"[^\s,;|]*$", "", line[:400])
    words = [word for word in re.split(r"[\s,;|\"]+", start) if word]
    is_rule = all(not word.strip("-") for word in words)  # or a row of units that has none
    return not is_rule and all(is_number(word) or word == "+" for word in words)


def cells_of(line: str, separator: str) -> list[str]:
    """Split a line into cells at a separator, respecting quotes. A space means any blanks."""
    if separator == " ":
        return line.replace('"', "").split()
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def _separator(body: list[Line], above: list[Line], name: str, has_pairs: bool) -> str:
    """Guess a table's column separator from its first rows. A space means any run of blanks."""
    sample = [re.sub('"[^"]*"', "0", line).strip() for _, line in body[:50]]
    for mark in ";|":
        if any(mark in line for line in sample):
            return mark
    is_quoted = any('",' in line or ',"' in line for _, line in body[:50])
    if is_quoted or any(re.search(r"[0-9],\s|\s,", line) for line in sample):
        return ","
    if any("\t" in line for line in sample):
        aligned = any(re.search(r"[0-9] +[-+0-9](?![0-9]{2}\b)", line) for line in sample)
        widths = {line.count("\t") for _, line in body[:50]}
        return " " if aligned or len(widths) > 1 else "\t"
    words = [word for line in sample for word in line.split()]
    if not any("," in word for word in words):
        return " "
    if not all(_PAIR.fullmatch(word) or ("," not in word and "." not in word) for word in words):
        return ","
    if len(words) > len(sample) or not all("," in word for word in words):
        return " "
    if has_pairs or (above and len(cells_of(above[-1][1], ",")) == 2):
        return ","
    if any(re.search(",0[0-9]|[eE]", word) for word in words):
        return " "
    raise InputError(
        f"In {name}, {words[0]} (line {body[0][0]}) may be one number or two.\n"
        "Write decimal points, or put a space after each comma that parts two numbers."
    )


def _values(body: list[Line], separator: str, name: str) -> tuple[Array, Array]:
    """Parse a table's rows into an array, and mark the columns that have any cell filled."""

    def rows() -> Iterator[list[str]]:
        """Split each line of the table into its cells."""
        return (cells_of(line, separator) for _, line in body)

    try:
        point = decimal_mark(rows(), separator)
    except Ambiguous as doubt:
        at = next(at for at, line in body if str(doubt) in line)
        raise InputError(
            f"In {name}, {doubt} (line {at}) may have a decimal mark or a mark of thousands.\n"
            "Save the numbers without marks of thousands, or all with the same count of decimals."
        ) from None
    found: list[Array] = []
    filled = np.zeros(0, bool)
    for (at, _), cells in zip(body, rows(), strict=True):
        row = row_values(cells, point)
        if row is None:
            cell = next(cell for cell in cells if number(cell, point) is None)
            raise InputError(
                f"Line {at} of {name} holds {quoted(cell)}, which is not a number like the "
                "others.\nCorrect it, or put # before the line."
            )
        if not found:
            filled = np.zeros(len(row), bool)
        if len(row) != len(filled) and not "".join(cells[len(filled) :]).strip():
            row = row[: len(filled)]  # a separator at the end of the line
        if len(row) != len(filled) and (len(row) > len(filled) or filled[len(row) :].any()):
            raise InputError(
                f"Line {at} of {name} has {len(row)} value(s), but line {body[0][0]} has "
                f"{len(filled)}.\nCheck that the file is whole, or put # before any title."
            )
        if not filled.all():
            written = [bool(cell.strip()) for cell in cells[: len(row)]]
            filled[: len(row)] |= written
        found.append(
            np.pad(row, (0, len(filled) - len(row)), constant_values=np.nan)
            if len(row) < len(filled)
            else row
        )
    return np.stack(found), filled


def _require_title(line: Line, separator: str, width: int, name: str) -> None:
    """Refuse a line above the numbers that looks like a mistyped row rather than a title."""
    cells = [cell.strip() for cell in cells_of(line[1], separator) if cell.strip()]
    words = [cell for cell in cells if not is_number(cell)]
    numeric = sum(bool(re.match(r"[-+]?\.?[0-9]", cell)) for cell in cells)
    all_have_digits = len(words) < len(cells) and all(re.search("[0-9]", cell) for cell in cells)
    is_like_a_row = len(cells) == width and (2 * numeric > width or all_have_digits)
    if is_like_a_row and words and not _counts_up(cells[1:]):
        raise InputError(
            f"Line {line[0]} of {name} holds {quoted(words[0])} among numbers.\n"
            "Correct it, or put # before the line if it is a title."
        )


def without_labels(values: Array, heading: list[str], top: list[str]) -> tuple[Array, list[str]]:
    """Drop a first row or column of indices, such as pandas and ImageJ write.

    Return the remaining values, and which of "row" and "column" were dropped.
    """
    labels = []
    if len(values) > 2 and not heading:
        if len(top) > 1 and not top[0].strip() and _counts_up(top[1:]) and _is_count(values[1:, 0]):
            return values[1:, 1:], ["row", "column"]
        is_ramp = len(set(np.diff(np.nan_to_num(values[1], posinf=0, neginf=0)))) == 1
        whole_above_fractions = "." not in "".join(top) and bool(
            (np.nan_to_num(values[1]).real % 1).any()
        )
        is_long = len(top) >= _FEWEST_LABELS
        if _counts_up(top) and (
            not is_ramp if is_long else whole_above_fractions and top[0] == "0"
        ):
            values, labels = values[1:], ["row"]
    names_index = len(heading) == values.shape[1] and heading[0].strip().lower() in (
        "",
        *INDEX_LABELS,
    )
    lacks_name = len(heading) == values.shape[1] - 1 > 1
    if values.shape[1] > 1 and (names_index or lacks_name) and _is_count(values[:, 0]):
        values, labels = values[:, 1:], [*labels, "column"]
    return values, labels


def _numbers_its_rows(image: Array) -> bool:
    """Say whether an image's first column is a row index, as Andor's Solis exports it."""
    if min(image.shape) < _FEWEST_LABELS:
        return False
    return _is_count(image[:, 0]) and len(set(np.diff(image[:, 1]))) > 1


def _counts_up(cells: list[str]) -> bool:
    """Say whether text cells are consecutive whole numbers that start at 0 or 1."""
    texts = [cell.strip() for cell in cells]
    return all(map(str.isdecimal, texts)) and _is_count(np.array(texts, float))


def _is_count(values: Array) -> bool:
    """Say whether values are consecutive whole numbers that start at 0 or 1."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def quoted(text: str) -> str:
    """Return the first 40 characters of a text, in quotes, for a message."""
    return repr(text.strip()[:40])
