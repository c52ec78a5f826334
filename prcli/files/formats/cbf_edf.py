"""CBF and EDF images, read by fabio."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from fabio.fabioutils import BytesIO

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.formats.pilatus import pilatus_header
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import Header, Source, damaged, number_type, unsupported
from prcli.files.units import pixel_size_of
from prcli.files.views import rescaled

_CBF_DATA_MARK = b"\x0c\x1a\x04\xd5"

# fabio logs these, and carries on with a guess.
_LOST_DATA = re.compile("checksum|incomplete|malformed|smaller|defaulting type|compression", re.I)


@dataclass(frozen=True)
class _Image:
    """A decoded CBF or EDF file, with the scale and offset that its header prescribes."""

    format: str
    values: Array
    header: Header
    scale: float = 1.0
    offset: float = 0.0


class _Stream(BytesIO):  # type: ignore[misc]
    """A stream in memory that raises EOFError after many reads at its end.

    Otherwise fabio would read for ever in a file that lacks a mark that it looks for.
    """

    empty_reads = 0

    def read(self, size: int = -1) -> bytes:
        """Read bytes, and raise EOFError after more than 100 empty reads in a row."""
        content: bytes = super().read(size)
        self.empty_reads = 0 if content else self.empty_reads + 1
        if self.empty_reads > 100:
            raise EOFError("it ends within its header")
        return content


def open_array(path: Path, handles: Handles) -> Source:
    """Open a CBF or EDF file, which is decoded whole, with its header's scale and offset."""
    image = handles.get(_decode, path, handles)
    shape, dtype = image.values.shape, number_type(image.values.dtype, str(path))
    source = handles.whole_source(_values, path, image.format, shape, dtype, handles)
    return rescaled(replace(source, header=image.header), image.scale, image.offset, "the header")


def _values(path: Path, handles: Handles) -> Array:
    """Return the pixel values of a CBF or EDF file, decoding it if it is not cached."""
    return handles.get(_decode, path, handles).values


def _decode(path: Path, handles: Handles) -> _Image:
    """Decode a CBF or EDF file with fabio. Refuse it if fabio logs that data were lost."""
    local = handles.local(path)
    handles.require_whole(str(path), 2 * local.stat().st_size)
    content = local.read_bytes()
    with library_log("fabio") as messages:
        image = (_cbf if content.startswith(b"###CBF") else _edf)(path, content, handles)
    for message in filter(_LOST_DATA.search, messages):
        raise damaged(path, message)
    return image


def _cbf(path: Path, content: bytes, handles: Handles) -> _Image:
    """Decode the bytes of a CBF file, after checking the sizes and compression in its header."""
    text, _, data = content.partition(_CBF_DATA_MARK)

    def declared(key: bytes) -> int:
        """Return the integer in the header's X-Binary-`key`. Refuse a file that lacks it."""
        found = re.search(rb"X-Binary-" + key + rb": *(\d+)", text)
        if not found:
            raise damaged(path, f"its header has no X-Binary-{key.decode()}")
        return int(found[1])

    packing = re.search(rb'conversions *= *"?(x-CBF_(?:PACKED|CANONICAL|NIBBLE)\w*)', text, re.I)
    if packing:
        raise unsupported(path, f"the compression {packing[1].decode()}")
    size = declared(b"Size-Fastest-Dimension") * declared(b"Size-Second-Dimension")
    if not size <= declared(b"Size") <= len(data):  # each pixel takes at least a byte
        raise damaged(path, "it holds fewer pixels than its header says")
    if size != declared(b"Number-of-Elements"):
        raise damaged(path, "the sizes in its header disagree")
    handles.require_whole(str(path), 12 * size)
    image = CbfImage().read(_Stream(content, str(path)))
    return _with_intensity_items(path, image, pilatus_header(text.decode("latin-1")))


def _with_intensity_items(path: Path, image: Any, header: Header) -> _Image:
    """Add a CBF file's overload, undefined value, scale and offset to its decoded image.

    They are imgCIF's _array_intensities items, which may stand alone or in a loop.
    """
    rows = [row for _, loop in image.cif.get("loop_", []) for row in loop]
    pairs = (pair for items in (*rows, image.cif) for pair in items.items())
    items = {
        _text(key).lower().removeprefix("_array_intensities."): _text(value)
        for key, value in pairs
        if _text(key).lower().startswith("_array_intensities.")
    }
    linearity = items.get("linearity", "linear").lower()
    if linearity in ("sqrt_scaled", "logarithmic_scaled"):
        raise unsupported(path, f"{linearity} values")
    overload, undefined = _value(items, "overload"), _value(items, "undefined_value")
    header = replace(
        header,
        highest_valid=header.highest_valid or (overload and overload - 1),
        dummies=(undefined,) if undefined else (),
    )
    scale = _value(items, "scaling") if "scaling" in linearity else None
    offset = _value(items, "offset") if "offset" in linearity else None
    return _Image("CBF", image.data, header, scale or 1.0, offset or 0.0)


def _text(value: Any) -> str:
    """Return a key or a value of a CIF header as a string, decoding it if it is bytes."""
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _value(keys: Any, key: str) -> float | None:
    """Return the number under a header's key, or None if it is absent, 0 or not a number."""
    try:
        return float(keys.get(key, "")) or None
    except ValueError:
        return None


def _edf(path: Path, content: bytes, handles: Handles) -> _Image:
    """Decode the bytes of an EDF file into a stack, after checking that its frames are complete."""
    image = EdfImage().read(_Stream(content, str(path)))
    frames = [image.get_frame(index) for index in range(image.nframes)]
    if image.incomplete_file or not frames:
        raise damaged(path, "its last frame is incomplete")
    if len({(frame.shape, frame.dtype) for frame in frames}) > 1:
        raise InputError(
            f"{path} holds frames of different shapes or types.\n"
            "Save the frames of one measurement in a file of their own."
        )
    frame_bytes = math.prod(frames[0].shape) * frames[0].dtype.itemsize
    if "EDF_BinaryFileName" in image.header:
        raise InputError(f"{path} keeps its pixels in another file. Save them in one EDF file.")
    if "Compression" not in image.header and len(frames) * frame_bytes > len(content):
        raise damaged(path, "it holds fewer pixels than its header says")
    handles.require_whole(str(path), 2 * len(frames) * frame_bytes)
    values, offset = (
        np.stack([frame.data for frame in frames]),
        _value(image.header, "DataValueOffset"),
    )
    return _Image("EDF", values, _edf_header(image.header), offset=offset or 0.0)


def _edf_header(keys: Any) -> Header:
    """Read the geometry, beam centre and bad-pixel value from an EDF header's ESRF keywords.

    Lengths are in metres. A `Dummy` of 0 means that no value marks bad pixels.
    """
    height, width = _value(keys, "PSize_2"), _value(keys, "PSize_1")
    dummy = _value(keys, "Dummy")
    row, column = _value(keys, "Offset_2") or 0, _value(keys, "Offset_1") or 0
    beam = _value(keys, "Center_2"), _value(keys, "Center_1")
    return Header(
        wavelength=_value(keys, "WaveLength"),
        distance=_value(keys, "SampleDistance"),
        pixel_size=pixel_size_of(height, width),
        dummies=(dummy,) if dummy else (),
        dummy_tolerance=abs(_value(keys, "DDummy") or 0.0),
        # These keywords put the middle of the first pixel at 0.5.
        centre=(beam[0] - row - 0.5, beam[1] - column - 0.5) if beam[0] and beam[1] else None,
        region_start=(round(row), round(column)) if row or column else None,
    )
