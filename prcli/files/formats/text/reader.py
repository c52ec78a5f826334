"""A table of text as an array."""

import math
from dataclasses import replace
from pathlib import Path

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.columns import Column
from prcli.files.formats.text.headings import parse_columns
from prcli.files.formats.text.lines import text_lines
from prcli.files.formats.text.table import TextArray, parse_array
from prcli.files.handles import Handles
from prcli.files.packed import open_plain
from prcli.files.source import Source
from prcli.memory import size_text

MOST_BYTES = 10**9  # a frame of 4096 x 4096 takes 0.42 GB as NumPy writes it
MOST_ROWS = 5_000_000  # of positions or distances: 30 readings for each of 160,000 frames

_COPIES = 6  # bytes of memory for each byte of text: "0," becomes a double
_LINE = 500  # more bytes for each line, which becomes a string and an array
_CELLS = 30  # bytes for each byte of the one line that is split into cells


def open_array(path: Path, handles: Handles, is_image: bool) -> Source:
    """Open a text table as an array, which is parsed whole."""
    table = handles.get(_decode, path, handles, is_image)
    shape, dtype = table.values.shape, table.values.dtype
    source = handles.whole_source(_values, path, "text", shape, dtype, handles, is_image)
    return replace(source, notes=table.notes, warnings=table.warnings)


def read_columns(
    path: Path, handles: Handles, has_pairs: bool
) -> tuple[list[Column], tuple[str, ...]]:
    """Read a text table of positions or distances as columns, with notes on how it was read."""
    columns, notes = parse_columns(_lines(path, handles, MOST_ROWS), str(path), has_pairs)
    return [replace(column, files=(path,)) for column in columns], notes


def _values(path: Path, handles: Handles, is_image: bool) -> Array:
    """Return the numbers of a text table, parsing the file if it is not cached."""
    return handles.get(_decode, path, handles, is_image).values


def _decode(path: Path, handles: Handles, is_image: bool) -> TextArray:
    """Read a text file, and parse its table into an array with notes and warnings."""
    return parse_array(_lines(path, handles), str(path), is_image)


def _lines(path: Path, handles: Handles, most: float = math.inf) -> list[str]:
    """Read the lines of a text file. Refuse one with over `most` lines, or too large for memory."""
    size, count = _size_and_lines(path)
    if size > MOST_BYTES:
        raise InputError(
            f"{path} holds more than {size_text(MOST_BYTES)} of text, which is the limit.\n"
            "Save the array as HDF5 or NPY."
        )
    if count > most:
        raise InputError(
            f"{path} has {count:,} lines, and the limit for a table of text is {most:,}.\n"
            "Check that it is the right file, or save the table as HDF5 or NPY."
        )
    name, needed = f"{path} ({count:,} lines)", _COPIES * size + _LINE * count
    handles.require_whole(name, needed)
    with open_plain(path) as file:
        lines = text_lines(file.read())
    handles.require_whole(name, _CELLS * max(map(len, lines)))
    return lines


def _size_and_lines(path: Path) -> tuple[int, int]:
    """Count the bytes and the lines of a text file, stopping once it exceeds MOST_BYTES."""
    size = feeds = returns = 0
    with open_plain(path) as file:
        while size <= MOST_BYTES and (piece := file.read(2**22)):
            size += len(piece)
            feeds, returns = feeds + piece.count(b"\n"), returns + piece.count(b"\r")
    return size, max(feeds, returns)
