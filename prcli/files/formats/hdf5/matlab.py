"""MATLAB 7.3, which is HDF5 with every axis reversed."""

from dataclasses import replace

import h5py
import numpy as np

from prcli.arrays import Shape
from prcli.errors import InputError
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Source, holds_numbers
from prcli.files.views import joined, rearranged, with_axis


def matlab_shape(node: Node) -> Shape | None:
    """Return a MATLAB 7.3 variable's shape as it will be read, or None if it is not numeric."""
    if not _is_cell(node):
        return tuple(node.item.shape[::-1]) if _is_numeric(node) else None
    cells = _cells(node)
    shapes = {cell.item.shape[::-1] if _is_numeric(cell) else None for cell in cells}
    shape = shapes.pop() if len(shapes) == 1 else None
    return shape and (len(cells), *shape)


def matlab_source(node: Node) -> Source:
    """Open a MATLAB 7.3 variable as a lazy array. The cells of a cell array become its frames."""
    name = f"{node.file}::{node.path}"
    if node.attribute("MATLAB_empty") == "1":
        raise InputError(f"{name} is empty. Name an array that holds values.")
    if matlab_shape(node) is None:
        raise InputError(
            f"{name} is a MATLAB {node.attribute('MATLAB_class')}, and not numbers or like arrays "
            "of them. Name an array of numbers."
        )
    if _is_cell(node):
        source = joined([with_axis(_reversed(cell)) for cell in _cells(node)])
    else:
        source = replace(_reversed(node), frames_last=True)
    return replace(source, format="MATLAB 7.3")


def _reversed(node: Node) -> Source:
    """Open an HDF5 dataset with its axes reversed, which restores MATLAB's order."""
    source = dataset_source(node)
    return rearranged(source, range(source.ndim)[::-1])


def _is_cell(node: Node) -> bool:
    """Say whether a node is a MATLAB cell array, which is stored as HDF5 references."""
    return node.is_dataset and h5py.check_ref_dtype(node.item.dtype) is h5py.Reference


def _is_numeric(node: Node) -> bool:
    """Say whether a node is a MATLAB array of numbers that is not empty.

    Its type alone does not show that: text, strings and dates are stored as integers too.
    """
    is_other = node.attribute("MATLAB_class") == "char" or node.attribute("MATLAB_object_decode")
    is_array = node.is_dataset and node.item.shape is not None and holds_numbers(node.item.dtype)
    return is_array and not is_other and node.attribute("MATLAB_empty") != "1"


def _cells(node: Node) -> list[Node]:
    """Return the node that each cell of a MATLAB cell array refers to."""
    item = node.item
    return [replace(node, path=item.file[reference].name) for reference in np.ravel(item[()])]
