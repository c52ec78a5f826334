"""The HDF5 files of other ptychography programs, which hold a whole scan under fixed names."""

from dataclasses import dataclass, replace

import numpy as np

from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.geometry import first_possible, lengths, photon_wavelengths
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Advice, Header, Source
from prcli.files.units import PixelSize, pixel_size_of
from prcli.files.views import joined, mapped, spread, squeezed


@dataclass(frozen=True)
class ScanLayout:
    """The dataset names under which a ptychography program stores each part of a scan.

    Lengths are in metres, and a * stands for a chunk's number.
    """

    program: str
    frames: str
    positions: tuple[str, ...]  # one table of (row, column), or those two apart
    wavelength: str | None = None
    energy: str | None = None  # in keV
    distance: str | None = None
    pixel_size: str | None = None
    field_pixel_size: str | None = None
    weights: tuple[str, ...] = ()  # 0 marks a bad pixel
    pair: tuple[str, str] | None = None  # name endings of the frames' file and the parameters'


LAYOUTS = (
    ScanLayout(
        "PtyPy",
        "chunks/*/data",
        ("chunks/*/positions",),
        energy="meta/energy",
        distance="meta/distance",
        pixel_size="meta/psize",
        weights=("chunks/*/weights", "meta/weight2d"),
    ),
    ScanLayout("PtyLab", "ptychogram", ("encoder",), "wavelength", distance="zo", pixel_size="dxd"),
    ScanLayout(
        "fold_slice", "dp", ("ppY", "ppX"), "lambda", field_pixel_size="dx", pair=("_dp", "_para")
    ),
)


def layout_of_frames(root: Node) -> ScanLayout | None:
    """Recognise a PtyPy, PtyLab or fold_slice file by its frames, and return its layout."""
    return next((each for each in LAYOUTS if members(root, each.frames)), None)


def layout_of_positions(root: Node) -> ScanLayout | None:
    """Recognise a PtyPy, PtyLab or fold_slice file by its positions, and return its layout.

    The file must also have that layout's frames, wavelength or field pixel size.
    """
    for layout in LAYOUTS:
        others = filter(None, (layout.frames, layout.wavelength, layout.field_pixel_size))
        has_positions = all(members(root, name) for name in layout.positions)
        if has_positions and any(members(root, name) for name in others):
            return layout
    return None


def members(root: Node, pattern: str) -> list[Node]:
    """Return the datasets that match a path, where * is each chunk's number in order."""
    nodes = (root.find(path) for path in _paths(root, pattern))
    return [node for node in nodes if node and node.is_dataset]


def layout_frames(root: Node, layout: ScanLayout) -> Source:
    """Open the frames of all chunks, with their weights as a mask and with the geometry."""
    paths = _paths(root, layout.frames)
    parts = [
        _with_weights(dataset_source(root.find(path) or root, measured=True), root, layout, chunk)
        for chunk, path in enumerate(paths)
    ]
    advice = tuple(each for part in parts for each in part.header.advice)[:1]
    source = joined(parts)
    if source.mask:
        name = next(part.mask.name for part in parts if part.mask)
        source = replace(source, mask=replace(source.mask, name=name))
    dataset = "/" + (paths[0] if len(paths) == 1 else layout.frames)
    name = f"{root.file}::{dataset}"
    return replace(
        source,
        name=name,
        dataset=dataset,
        header=replace(layout_header(root, layout), advice=advice),
        notes=(f"Read {name}: the frames of a {layout.program} file.",),
    )


def layout_header(root: Node, layout: ScanLayout) -> Header:
    """Read the wavelength, distance and pixel sizes from where a program's layout keeps them."""
    doubts: list[str] = []

    def found(name: str | None) -> list[Node]:
        """Return the datasets at a layout's path, or none if the layout has no such path."""
        return members(root, name) if name else []

    def pixel_size(name: str | None) -> PixelSize | None:
        """Read a pixel size in metres, stored as one side or as the height and the width."""
        sides = []
        for at in (slice(1), slice(-1, None)):  # one value, or the height and the width
            readings = lengths(found(name), "m")
            side = (r._replace(stored=r.stored[at], metres=r.metres[at]) for r in readings)
            sides.append(first_possible("pixel size", side, doubts))
        return pixel_size_of(*sides)

    wavelengths = [
        *lengths(found(layout.wavelength), "m"),
        *photon_wavelengths(found(layout.energy), "keV"),
    ]
    return Header(
        wavelength=first_possible("wavelength", wavelengths, doubts),
        distance=first_possible("distance", lengths(found(layout.distance), "m"), doubts),
        pixel_size=pixel_size(layout.pixel_size),
        field_pixel_size=pixel_size(layout.field_pixel_size),
        doubts=tuple(dict.fromkeys(doubts)),
    )


def _paths(root: Node, pattern: str) -> list[str]:
    """Expand the * in a dataset path to the number of each chunk in the file, in order."""
    if "*" not in pattern:
        return [pattern]
    group = root.get(pattern.partition("/*")[0])
    chunks = sorted(filter(str.isdecimal, group.names() if group else ()), key=int)
    return [pattern.replace("*", chunk) for chunk in chunks]


def _with_weights(frames: Source, root: Node, layout: ScanLayout, chunk: int) -> Source:
    """Attach a mask to a chunk of frames, marking the pixels whose stored weight is 0.

    The chunk's own weights are preferred to those that all chunks share.
    """
    for pattern in layout.weights:
        node = root.find(_paths(root, pattern)[chunk if "*" in pattern else 0])
        if not node or not node.is_dataset or not node.item.shape or not node.item.size:
            continue
        weights = squeezed(dataset_source(node, sparse=True))
        if mask := spread(mapped(weights, np.logical_not, bool), frames):
            return replace(frames, mask=mask)
        warning = f"{weights.name} is not used: it does not fit the frames. Give --good-pixels."
        advice = Advice(("bad_pixels", "good_pixels"), warning)
        return replace(frames, header=Header(advice=(advice,)))
    return frames
