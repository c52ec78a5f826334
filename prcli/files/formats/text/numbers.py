"""The cells of a table as numbers, with either decimal mark."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np

from prcli.arrays import Array

_WORDS = {"true": "1", "false": "0", "∞": "inf"}
_WORDS |= dict.fromkeys(("", "na", "n/a", "null", "none", "-", "--"), "nan")
SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_WORDS |= dict.fromkeys(SHEET_ERRORS, "nan")
_SPACED = re.compile(r"(?<=[0-9])[ '’\xa0\u202f](?=[0-9]{3}(?![0-9]))")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+(\{other}[0-9]*)?")
    for mark, other in (",.", ".,")
}
_SMALL_WHOLE = re.compile("[-+]?[0-9]{1,3}")


class Ambiguous(ValueError):
    """A cell, such as 1,234, that stands for either of two numbers."""


def number(cell: str, point: str) -> complex | None:
    """Parse one cell of a table, with `point` as its decimal mark. Empty is NaN; text is None."""
    text = _SPACED.sub("", cell.strip().lower().replace("−", "-"))
    text, grouping = _WORDS.get(text, text), "." if point == "," else ","
    if _GROUPED[grouping].fullmatch(text):
        text = text.replace(grouping, "")
    if grouping in text or "_" in text:
        return None
    text = re.sub(r"(?<=[0-9.])d(?=[-+]?[0-9])", "e", text.replace(point, "."))  # Fortran's 1d-3
    text = re.sub(r" ?([-+]) ", r"\1", re.sub(r"(?<=[0-9.])i$", "j", text)).replace("+-", "-")
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):  # (5) is no complex number: accountants mean -5 by it
        return complex(text) if re.search("[0-9].*j", text) else None
    return None


def is_number(cell: str) -> bool:
    """Say whether a cell is filled and reads as a number, with either decimal mark."""
    return bool(cell.strip()) and (number(cell, ".") is not None or number(cell, ",") is not None)


def row_values(cells: list[str], point: str) -> Array | None:
    """Parse a row of cells as an array of numbers, or return None if a cell holds text."""
    joined = "\n".join(cells)
    if "_" not in joined and (point == "." or "." not in joined):
        with contextlib.suppress(ValueError):  # nearly every row is plain, and this is much faster
            return np.array(joined.replace(point, ".").split("\n"), float)
    values = [number(cell, point) for cell in cells]
    return None if None in values else np.array(values)


def decimal_mark(rows: Iterable[list[str]], separator: str) -> str:
    """Find a table's decimal mark from the first cell that can be read only one way."""
    doubtful, has_small = None, False
    for cells in rows:
        joined = "".join(cells)
        if doubtful is None and "," not in joined and "." not in joined:
            has_small = has_small or any(map(_SMALL_WHOLE.fullmatch, map(str.strip, cells)))
            continue
        for cell in map(str.strip, cells):
            has_small = has_small or bool(_SMALL_WHOLE.fullmatch(cell))
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                doubtful = doubtful or (cell if marks else None)
    if doubtful is None:
        return "."
    mark = "," if "," in doubtful else "."
    # Thousands would leave small numbers bare. Points group them only where semicolons part cells.
    if has_small and (mark == "," or separator == ";"):
        raise Ambiguous(doubtful)
    return mark
