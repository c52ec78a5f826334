"""The groups of a NeXus or CXI file that describe a dataset."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from prcli.files.formats.hdf5.tree import Node, text

_BEAM_CLASSES = ("NXbeam", "NXmonochromator")
_BEAM_NAMES = ("beam", "monochromator", "source_1")


@dataclass(frozen=True)
class Groups:
    """The HDF5 groups in which to look for the metadata of a dataset.

    `own` describe the data and their detector, the nearest first. `beams` describe the
    illumination.
    """

    own: list[Node]
    beams: list[Node]
    is_cxi: bool

    def datasets(self, *names: str) -> Iterator[Node]:
        """Yield the datasets with any of these names in the groups of the data and detector."""
        return datasets(self.own, names)

    def first(self, *names: str) -> Node | None:
        """Return the first dataset with one of these names in the data's groups, or None."""
        return next(self.datasets(*names), None)

    def text(self, name: str) -> str:
        """Return the text of the single-valued dataset with this name, in lower case, or ""."""
        node = self.first(name)
        return text(node.item[()]).lower() if node and node.item.size == 1 else ""


def groups_of(root: Node, path: str) -> Groups:
    """Find the data, detector and beam groups that describe the dataset at an HDF5 path."""
    entry = root.get("/" + path.strip("/").split("/")[0]) or root
    data = root.get(path)
    members = [(name, node) for name, node in entry.children() if not node.is_dataset]
    instruments = _of_kind(members, ("NXinstrument",), ("instrument",))
    parts = [pair for instrument in instruments for pair in instrument.children()]
    detectors = _of_kind(parts + members, ("NXdetector",), ("detector",))
    images = _of_kind(members, (), ("image_",))
    own = [root.get(path.rpartition("/")[0]), data and data.parent]
    if data and not data.is_dataset:
        own[0] = data  # an Eiger master's group of links
    owners = [group for group in images + detectors if data and _holds(group, data)]
    # With several detectors, another one's mask would be worse than none.
    if len(detectors) == 1 and not any(group in detectors for group in owners):
        owners += detectors
    samples = _of_kind(members, ("NXsample",), ("sample",))
    parts += [pair for sample in samples for pair in sample.children()]
    beams = _of_kind(parts + members, _BEAM_CLASSES, _BEAM_NAMES)
    # A source's energy may be the storage ring's, so it counts last.
    beams.sort(key=lambda group: ("/source" in group.path, "monochromator" in group.path))
    found = list(dict.fromkeys(group for group in own + owners if group))
    return Groups(found, beams, _is_cxi(root, entry))


def datasets(groups: Sequence[Node], names: Sequence[str]) -> Iterator[Node]:
    """Yield the datasets with these names in these groups, in the order of the names."""
    nodes = (group.get(name) for name in names for group in groups)
    return (node for node in nodes if node and node.is_dataset)


def number(node: Node | None) -> float | None:
    """Return the one finite number that a dataset holds, perhaps once for each frame."""
    values = numbers(node)
    return values[0] if values and math.isfinite(values[0]) and len(set(values)) == 1 else None


def numbers(node: Node | None) -> list[float]:
    """Return the values of a small dataset of real numbers, or an empty list for any other node."""
    if not node or not node.is_dataset:
        return []
    item = node.item
    if item.dtype.kind not in "biuf" or not 0 < (item.size or 0) <= 2**20:
        return []
    return list(np.ravel(item[()]).astype(float).tolist())


def attribute_numbers(node: Node, name: str) -> list[float]:
    """Return the values of a numeric HDF5 attribute, or an empty list if there is none."""
    values = np.ravel(node.item.attrs.get(name, []))
    return list(values.astype(float).tolist()) if values.dtype.kind in "iuf" else []


def _of_kind(
    members: list[tuple[str, Node]], classes: tuple[str, ...], prefixes: tuple[str, ...]
) -> list[Node]:
    """Select the groups with one of these NeXus classes, or else with one of these name prefixes.

    The name counts only for a group with no specific class, as in CXI files.
    """
    found = {}
    for name, node in members:
        kind = "" if node.is_dataset else node.attribute("NX_class")
        is_loose = kind in ("", "NXcollection", "NXdata", "NXsource") and not node.is_dataset
        if kind in classes or (is_loose and name.startswith(prefixes)):
            found[node.identity()] = node
    return list(found.values())


def _holds(group: Node, data: Node) -> bool:
    """Say whether a group's member "data" is this very dataset, directly or through a link."""
    own = group.get("data")
    return own is not None and own.identity() == data.identity()


def _is_cxi(root: Node, entry: Node) -> bool:
    """Say whether a file follows CXI, judging by its version field, its suffix or its layout.

    Many NeXus and home-made files have an entry_1 too, but other rules for masks and units.
    """
    if root.get("cxi_version") or ".cxi" in map(str.lower, root.file.suffixes):
        return True
    is_laid_out = entry.get("instrument_1/detector_1") or entry.get("image_1/data")
    is_numbered = re.fullmatch(r"/entry_\d+", entry.path)
    return bool(is_numbered and is_laid_out and not entry.attribute("NX_class"))
