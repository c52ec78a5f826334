"""SPE files of Princeton Instruments' cameras, versions 2 and 3. imageio reads the header."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imageio.v3 as imageio
import numpy as np
from imageio.plugins.spe import Spec

from prcli.files.formats.raw import raw_reader
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import Header, Source, damaged, row_chunks, unsupported

# Version 2 also has doubles and bytes, which imageio's table of types lacks.
Spec.dtypes.update({5: np.dtype("<f8"), 6: np.dtype("u1")})


def open_array(path: Path, handles: Handles) -> Source:
    """Open an SPE file as a lazy stack of frames. Refuse one with several regions of interest."""
    # imageio's own check would drop the frames that a short file lacks.
    options: dict[str, Any] = {"plugin": "SPE", "check_filesize": False}
    with library_log("imageio"), imageio.imopen(handles.local(path), "r", **options) as file:
        properties, facts = file.properties(), file.metadata(sdt_control=False)
    shape, stored = tuple(map(int, properties.shape)), np.dtype(properties.dtype)
    if min(shape) < 0:
        raise damaged(path, "its header gives a negative length")
    regions, stride, start = _footer(facts["__xml"]) if "__xml" in facts else _old_header(facts)
    if regions > 1:
        raise unsupported(path, f"{regions} regions of interest in each frame")
    if stride is not None and stride < math.prod(shape[1:]) * stored.itemsize:
        raise damaged(path, "its header and its footer disagree")
    read = raw_reader(path, handles, Spec.data_start, shape, stored, stride)
    dtype, header = stored.newbyteorder("="), Header(region_start=start)
    return Source(str(path), "SPE", (path,), shape, dtype, row_chunks(shape), read, header=header)


def _footer(xml: bytes) -> tuple[int, int | None, tuple[int, int] | None]:
    """Parse the XML footer of SPE version 3.

    Return the count of regions of interest, the bytes from frame to frame, and the first pixel on
    the sensor. Time stamps may follow each frame, and imageio would take them for pixels.
    """
    root = ElementTree.fromstring(xml)
    frame = root.find("{*}DataFormat/{*}DataBlock")
    if frame is None:
        return 1, None, None
    sensor = root.find("{*}Calibrations/{*}SensorMapping")
    start = None
    if sensor is not None and sensor.get("xBinning", "1") == sensor.get("yBinning", "1") == "1":
        start = int(sensor.get("y", 0)), int(sensor.get("x", 0))
    return len(frame.findall("{*}DataBlock")), int(frame.get("stride", 0)) or None, start


def _old_header(facts: dict[str, Any]) -> tuple[int, None, tuple[int, int] | None]:
    """Return what `_footer` does, from the header of SPE version 2, which counts pixels from 1."""
    regions = facts["ROIs"]
    column, row = regions[0]["top_left"]
    is_plain = max(regions[0]["bin"]) <= 1 <= min(row, column)
    return len(regions), None, (int(row) - 1, int(column) - 1) if is_plain else None
