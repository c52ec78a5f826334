"""TIFF input: multi-page, appended, ImageJ, OME and BigTIFF, compressed or not."""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.formats.raw import raw_reader, require_length
from prcli.files.formats.tiff_tags import with_tags
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import (
    Region,
    Source,
    damaged,
    decoding,
    number_type,
    region_shape,
    row_chunks,
    unsupported,
)
from prcli.files.views import joined, moved, squeezed, taken, with_axis

# tifffile logs these, and carries on with the frames that it could find.
_LOST_DATA = re.compile(
    r"page offset|first page|corrupt|missing|failed to re|series|circular|next offset|"
    r"incorrect (Strip|Tile)|invalid (offset|shape)",
    re.IGNORECASE,
)


def open_array(path: Path, handles: Handles, alone: bool = True) -> Source:
    """Open a TIFF file as a lazy array, and refuse it if pages are missing.

    Unless the file is opened `alone`, OME metadata that point to other files are ignored.
    """
    with library_log("tifffile") as messages:
        tiff = handles.get(_open, path, handles, alone)
        series = [
            index
            for index, one in enumerate(tiff.series)
            if index == 0 or not one.keyframe.is_reduced  # a thumbnail
        ]
        if not series:
            raise damaged(path, "it holds no image")
        _require_imagej_frames(tiff, path)
        parts = [_series_source(path, handles, alone, index) for index in series]
        if len(parts) > 1 and tiff.series[0].kind == "generic":
            parts = _in_page_order(parts, [tiff.series[index] for index in series])
        for message in filter(_LOST_DATA.search, messages):
            raise damaged(path, re.sub(r"<[^>]*> ?", "", message))
        return with_tags(parts[0] if len(parts) == 1 else _appended(parts), tiff)


def _open(path: Path, handles: Handles, alone: bool) -> Any:
    """Open a file with tifffile. Its OME metadata are used only if it is opened `alone`."""
    return tifffile.TiffFile(handles.local_or_open(path), is_ome=None if alone else False)


def _require_imagej_frames(tiff: Any, path: Path) -> None:
    """Refuse a TIFF file that holds fewer frames than its ImageJ header announces."""
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    found = sum(series.size // series.keyframe.size for series in tiff.series)
    if found < announced:
        raise damaged(path, f"its ImageJ header announces {announced} frames, but some are absent")


def _series_source(path: Path, handles: Handles, alone: bool, index: int) -> Source:
    """Open one image series of a TIFF file: by memory map if contiguous, or else page by page."""
    tiff = handles.get(_open, path, handles, alone)
    series = tiff.series[index]
    shape, page = tuple(series.shape), series.keyframe
    dtype = number_type(series.dtype, str(path))
    files: tuple[Path, ...] = (path,)
    if series.dataoffset is not None and not series.is_multifile:
        chunks = row_chunks(shape)
        stored = dtype.newbyteorder(tiff.byteorder)
        read = raw_reader(path, handles, series.dataoffset, shape, stored)
    else:
        files = tuple(dict.fromkeys((path, *_page_files(series, path, handles))))
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise unsupported(
                path, f"the compression {getattr(page.compression, 'name', page.compression)}"
            )
        handles.require_whole(f"one page of {path}", page.nbytes)
        leading = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) == page.size)
        chunks = (1,) * leading + shape[leading:]
        read = _page_reader(
            path, lambda: handles.get(_open, path, handles, alone).series[index], leading
        )
    kind = {"ome": "OME-TIFF", "imagej": "ImageJ TIFF"}.get(series.kind, "TIFF")
    source = Source(str(path), kind, files, shape, dtype, chunks, read)
    # Separate planes are how tifffile stores any 3 or 4 frames, so they are not taken as colour.
    interleaved = page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.CONTIG
    if interleaved and (shape[-1] == 3 or (shape[-1] == 4 and series.kind != "shaped")):
        return replace(taken(moved(source, source.ndim - 1, 0), 0, range(3)), colour=True)
    return source


def _page_files(series: Any, path: Path, handles: Handles) -> list[Path]:
    """Return the file of each page, after checking that the page's data are all in it."""
    files = []
    for number, page in enumerate(series):
        if page is None or not all(page.databytecounts) or not all(page.dataoffsets):
            raise InputError(
                f"{path} lacks page {number} of {len(series)}.\n"
                "Check that the scan finished, and that all the files of the set were copied."
            )
        files.append(path if page.parent is series.parent else Path(page.parent.filehandle.path))
        extents = zip(page.dataoffsets, page.databytecounts, strict=True)
        require_length(files[-1], handles, max(map(sum, extents)))
    return files


def _page_reader(path: Path, series: Callable[[], Any], leading: int) -> Callable[[Region], Array]:
    """Return a reader that decodes only the pages that a region touches."""

    def read(region: Region) -> Array:
        """Decode each page that the region touches, and copy the wanted part of it."""
        with decoding(path), library_log("tifffile"):
            pages = series()
            values = np.empty(region_shape(region), pages.dtype)
            ranges = [range(part.start, part.stop) for part in region[:leading]]
            for place, index in zip(
                np.ndindex(values.shape[:leading]), itertools.product(*ranges), strict=True
            ):
                number = int(np.ravel_multi_index(index, pages.shape[:leading])) if leading else 0
                page = pages[number].asarray(maxworkers=1)
                values[place] = page.reshape(pages.shape[leading:])[region[leading:]]
        return values

    return read


def _in_page_order(parts: list[Source], series: list[Any]) -> list[Source]:
    """Split TIFF series into single pages, and sort those into their order in the file.

    Without metadata, tifffile groups pages by how they are stored, which shuffles them.
    """
    pages = [
        (page.treeindex, taken(part, int(part.colour), [place]) if len(one) > 1 else part)
        for part, one in zip(parts, series, strict=True)
        for place, page in enumerate(one)
    ]
    return [part for _, part in sorted(pages, key=lambda pair: pair[0])]


def _appended(parts: list[Source]) -> Source:
    """Join the series of a file that was written a frame, or a few frames, at a time."""
    axis = int(parts[0].colour)
    parts = [squeezed(part) for part in parts]
    parts = [with_axis(part, axis) if part.ndim <= axis + 2 else part for part in parts]
    first = parts[0]
    for number, part in enumerate(parts):
        frame = part.shape[axis + 1 :]
        if (frame, part.dtype) != (first.shape[axis + 1 :], first.dtype):
            raise InputError(
                f"{first.name} holds frames of {shape_text(first.shape[axis + 1 :])} "
                f"{first.dtype}, but its image {number} is {shape_text(frame)} {part.dtype}.\n"
                "Save the frames of one measurement in a file of their own."
            )
    return replace(joined(parts, axis), notes=(f"Joined {len(parts)} appended TIFF series.",))
