"""NumPy's NPY files. Pickled objects are never loaded."""

from pathlib import Path
from typing import IO, Any

import numpy as np

from prcli.arrays import Shape
from prcli.files.formats.raw import raw_reader
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.packed import open_plain
from prcli.files.source import Source, number_type, row_chunks
from prcli.files.views import rearranged


def open_array(path: Path, handles: Handles) -> Source:
    """Open an NPY file as a lazy array, which is read through memory maps."""
    with open_plain(path) as file:
        shape, fortran_order, stored = read_header(file)
        offset = file.tell()
    shape = shape[::-1] if fortran_order else shape
    dtype = number_type(stored, str(path))
    read = raw_reader(path, handles, offset, shape, stored)
    source = Source(str(path), "NPY", (path,), shape, dtype, row_chunks(shape), read)
    return rearranged(source, range(len(shape))[::-1]) if fortran_order else source


def read_header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any]]:
    """Read an NPY header: the shape, whether the order is Fortran's, and the type."""
    layout = np.lib.format
    with library_log("numpy"):
        first = layout.read_magic(file) == (1, 0)
        header = (layout.read_array_header_1_0 if first else layout.read_array_header_2_0)(file)
    if min(header[0], default=0) < 0:
        raise ValueError("its header gives a negative length")
    return header
