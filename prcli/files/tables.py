"""CSV files."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from prcli.arrays import Array


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([_cell(value) for value in row] for row in rows)


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    write_rows(
        path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True)
    )


def _cell(value: object) -> object:
    return f"{value:.9g}" if isinstance(value, float) else value
