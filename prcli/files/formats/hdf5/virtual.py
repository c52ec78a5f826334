"""Assembles HDF5 virtual datasets from their sources.

The HDF5 library is not used for this: it reads zeros for a source that is absent, or that exceeds
the limit on open files.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.errors import InputError
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Region, Source, decoding, region_shape, row_chunks
from prcli.files.views import absent

Grid = list[Array]  # the chosen indices along each axis


@dataclass(frozen=True)
class Piece:
    """One mapping of a virtual dataset: the `origin` indices of `source` appear at `target`."""

    source: Source
    origin: Grid
    target: Grid

    def overlap(self, region: Region) -> Grid:
        """Return, for each axis, which of this piece's `target` indices lie in a region."""
        return [
            np.arange(*np.searchsorted(indices, (part.start, part.stop)))
            for indices, part in zip(self.target, region, strict=True)
        ]

    def locate(self, overlap: Grid) -> tuple[Region, tuple[Array, ...] | None]:
        """Return the box of the source that must be read for an `overlap` with a region.

        Also return the indices of the wanted values in that box, or None if all are wanted.
        """
        lengths = [len(indices) for indices in self.origin]
        targets = [len(indices) for indices in self.target]
        if [n for n in lengths if n > 1] == [n for n in targets if n > 1]:
            axes = (chosen for chosen, n in zip(overlap, targets, strict=True) if n > 1)
            positions = np.ix_(*(next(axes) if n > 1 else np.zeros(1, int) for n in lengths))
        else:
            positions = np.unravel_index(np.ravel_multi_index(np.ix_(*overlap), targets), lengths)
        wanted = [indices[chosen] for indices, chosen in zip(self.origin, positions, strict=True)]
        box = tuple(slice(int(indices.min()), int(indices.max()) + 1) for indices in wanted)
        if math.prod(region_shape(box)) == math.prod(map(len, overlap)):
            return box, None
        return box, tuple(indices - part.start for indices, part in zip(wanted, box, strict=True))


def virtual_source(
    virtual: Source, node: Node, open_source: Callable[[Node], Source], measured: bool
) -> Source:
    """Open the virtual dataset at `node` as a lazy array that reads from its sources.

    `virtual` gives its name, shape and type. If it is `measured`, gaps are marked as unmeasured.
    """
    fill = node.item.fillvalue
    pieces = [_piece(virtual, node, open_source, *mapping) for mapping in _mappings(node.item)]
    pieces = [piece for piece in pieces if all(map(len, piece.target))]
    corners = np.array([[(axis[0], axis[-1]) for axis in piece.target] for piece in pieces])
    corners = corners.reshape(len(pieces), virtual.ndim, 2)
    # Bad pixels are marked in the type that the detector wrote.
    types = {piece.source.dtype for piece in pieces if piece.source.files}
    dtype = types.pop() if len(types) == 1 else virtual.dtype
    if measured and dtype.kind != "b":
        fill = np.iinfo(dtype).max if dtype.kind in "iu" else np.nan

    def touched(region: Region) -> Iterator[tuple[Piece, Grid]]:
        """Yield each piece that overlaps a region, together with the overlap."""
        starts, stops = [part.start for part in region], [part.stop for part in region]
        near = ((corners[..., 1] >= starts) & (corners[..., 0] < stops)).all(axis=1)
        for piece in (pieces[index] for index in np.flatnonzero(near)):
            if all(map(len, overlap := piece.overlap(region))):
                yield piece, overlap

    def read(region: Region) -> Array:
        """Assemble a region from the pieces that overlap it, with the fill value in any gaps."""
        with decoding(virtual.name):
            values = np.full(region_shape(region), np.asarray(fill).astype(dtype))
            for piece, overlap in touched(region):
                box, chosen = piece.locate(overlap)
                part = piece.source.read(box)
                part = part if chosen is None else part[chosen]
                values[_place(piece, overlap, region)] = part.reshape([len(at) for at in overlap])
        return values

    def check(region: Region) -> None:
        """Refuse a region if a piece in it is incomplete, or if a whole frame has no source."""
        covered = []
        for piece, overlap in touched(region):
            ends = [np.unique(chosen[[0, -1]]) for chosen in overlap]
            piece.source.check(piece.locate(ends)[0])
            covered.append(piece.target[0][overlap[0]])
        if virtual.ndim > 2 or not covered:
            _require_frames(virtual.name, region[0], covered)

    files = (*virtual.files, *(file for piece in pieces for file in piece.source.files))
    return replace(
        virtual,
        files=tuple(dict.fromkeys(files)),
        dtype=dtype,
        chunks=(1,) * (virtual.ndim - 2) + virtual.shape[-2:],
        read=read,
        check=check,
        notes=(f"The dataset is virtual, with {len(pieces)} source(s).",),
    )


