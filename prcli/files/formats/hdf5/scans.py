"""The positions that an HDF5 file holds: CXI's and NeXus's translations, or another layout's."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.columns import Column, Positions, array_columns, paired
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.geometry import basis_vectors
from prcli.files.formats.hdf5.groups import attribute_numbers
from prcli.files.formats.hdf5.layouts import (
    ScanLayout,
    layout_header,
    layout_of_frames,
    layout_of_positions,
    members,
)
from prcli.files.formats.hdf5.reader import RESULT_PATHS, main_entry
from prcli.files.formats.hdf5.tree import Node
from prcli.files.handles import Handles
from prcli.files.source import Header, Source
from prcli.files.views import joined, squeezed

_TABLES = (
    "sample_1/geometry_1/translation",
    "data_1/translation",
    "instrument_1/detector_1/translation",
)
_MOTORS = ("sample_1/transformations", "sample/transformations")
_BASES = ("instrument_1/detector_1/basis_vectors", "data_1/basis_vectors")
# Seen along the beam, x points left and y up. So by default both fall as a pixel's indices rise.
_USUAL_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])


def stored_positions(path: Path, dataset: str | None, handles: Handles) -> Positions | None:
    """Read the scan positions of an HDF5 file, of one entry, or of a dataset `translation`.

    Return None for any other name, and for a file whose layout has no place for positions.
    """
    root, parts = Node(handles, path), (dataset or "").strip("/").split("/")
    if not parts[0]:
        return _of_file(root)
    entry, node = root.get(parts[0]), root.find("/".join(parts))
    if entry is None or node is None:
        return None
    if node.is_dataset:
        return _table(node, entry) if parts[-1] == "translation" else None
    return _of_entry(entry) if len(parts) == 1 else None


def positions_beside(path: Path, dataset: str | None, handles: Handles) -> str | None:
    """Name the file or entry that holds the scan positions of these frames.

    Return None if there is none, or if the positions are the same for all frames.
    """
    root, first = Node(handles, path), (dataset or "").strip("/").partition("/")[0]
    if root.get(RESULT_PATHS["positions"]):
        return None
    if layout := layout_of_frames(root):
        if layout_of_positions(root):
            return str(path)
        ends = layout.pair or ("", "")
        other = path.with_stem(path.stem.removesuffix(ends[0]) + ends[1])
        return str(other) if other != path and other.is_file() else None
    entry = root.get(first) if first else main_entry(root)
    found = _of_entry(entry) if entry and entry.path != "/" else _of_file(root)
    if found is None or not found.change or (first and entry and entry.is_dataset):
        return None
    return f"{path}::/{first}" if first else str(path)


def _of_file(root: Node) -> Positions | None:
    """Read a file's scan positions, from a known layout or from its one entry that has any."""
    if root.get(RESULT_PATHS["positions"]):
        return None  # a result's are a plain table, in its field's pixels
    if layout := layout_of_positions(root):
        return _of_layout(root, layout)
    if (entry := main_entry(root)) and (own := _of_entry(entry)):
        return own
    found = {name: each for name, entry in root.children() if (each := _of_entry(entry))}
    if len(found) > 1:
        raise InputError(
            f"{root.file} holds the translations of several entries: {', '.join(found)}.\n"
            f"Name the one that you mean, as in {root.file}::/{next(iter(found))}"
        )
    return next(iter(found.values()), None)


def _of_layout(root: Node, layout: ScanLayout) -> Positions:
    """Read the scan positions and the geometry of a PtyPy, PtyLab or fold_slice file."""
    columns: list[Column] = []
    for pattern in layout.positions:
        source = joined([_source(node) for node in members(root, pattern)])
        columns += array_columns(squeezed(source), is_table=len(layout.positions) == 1)
    name = f"{root.file}::/" + " and /".join(layout.positions)
    if len(columns) != 2:
        raise InputError(f"{name} has {len(columns)} columns, but a position has two numbers.")
    found = paired(columns, name, usual_unit="m")
    return replace(found, header=layout_header(root, layout))


def _of_entry(entry: Node) -> Positions | None:
    """Read the scan positions of a CXI or NeXus entry, from a translation table or two motors."""
    samples = sorted(name for name in entry.names() if re.fullmatch(r"sample_\d+", name))
    for name in (*_TABLES, *(f"{sample}/geometry_1/translation" for sample in samples)):
        has_group = entry.get(name.rpartition("/")[0])
        node = entry.find(name) if has_group else None
        if node and node.is_dataset and (found := _table(node, entry)):
            return found
    return _motors(entry)


def _table(node: Node, entry: Node) -> Positions | None:
    """Read scan positions from CXI's table of the sample's (x, y, z), in metres by default."""
    source = squeezed(_source(node))
    if source.ndim < 2 or not source.size:
        return None  # one place for the whole measurement
    columns = array_columns(source, is_table=True)
    if len(columns) > 3:
        raise InputError(
            f"{source.name} is {shape_text(source.shape)}, but a translation has x, y and z."
            " Give --positions and --position-columns."
        )
    if not np.isfinite(columns[-1].values).any():  # a virtual dataset may have no source for z
        columns = columns[:2]
    return _seen_by_camera(paired(columns, source.name, "m"), np.eye(3)[: len(columns)], entry)


def _motors(entry: Node) -> Positions | None:
    """Read scan positions from NXcxi_ptycho's x and y motors, each with its own direction."""
    definition = entry.get("definition")
    if not definition or not definition.is_dataset or "ptycho" not in str(definition.item[()]):
        return None
    for group in filter(None, map(entry.get, _MOTORS)):
        motors = [motor for name in "xy" if (motor := group.find(name)) and motor.is_dataset]
        if len(motors) == 2 and min(motor.item.size for motor in motors) > 1:
            columns = [array_columns(_source(motor), is_table=False)[0] for motor in motors]
            vectors = np.eye(3)[:2]
            for axis, motor in enumerate(motors):
                if len(vector := attribute_numbers(motor, "vector")) == 3:
                    vectors[axis] = vector
            found = replace(paired(columns, f"{group.file}::{group.path}"), lengths=True)
            return _seen_by_camera(found, vectors, entry)
    return None


def _seen_by_camera(motors: Positions, vectors: Array, entry: Node) -> Positions:
    """Convert the sample's translations along `vectors` to the probe's (row, column) on it.

    The probe moves the opposite way, and the axes are those of the detector.
    """
    steps = -vectors @ _basis(entry).T
    across_beam = steps.any(axis=1)
    return replace(motors, values=motors.values[:, across_beam] @ steps[across_beam])


def _basis(entry: Node) -> Array:
    """Return the unit vectors in (x, y, z) along which a frame's row and column indices rise."""
    for node in filter(None, map(entry.get, _BASES)):
        if (vectors := basis_vectors(node)) is not None:
            basis = np.median(vectors, axis=0)
            if (lengths := np.linalg.norm(basis, axis=1, keepdims=True)).all():
                return np.asarray(basis / lengths)
    return _USUAL_BASIS


def _source(node: Node) -> Source:
    """Open a dataset of positions, with its `units` attribute in the header."""
    source = dataset_source(node, measured=True)
    return replace(source, header=Header(unit=node.attribute("units")))
