"""A table of text as an array."""

from dataclasses import replace
from pathlib import Path

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.columns import Column
from prcli.files.formats.text.headings import parse_columns
from prcli.files.formats.text.lines import text_lines
from prcli.files.formats.text.table import TextArray, parse_array
from prcli.files.handles import Handles
from prcli.files.packed import open_plain, packer
from prcli.files.source import Source
from prcli.memory import size_text

MOST_BYTES = 10**9  # a frame of 4096 x 4096 takes 0.42 GB as NumPy writes it

_COPIES = 6  # bytes of memory for each byte of text: "0," becomes a double


def open_array(path: Path, handles: Handles, is_image: bool) -> Source:
    table = handles.get(_decode, path, handles, is_image)
    shape, dtype = table.values.shape, table.values.dtype
    source = handles.whole_source(_values, path, "text", shape, dtype, handles, is_image)
    return replace(source, notes=table.notes, warnings=table.warnings)


def read_columns(
    path: Path, handles: Handles, has_pairs: bool
) -> tuple[list[Column], tuple[str, ...]]:
    """Return a table's columns, and notes on how it was read."""
    columns, notes = parse_columns(_lines(path, handles), str(path), has_pairs)
    return [replace(column, files=(path,)) for column in columns], notes


def _values(path: Path, handles: Handles, is_image: bool) -> Array:
    return handles.get(_decode, path, handles, is_image).values


def _decode(path: Path, handles: Handles, is_image: bool) -> TextArray:
    return parse_array(_lines(path, handles), str(path), is_image)


def _lines(path: Path, handles: Handles) -> list[str]:
    with open_plain(path) as file:
        size = file.seek(MOST_BYTES + 1) if packer(path) else path.stat().st_size
        if size > MOST_BYTES:
            raise InputError(
                f"{path} holds more than {size_text(MOST_BYTES)} of text, which is the limit.\n"
                "Save the array as HDF5 or NPY."
            )
        handles.require_whole(str(path), _COPIES * size)
        file.seek(0)
        return text_lines(file.read())
