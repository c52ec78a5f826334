"""MATLAB files up to version 7. Version 7.3 is HDF5, and is read as such."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from prcli.arrays import Array, Shape
from prcli.files.choosing import Catalogue
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import Source, number_type

_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "sparse": "f8"}
_TYPES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_OTHERS = {"char": "text", "cell": "a cell array that is not of like arrays of numbers"}


def catalogue(path: Path, handles: Handles) -> Catalogue:
    """List the numeric arrays of a MATLAB file, including those in structs and cell arrays."""
    variables = _variables(path, handles)
    classes = {name: kind for name, _, kind in variables}
    shapes = {name: shape for name, shape, kind in variables if kind in _TYPES}
    stacks = set()
    for name in (name for name, kind in classes.items() if kind in ("struct", "cell")):
        handles.require_whole(str(path), path.stat().st_size)
        for field, array, is_stack in _arrays(name, handles.get(_load, path, handles, name)):
            shapes[field] = array.shape
            stacks |= {field} if is_stack else set()

    def open_variable(name: str) -> Source:
        """Decode one variable or struct field to learn its type, and return it as a source."""
        label, shape = f"{path}::{name}", shapes[name]
        dtype = np.dtype(_TYPES.get(classes.get(name, ""), "f8"))
        handles.require_whole(label, math.prod(shape) * dtype.itemsize)
        # Only the values show whether they are complex. Whole doubles may be stored as integers.
        stored = number_type(handles.get(_decode, path, handles, name).dtype, label)
        if classes.get(name) not in _TYPES or stored.kind == "c":
            dtype = stored
        source = handles.whole_source(_decode, path, "MATLAB", shape, dtype, handles, name)
        return replace(source, name=label, dataset=name, frames_last=name not in stacks)

    others = {name: _OTHERS.get(kind, f"a MATLAB {kind}") for name, kind in classes.items()}
    return Catalogue(path, shapes, open_variable, others)


def _variables(path: Path, handles: Handles) -> list[tuple[str, Shape, str]]:
    """List the name, shape and class of each variable in a MATLAB file."""
    with library_log("scipy"), handles.local(path).open("rb") as file:
        try:
            return list(scipy.io.whosmat(file))
        except TypeError:  # a string, table or other object has no shape
            parts = scipy.io.matlab.varmats_from_mat(file)
        variables = []
        for name, part in parts:
            if name not in ("", "None"):
                variables += scipy.io.whosmat(part)
        return variables


def _decode(path: Path, handles: Handles, name: str) -> Array:
    """Load one numeric variable or struct field of a MATLAB file, as a dense array."""
    variable = name.partition("/")[0]
    found = _arrays(variable, _load(path, handles, variable))
    array = next(array for field, array, _ in found if field == name)
    values: Array = array.toarray() if hasattr(array, "toarray") else array
    return values


def _load(path: Path, handles: Handles, variable: str) -> Any:
    """Load one variable of a MATLAB file, as SciPy represents it."""
    with library_log("scipy"), handles.local(path).open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[variable])[variable]


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield each numeric array in a MATLAB variable, descending into structs.

    Each item is (name, values, whether the values were stacked from a cell array).
    """
    if not hasattr(value, "dtype") or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            member = value[field].item() if value.size == 1 else value[field]
            yield from _arrays(f"{name}/{field}", member)
    elif value.dtype.kind in "biufc":
        yield name, value, False
    elif value.dtype.kind == "O":
        cells = list(value.ravel(order="F"))
        numeric = all(isinstance(c, np.ndarray) and c.dtype.kind in "biufc" for c in cells)
        if numeric and len({cell.shape for cell in cells}) == 1:
            yield name, np.stack(cells), True
