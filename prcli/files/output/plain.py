"""Writes plain files: CSV tables, TIFF pictures, and HDF5 files of one array."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from prcli.arrays import Array
from prcli.files.output.atomic import LateFailingFile


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file from a header and rows. Floats get nine significant digits."""
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    """Write a CSV file with one named column for each array."""
    write_rows(
        path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True)
    )


def _cell(value: object) -> object:
    """Format a float for a CSV cell with nine significant digits. Other values pass unchanged."""
    return f"{value:.9g}" if isinstance(value, float) else value


def write_tiff(path: Path, values: Array) -> None:
    """Write an array as a greyscale TIFF file. A 1-D array becomes one row."""
    import tifffile

    tifffile.imwrite(path, np.atleast_2d(values), photometric="minisblack")


def write_dataset(path: Path, name: str, values: Array, colour: bool = False) -> None:
    """Write an HDF5 file that holds one array, compressed if it has few distinct values.

    `colour` marks a first axis of three channels.
    """
    packed = len(set(values.flat[:256])) <= 16 and values.size < 1 << 20
    with LateFailingFile(path) as stream, h5py.File(stream, "w") as file:
        dataset = file.create_dataset(name, data=values, compression="gzip" if packed else None)
        if colour:
            dataset.attrs["colour"] = True
