"""MRC images and stacks, as electron microscopes write them. mrcfile reads the header."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from prcli.files.formats.raw import raw_reader
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import Source, damaged, number_type, row_chunks, unsupported
from prcli.files.views import mapped

_IMOD_STAMP = 1146047817
_OTHER_MODES = {3: "complex integers", 16: "colour", 101: "4-bit pixels"}


def open_array(path: Path, handles: Handles) -> Source:
    """Open an MRC image or stack as a lazy array."""
    # Microscopes' own programs often leave out the signature or the byte order.
    options = {"header_only": True, "permissive": True}
    with library_log("mrcfile"), mrcfile.open(handles.local(path), **options) as file:
        header = file.header
    if int(header.mode) in _OTHER_MODES:
        raise unsupported(path, f"MRC mode {header.mode}, {_OTHER_MODES[int(header.mode)]}")
    stored, shape = data_dtype_from_header(header), tuple(map(int, data_shape_from_header(header)))
    if min(*shape, int(header.nsymbt)) < 0:
        raise damaged(path, "its header gives a negative length")
    axes = int(header.mapc), int(header.mapr), int(header.maps)
    warning = f"{path} says that its axes are in the order {axes}. They are read as stored."
    source = Source(
        name=str(path),
        format="MRC",
        files=(path,),
        shape=shape,
        dtype=number_type(stored, str(path)),
        chunks=row_chunks(shape),
        read=raw_reader(path, handles, header.nbytes + int(header.nsymbt), shape, stored),
        warnings=() if axes in ((1, 2, 3), (0, 0, 0)) else (warning,),
    )
    return _bytes_as_meant(source, header) if stored.itemsize == 1 else source


def _bytes_as_meant(source: Source, header: Any) -> Source:
    """Interpret 8-bit MRC pixels as signed or unsigned, according to who wrote the file.

    They are signed since MRC2014, and were unsigned before it. IMOD's always stand for 0 to 255;
    where its flag says that they are signed, 0 is stored as -128.
    """
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    if stamp == _IMOD_STAMP and flags & 1:
        note = f"Added 128 to the bytes of {source.name}, since IMOD stores 0 as -128."
        source = mapped(source, lambda values: values.view(np.uint8) ^ 128, np.uint8)
        return replace(source, notes=(note,))
    if stamp == _IMOD_STAMP or (not header.nversion and header.dmin >= 0):
        return mapped(source, lambda values: values.view(np.uint8), np.uint8)
    return source
