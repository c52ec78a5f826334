"""Finds the array in an HDF5 file: by its path, by the format's convention, or by elimination."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from prcli.files.choosing import MEASURED, OPERATORS, Catalogue, is_reserved, named_for
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.eiger import data_links, eiger_source
from prcli.files.formats.hdf5.groups import groups_of
from prcli.files.formats.hdf5.layouts import layout_frames, layout_of_frames
from prcli.files.formats.hdf5.masks import with_masks
from prcli.files.formats.hdf5.matlab import matlab_shape, matlab_source
from prcli.files.formats.hdf5.metadata import with_metadata
from prcli.files.formats.hdf5.tree import BrokenLink, Node
from prcli.files.formats.hdf5.values import corrected, keyed_frames, one_channel, unpacked
from prcli.files.handles import Handles
from prcli.files.source import Header, Source, holds_numbers

CXI_PATHS = ("data_1/data", "image_1/data", "instrument_1/detector_1/data")
RESULT_PATHS = {"field": "/entry_1/data_1/data"}
RESULT_PATHS["matrix"] = RESULT_PATHS["field"]  # the rows that a table of shots gave
RESULT_PATHS |= {role: f"/entry_1/image_1/{role}" for role in ("support", "probe", "positions")}

# Where the results of other programs keep the probe.
_PROBE_PATHS = (
    "/entry_last/probe/data",  # PyNX, whose entry_last is the latest of its entries
    "/entry_1/probe/data",
    "/entry_1/instrument_1/source_1/illumination",  # CXI, as ptychodus writes it
)
_PTYPY_PROBES = "/content/probe"  # a group for each probe, with its data

# Roles whose arrays may be written only in part. The rest holds the fill value, and is not missing.
_SPARSE = ("bad_pixels", "good_pixels", "support", "masks")

_OPERATOR = re.compile("/(" + "|".join(OPERATORS) + ")", re.IGNORECASE)
# In NeXus, a sample's matrix is its orientation and an instrument's filters are attenuators.
_APPARATUS = re.compile("/(instrument|sample).*/(matrix|filters)", re.IGNORECASE)


def open_array(path: Path, dataset: str | None, role: str, handles: Handles) -> Source:
    """Open the array of an HDF5 file that is named, or else the one that fits the role."""
    root = Node(handles, path)
    where = "/" + (dataset or "").strip("/")
    layout = layout_of_frames(root) if role in ("intensities", "any") else None
    if layout and where in ("/", f"/{layout.frames}"):
        return layout_frames(root, layout)
    group = root.find(where)
    if group is None:
        return _catalogue(root, root.walk("/", []), role).named(where)
    if group.is_dataset:
        return _open(root, where, role)
    if role in ("intensities", "any") and (source := _conventional(root, where, role)):
        return source
    if where == "/" and role in RESULT_PATHS and _is_result(root, RESULT_PATHS[role]):
        return _open(root, RESULT_PATHS[role], role)
    if where == "/" and role == "probe" and (probes := _stored_probes(root)):
        return _catalogue(root, probes, "any").choose("any")
    broken: list[BrokenLink] = []
    arrays = _catalogue(root, group.walk(where, broken), role)
    if not named_for(arrays.shapes, role):
        if role in (*MEASURED, "field") and (source := _conventional(root, where, role)):
            return source
        if broken:  # what is absent may be the very array that is wanted
            raise broken[0]
    return arrays.choose(role)


def group_catalogue(path: Path, dataset: str | None, role: str, handles: Handles) -> Catalogue:
    """List the numeric arrays below an HDF5 group, or below the root if none is named."""
    root, where = Node(handles, path), "/" + (dataset or "").strip("/")
    group = root.find(where)
    return _catalogue(root, group.walk(where, []) if group else (), role)


def main_entry(root: Node) -> Node | None:
    """Return the NeXus or CXI entry that holds the default frames, if there is exactly one."""
    found = _signals(root, "")
    return root.get(found[0][0].strip("/").partition("/")[0]) if len(found) == 1 else None


def operator_catalogue(path: Path, handles: Handles) -> Catalogue:
    """List the arrays named as masks, a matrix or filters, without opening all the others."""
    root = Node(handles, path)
    names: list[str] = []
    root.item.visit_links(lambda name: names.append(f"/{name}"))
    likely = (name for name in names if _OPERATOR.search(name) and not _APPARATUS.search(name))
    nodes = ((name, root.get(name)) for name in likely)
    return _catalogue(
        root, ((name, node) for name, node in nodes if node and node.is_dataset), "any"
    )


def _catalogue(root: Node, datasets: Iterable[tuple[str, Node]], role: str) -> Catalogue:
    """Build the catalogue of those of the named HDF5 datasets that hold numbers."""
    shapes = {}
    for name, node in datasets:
        if node.attribute("MATLAB_class"):
            shape = matlab_shape(node)
        else:
            shape = node.item.shape if holds_numbers(node.item.dtype) else None
        if shape is not None:
            shapes[name] = shape
    return Catalogue(root.file, shapes, lambda name: _open(root, name, role))


def _is_result(root: Node, path: str) -> bool:
    """Say whether a file is laid out like a result of prcli, and has a dataset at `path`."""
    return bool(root.get("entry_1/image_1") and root.get(path))


def _stored_probes(root: Node) -> list[tuple[str, Node]]:
    """List the probe datasets in a result file of PtyPy, PyNX or ptychodus."""
    group = root.get(_PTYPY_PROBES)
    paths = [f"{_PTYPY_PROBES}/{name}/data" for name in (group.names() if group else ())]
    paths += [path for path in _PROBE_PATHS if root.get(path)][:1]
    return [(path, node) for path in paths if (node := root.get(path)) and node.is_dataset]


def _open(root: Node, path: str, role: str) -> Source:
    """Open the dataset or Eiger group at an HDF5 path, with the metadata that its role needs.

    Measured frames get the file's scaling, default channel, geometry and pixel masks.
    """
    node = root.find(path) or root
    measured = role in ("intensities", "any") and not is_reserved(path)
    name = f"{root.file}::{path}"
    if node.attribute("MATLAB_class"):
        return replace(matlab_source(node), name=name, dataset=path)
    if node.is_dataset:
        marks_gaps = measured or role == "positions"
        source = unpacked(dataset_source(node, marks_gaps, sparse=role in _SPARSE), node)
        source = replace(source, header=Header(unit=node.attribute("units")))
    else:
        source = eiger_source(node)
    source = replace(source, name=name, dataset=path)
    if node.attribute("colour").lower() in ("true", "1") and source.shape[:1] == (3,):
        source = replace(source, colour=True)
    if not (measured or role in ("dark", "flat")):
        return source
    groups = groups_of(root, path)
    source, groups = one_channel(corrected(source, groups, path.rpartition("/")[2]), groups)
    if measured:
        source = with_masks(with_metadata(source, node, groups), groups)
    return source if is_reserved(path) else keyed_frames(source, groups, role)


def _conventional(root: Node, where: str, role: str) -> Source | None:
    """Open the main array by the NeXus, Eiger or CXI convention.

    Return None unless it is unique.
    """
    found = _signals(root.find(where) or root, where.rstrip("/"))
    if len(found) != 1:
        return None
    path, reason = found[0]
    source = _open(root, path, role)
    return replace(source, notes=(f"Read {source.name}: {reason}.", *source.notes))


def _signals(group: Node, path: str, depth: int = 0) -> list[tuple[str, str]]:
    """List the arrays below a group that NeXus, Eiger or CXI marks as the main data.

    Each item is the array's path, and the reason for a note to the user.
    """
    signal = group.attribute("signal")
    if signal and signal in group.names() and _is_image(group.get(signal), depth):
        return [(f"{path}/{signal}", "the NeXus signal")]
    if data_links(group):
        return [(path or "/", "the frames of an Eiger master")]
    for name in CXI_PATHS:
        if path.startswith("/entry_") and group.find(name):
            return [(f"{path}/{name}", "the CXI data")]
    default = group.attribute("default")
    if default and depth < 3 and (child := group.find(default)):
        below = default if default.startswith("/") else f"{path}/{default}"
        if found := _signals(child, below, depth + 1):
            return found
    found = []
    for name, child in group.children():
        if not child.is_dataset:
            found += _signals(child, f"{path}/{name}", depth + 1) if depth < 2 else []
        elif child.attribute("signal") == "1" and _is_image(child, depth):
            found.append((f"{path}/{name}", "marked as the NeXus signal"))
    return found


def _is_image(node: Node | None, depth: int) -> bool:
    """Say whether a NeXus signal can be the frames, which in a nested group needs two axes.

    A scan's default plot is often a counter against a motor, which is not the data.
    """
    if node is None or depth == 0:  # a broken link is reported when it is opened
        return True
    return node.is_dataset and len(node.item.shape or ()) > 1
