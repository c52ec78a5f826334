"""A batch's summary.csv, which several jobs may keep up to date at once."""

import contextlib
import csv
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from prcli.errors import InputError, MachineError
from prcli.files.order import natural_key
from prcli.files.output.atomic import partials_of, staged_files
from prcli.files.output.locks import Taken, locked
from prcli.files.output.plain import write_rows

SUMMARY = "summary.csv"
ERROR = "error"  # the verdict of a scan that gave no field

# A spreadsheet takes these for formulas, at the start of a cell. In some locales ; starts a cell.
_FORMULA = re.compile(r"^(?=\s*[-=+@]|')|(?<=;)(?=[-=+@'])")
_GUARD = re.compile(r"^'|(?<=;)'")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_PATIENCE = 120.0  # seconds to wait for other jobs that are writing the summary


class SummaryRow(NamedTuple):
    """One scan's row in a batch's summary.csv."""

    scan: str
    verdict: str
    residual: float | str | None = None  # the numbers are text in a row that was read back
    estimated_error: float | str | None = None
    iterations: int | str | None = None
    seconds: float | str | None = None
    message: str = ""
    name: str = ""
    path: str = ""
    corrected_residual: float | str | None = None  # which the summaries of 0.1.0 lack


def read_summary_rows(path: Path, overwrite: bool = True) -> list[SummaryRow]:
    """Read the rows of a batch's summary.csv. There are none if the file is absent.

    A file that is no such summary is refused, or taken as empty if it may be overwritten.
    """
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            reader = csv.DictReader(file, restval="")
            if {*(reader.fieldnames or SummaryRow._fields)} >= {*SummaryRow._fields[:-1]}:
                rows = ([row.get(key, "") for key in SummaryRow._fields] for row in reader)
                return [SummaryRow(*(_GUARD.sub("", cell) for cell in cells)) for cells in rows]
    except FileNotFoundError:
        return []
    except csv.Error:
        pass
    if not overwrite:
        raise InputError(f"{path} is not a batch's summary. Move it away, or add --overwrite.")
    return []


def update_summary(
    path: Path, rows: Iterable[SummaryRow], unless_listed: Iterable[SummaryRow] = ()
) -> None:
    """Add rows to a batch's summary.csv under a lock, replacing those of the same name.

    The rows in `unless_listed` are added only where the file has none of their name.
    """
    deadline = time.monotonic() + _PATIENCE
    with contextlib.ExitStack() as stack:
        while (abandoned := _try_lock(path, stack, deadline)) is None:
            time.sleep(0.02)
        for partial in partials_of(path) if abandoned else ():
            partial.unlink(missing_ok=True)
        cells = map(_cells, (*unless_listed, *read_summary_rows(path), *rows))
        by_name = {row.name: row for row in cells}
        with staged_files() as staged:
            ordered = (by_name[name] for name in sorted(by_name, key=natural_key))
            write_rows(staged(path), SummaryRow._fields, ordered)


def _try_lock(path: Path, stack: contextlib.ExitStack, deadline: float) -> bool | None:
    """Try to lock the summary, and return whether its last holder was killed.

    Return None if another job holds it, or raise an error once the deadline has passed.
    """
    try:
        return stack.enter_context(locked(path))
    except Taken as error:
        if time.monotonic() > deadline:
            raise MachineError(str(error)) from None
        return None


def _cells(row: SummaryRow) -> SummaryRow:
    """Return a summary row whose text cells are safe to open in a spreadsheet."""
    return SummaryRow._make(_text(cell) if isinstance(cell, str) else cell for cell in row)


def _text(text: str) -> str:
    """Escape a cell's text: blank out control characters, and put a quote before a formula."""
    return _FORMULA.sub("'", _CONTROL.sub(" ", text).encode(errors="backslashreplace").decode())
