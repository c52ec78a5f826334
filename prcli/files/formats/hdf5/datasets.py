"""One HDF5 dataset as a source, with a check that its values were really written."""

import importlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import h5py

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.formats.hdf5.tree import Node
from prcli.files.formats.hdf5.virtual import virtual_source
from prcli.files.source import Region, Source, as_numbers, decoding, number_type, row_chunks

MOST_NESTED = 8


def dataset_source(
    node: Node, measured: bool = False, depth: int = 0, sparse: bool = False
) -> Source:
    """Open an HDF5 dataset as a lazy array that refuses to read chunks that were never written.

    If it is `measured`, the gaps of a virtual dataset are marked as unmeasured. If it may be
    `sparse`, unwritten chunks are accepted, and hold the fill value.
    """
    name = f"{node.file}::{node.path}"
    with decoding(name):
        item = node.item
        if not node.is_dataset or item.shape is None or depth > MOST_NESTED:
            raise InputError(f"{name} is not an array. Name an array of numbers.")
        dtype = number_type(item.dtype, name)
        _load_filters(item, name)

        def read(region: Region) -> Array:
            """Read a region of the dataset as numbers, naming the file if that fails."""
            with decoding(name):
                return as_numbers(node.item[region or ...], dtype)

        source = Source(
            name=name,
            format="HDF5",
            files=tuple(dict.fromkeys((*node.via, node.file))),
            shape=item.shape,
            dtype=dtype,
            chunks=item.chunks or row_chunks(item.shape),
            read=read,
        )
        if item.is_virtual:
            return virtual_source(
                source, node, lambda part: dataset_source(part, measured, depth + 1), measured
            )
        if item.external:
            raise InputError(
                f"{name} keeps its values in raw files, where missing data cannot be told from "
                "zeros.\nCopy it into one file with h5repack -l CONTI."
            )
        if sparse and item.chunks:
            return source
        return replace(source, check=_written_check(item, name))


def _load_filters(item: Any, name: str) -> None:
    """Load hdf5plugin if a dataset's compression needs it. Refuse a filter that is still absent."""
    properties = item.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{name} is compressed with HDF5 filter {code} "
                f"({label.decode(errors='replace') or 'unnamed'}), which is not installed.\n"
                "Point HDF5_PLUGIN_PATH at a folder that holds it."
            )


def _written_check(item: Any, name: str) -> Callable[[Region], None]:
    """Return a function that refuses a region of a dataset with chunks that were never written.

    HDF5 itself would silently read them as zeros.
    """
    chunks = item.chunks or item.shape
    written: set[tuple[int, ...]] = set()
    if not item.size or (not item.chunks and item.id.get_storage_size()):
        return lambda region: None
    total = math.prod(-(-length // chunk) for length, chunk in zip(item.shape, chunks, strict=True))
    if item.chunks:
        if item.id.get_num_chunks() == total:
            return lambda region: None
        item.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))

    def check(region: Region) -> None:
        """Refuse a region that touches a chunk which was never written."""
        # One more corner than was written is enough to meet a gap, however large the dataset.
        corners = [
            range(part.start // chunk * chunk, part.stop, chunk)[: len(written) + 1]
            for part, chunk in zip(region, chunks, strict=True)
        ]
        for corner in itertools.product(*corners):
            if corner not in written:
                raise InputError(
                    f"{name} is incomplete: {total - len(written)} of its {total} chunks were "
                    f"never written, the first at index {list(corner)}.\n"
                    "Check that the scan finished, or choose the written frames with --frames."
                )

    return check
