"""Reads arrays that are stored uncompressed in a file, as in NPY and plain TIFF."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.files.handles import Handles
from prcli.files.packed import packer
from prcli.files.source import Region, as_numbers, damaged, decoding, number_type, region_shape
from prcli.memory import size_text

_MOST_MAPPED = 2**24  # bytes; what is mapped counts against the job's memory limits


def require_length(path: Path, handles: Handles, needed: int) -> None:
    """Refuse a file as truncated if it is shorter than `needed` bytes."""
    missing = needed - handles.local(path).stat().st_size
    if missing > 0:
        raise damaged(path, f"the last {size_text(missing)} of its data are absent")


def raw_reader(
    path: Path,
    handles: Handles,
    offset: int,
    shape: Shape,
    stored: np.dtype[Any],
    frame_bytes: int | None = None,
) -> Callable[[Region], Array]:
    """Return a function that reads any region of a C-ordered array at a byte offset of a file.

    `frame_bytes` is the step along the first axis, where other bytes lie between the frames.
    """
    dtype = number_type(stored, str(path))
    strides = [math.prod(shape[axis + 1 :]) * stored.itemsize for axis in range(len(shape))]
    if frame_bytes:
        strides[0] = frame_bytes
    end = offset + (shape[0] * strides[0] if shape else stored.itemsize)
    is_packed = packer(path) is not None  # and not to be unpacked until its shape is accepted
    if not is_packed:
        require_length(path, handles, end)

    def read(region: Region) -> Array:
        """Copy a region out of a memory map, splitting it if it spans too much of the file."""
        if is_packed:
            require_length(path, handles, end)
        first = sum(part.start * stride for part, stride in zip(region, strides, strict=True))
        last = sum((part.stop - 1) * stride for part, stride in zip(region, strides, strict=True))
        lengths = region_shape(region)
        if last - first > _MOST_MAPPED:  # a small crop of many large frames
            axis = next(axis for axis, length in enumerate(lengths) if length > 1)
            start, stop = region[axis].start, region[axis].stop
            halves = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
            parts = [read((*region[:axis], half, *region[axis + 1 :])) for half in halves]
            return np.concatenate(parts, axis)
        with decoding(path):
            size = last - first + stored.itemsize
            span = np.memmap(handles.local(path), np.uint8, "r", offset + first, size)
            return as_numbers(np.ndarray(lengths, stored, span, strides=strides).copy(), dtype)

    return read
