"""FITS images, read by Astropy. An extension is named as in a.fits::SCI or a.fits::1."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.choosing import MEASURED, Catalogue, named_for
from prcli.files.formats.raw import raw_reader
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import BLOCK_VALUES, Advice, Header, Source, damaged, row_chunks
from prcli.files.units import pixel_size_of
from prcli.files.views import mapped, rescaled, spread, squeezed, union

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MASKS = ("MASK", "DQ", "BPM")  # nonzero is bad in each
_ERRORS = ("ERR", "UNCERT", "VAR")


def open_array(path: Path, dataset: str | None, role: str, handles: Handles) -> Source:
    """Open the image of a FITS file that is named or fits the role, with its mask extension."""
    images = catalogue(path, handles)
    with library_log("astropy"), _open(path, handles) as units:
        labels = {name: (units[at].name, units[at].ver) for name, at in _images(units).items()}
    data = [name for name in images.shapes if labels[name][0] not in _MASKS + _ERRORS]
    if dataset:
        source = images.named(dataset)
    elif len(images.shapes) == 1:
        source = images.open(*images.shapes)
    elif role in MEASURED and len(data) == 1 and not named_for(images.shapes, role):
        source = images.open(data[0])
    else:
        source = images.choose(role)
    if source.dataset in data:
        # EXTVER pairs each of several images with its own mask. A lone mask serves them all.
        masks = [name for name in images.shapes if labels[name][0] in _MASKS]
        own = [name for name in masks if labels[name][1] == labels[str(source.dataset)][1]]
        for name in own or masks * (len(masks) == 1):
            source = _with_mask(source, images.open(name))
    return replace(source, name=str(path), dataset=None) if len(images.shapes) == 1 else source


def _with_mask(source: Source, mask: Source) -> Source:
    """Attach a FITS mask extension (nonzero is bad) to an image, or warn if it does not fit."""
    bad = spread(mapped(squeezed(mask), lambda bits: bits != 0, bool), source)
    if bad:
        return replace(source, mask=union([source.mask, bad]) if source.mask else bad)
    warning = (
        f"{mask.name} is not used: it is {shape_text(mask.shape)}, but the data are "
        f"{shape_text(source.shape)}. Give a mask that fits with --bad-pixels."
    )
    advice = (*source.header.advice, Advice(("bad_pixels", "good_pixels"), warning))
    return replace(source, header=replace(source.header, advice=advice))


def _images(units: Any) -> dict[str, int]:
    """Return the index of each image HDU, keyed by its name, or by its number if names repeat."""
    labels = [unit.name for unit in units]
    return {
        unit.name if unit.name and labels.count(unit.name) == 1 else str(index): index
        for index, unit in enumerate(units)
        if unit.is_image and unit.shape
    }


def catalogue(path: Path, handles: Handles) -> Catalogue:
    """List the images of a FITS file by name and shape, without reading them."""
    with library_log("astropy"), _open(path, handles) as units:
        found = _images(units)
        shapes = {name: tuple(units[index].shape) for name, index in found.items()}

    def open_image(name: str) -> Source:
        return _image(path, handles, found[name], name)

    return Catalogue(path, shapes, open_image)


def _open(path: Path, handles: Handles) -> Any:
    """Open a FITS file with Astropy, without memory maps and without scaling its values."""
    return fits.open(handles.local(path), memmap=False, do_not_scale_image_data=True)


def _image(path: Path, handles: Handles, index: int, name: str) -> Source:
    """Open one image HDU of a FITS file as a lazy array, with BSCALE and BZERO applied."""
    with library_log("astropy"), _open(path, handles) as units:
        unit = units[index]
        keys, shape = {**units[0].header, **unit.header}, tuple(unit.shape)
        scale, zero = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0)
        stored = np.dtype(_TYPES[keys["BITPIX"]])
        dtype = stored.newbyteorder("=")
        if min(shape) < 0:
            raise damaged(path, "its header gives a negative length")
        if isinstance(unit, fits.CompImageHDU):
            handles.require_whole(str(path), 2 * math.prod(shape) * dtype.itemsize)
            source = handles.whole_source(_decode, path, "FITS", shape, dtype, handles, index)
        else:
            start, length = unit.fileinfo()["datLoc"], math.prod(shape) * stored.itemsize
            read = raw_reader(path, handles, start, shape, stored)
            if str(stated := unit.header.get("DATASUM", "")).strip().isdecimal():
                _require_datasum(path, handles, start, length, int(stated))
            source = Source("", "FITS", (path,), shape, dtype, row_chunks(shape), read)
    source = replace(source, name=f"{path}::{name}", dataset=name, warnings=_warnings(path, keys))
    half = 2 ** (8 * dtype.itemsize - 1)
    if dtype.kind == "i" and (scale, zero) == (1, half):  # how FITS stores unsigned integers
        unsigned = np.dtype(f"u{dtype.itemsize}")
        source = mapped(source, lambda values: values.view(unsigned) ^ half, unsigned)
        return replace(source, header=_header(keys, half, 1, 0))
    source = replace(source, header=_header(keys, 0, scale, zero))
    return rescaled(source, scale, zero, "BSCALE and BZERO")


def _require_datasum(path: Path, handles: Handles, start: int, length: int, stated: int) -> None:
    """Refuse a FITS image whose data do not match its DATASUM checksum.

    That is the ones' complement sum of the data's 32-bit words. It is computed here in blocks,
    since Astropy would load all the data.
    """
    total = 0
    with handles.local(path).open("rb") as file:
        file.seek(start)
        for done in range(0, length, BLOCK_VALUES):
            block = file.read(min(BLOCK_VALUES, length - done))
            words = np.frombuffer(block + bytes(-len(block) % 4), ">u4")
            total += int(words.sum(dtype=np.uint64))
    if (total - stated) % (2**32 - 1):
        raise InputError(
            f"{path} has changed since it was written: its data do not match their checksum, "
            "DATASUM.\nCopy it again. If the change was meant, run: fitscheck --force --write FILE"
        )


def _decode(path: Path, handles: Handles, index: int) -> Array:
    """Decompress one tile-compressed FITS image whole, and return its stored values."""
    with library_log("astropy"), _open(path, handles) as units:
        return np.asarray(units[index].data)


def _header(keys: dict[str, Any], shift: int, scale: float, zero: float) -> Header:
    """Read the pixel size, row order, saturation, blank value and subframe from FITS keywords.

    BLANK is a stored value, and SATURATE a scaled one. Cameras give pixel sizes in microns.
    """
    numbers = {key: value for key, value in keys.items() if isinstance(value, int | float)}
    limit = numbers.get("SATURATE")
    height, width = (1e-6 * numbers.get(f"{axis}PIXSZ", 0) or None for axis in "YX")
    return Header(
        pixel_size=pixel_size_of(height, width),
        row_order=str(keys.get("ROWORDER", "")).strip().upper() or None,
        highest_valid=math.nextafter((limit - zero) / scale, 0) if limit and scale > 0 else None,
        dummies=(numbers["BLANK"] + shift,) if "BLANK" in numbers else (),
        region_start=(int(numbers["YORGSUBF"]), int(numbers["XORGSUBF"]))
        if {"XORGSUBF", "YORGSUBF"} <= numbers.keys()
        else None,
    )


def _warnings(path: Path, keys: dict[str, Any]) -> tuple[str, ...]:
    """Return warnings about a Bayer mosaic or a pedestal that a FITS header declares."""
    warnings = []
    if keys.get("BAYERPAT"):
        warnings.append(
            f"{path} is a colour camera's mosaic ({keys['BAYERPAT']}), whose pixels differ in "
            "response. Give --bin 2, or the other colours' pixels as --bad-pixels."
        )
    if keys.get("PEDESTAL"):
        warnings.append(
            f"{path} has a PEDESTAL of {keys['PEDESTAL']}, whose sign programs disagree on. "
            "If the values still hold it, give --background."
        )
    return tuple(warnings)
