"""Arrays stored plainly in a file, as in NPY and uncompressed TIFF."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.files.source import Region, as_numbers, damaged, decoding, number_type
from prcli.memory import size_text


def require_length(path: Path, needed: int) -> None:
    missing = needed - path.stat().st_size
    if missing > 0:
        raise damaged(path, f"the last {size_text(missing)} of its data are absent")


def raw_reader(
    path: Path, offset: int, shape: Shape, stored: np.dtype[Any]
) -> Callable[[Region], Array]:
    """Return a reader of the C-ordered array that starts at a byte offset."""
    dtype = number_type(stored, str(path))
    require_length(path, offset + math.prod(shape) * stored.itemsize)
    strides = [math.prod(shape[axis + 1 :]) * stored.itemsize for axis in range(len(shape))]

    def read(region: Region) -> Array:
        first = sum(part.start * stride for part, stride in zip(region, strides, strict=True))
        last = sum((part.stop - 1) * stride for part, stride in zip(region, strides, strict=True))
        lengths = [part.stop - part.start for part in region]
        with decoding(path):
            # Mapping only this span keeps the rest out of the job's memory and address space.
            span = np.memmap(path, np.uint8, "r", offset + first, last - first + stored.itemsize)
            return as_numbers(np.ndarray(lengths, stored, span, strides=strides).copy(), dtype)

    return read