def _mappings(item: Any) -> Iterator[tuple[str, str, Any, Grid]]:
    """Yield each source of a virtual dataset: its file, dataset, selection and target indices."""
    properties = item.id.get_create_plist()
    shape = item.shape
    found = [
        (
            properties.get_virtual_filename(index),
            properties.get_virtual_dsetname(index),
            properties.get_virtual_srcspace(index),
            properties.get_virtual_vspace(index),
        )
        for index in range(properties.get_virtual_count())
    ]
    for file, path, selection, space in found:
        target = _grid(space, shape)
        if "%b" not in file + path:
            yield file.replace("%%", "%"), path.replace("%%", "%"), selection, target
            continue
        # A numbered series of sources: one for each block along the unlimited axis.
        _, _, counts, blocks = space.get_regular_hyperslab()
        axis = counts.index(h5py.h5s.UNLIMITED)
        for number, block in enumerate(target[axis].reshape(-1, blocks[axis])):
            file_name, dataset = (name.replace("%b", str(number)) for name in (file, path))
            yield file_name, dataset, selection, [*target[:axis], block, *target[axis + 1 :]]


def _piece(
    virtual: Source,
    node: Node,
    open_source: Callable[[Node], Source],
    file: str,
    path: str,
    selection: Any,
    target: Grid,
) -> Piece:
    """Open one source of a virtual dataset. A missing one fails only when it is read."""
    lengths = tuple(map(len, target))
    try:
        source = open_source(node.elsewhere(file, path))
        origin = _grid(selection, source.shape)
        if math.prod(map(len, origin)) != math.prod(lengths):
            raise InputError(
                f"{virtual.name} takes {shape_text(lengths)} values from {source.name}, which has "
                f"{shape_text(source.shape)}.\nCheck that the scan finished."
            )
        return Piece(source, origin, target)
    except InputError as error:
        like = replace(virtual, files=(), shape=lengths, chunks=row_chunks(lengths))
        return Piece(absent(like, lengths[0], str(error)), list(map(np.arange, lengths)), target)


def _grid(space: Any, shape: Shape) -> Grid:
    """Turn an HDF5 hyperslab selection into the indices along each axis, within `shape`."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return list(map(np.arange, shape))
    if space.get_select_type() == h5py.h5s.SEL_NONE:
        return [np.arange(0) for _ in shape]
    grid = []
    for length, start, stride, count, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        starts = np.arange(start, min(length, start + stride * count), stride)
        indices = np.add.outer(starts, np.arange(min(block, length))).ravel()
        grid.append(indices[indices < length])
    return grid


def _place(piece: Piece, overlap: Grid, region: Region) -> tuple[Any, ...]:
    """Return the index at which a piece's values go in the array of a region.

    It is made of slices where possible, which is faster.
    """
    grid = [
        indices[chosen] - part.start
        for indices, chosen, part in zip(piece.target, overlap, region, strict=True)
    ]
    if all(axis[-1] - axis[0] + 1 == len(axis) for axis in grid):
        return tuple(slice(axis[0], axis[-1] + 1) for axis in grid)
    return np.ix_(*grid)


def _require_frames(name: str, frames: slice, covered: list[Array]) -> None:
    """Refuse a virtual dataset in which a whole frame has no source.

    Gaps within a frame, as between a detector's modules, are accepted.
    """
    present = {int(index) for indices in covered for index in indices}
    for frame in range(frames.start, frames.stop):
        if frame not in present:
            raise InputError(
                f"{name} is a virtual dataset with no source for frame {frame}.\n"
                "Check that the scan finished, or choose the other frames with --frames."
            )
