"""PNG, JPEG, BMP and PGM pictures, read by Pillow."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageSequence

from prcli.arrays import Array
from prcli.files.handles import Handles
from prcli.files.logs import library_log
from prcli.files.source import Advice, Header, Source, unsupported

_COLOUR_MAP_STEP = 12  # levels between neighbouring entries; a photograph's palette jumps further
_NETPBM_HEADER = re.compile(rb"\s*P[56](?:(?:\s|#.*\n)+[0-9]+){3}\s")


@dataclass(frozen=True)
class _Picture:
    """A decoded picture: its pixel values, and what its metadata say about them."""

    format: str
    values: Array  # with the colours first, without transparency, and grey as one channel
    colour: bool
    header: Header
    warnings: tuple[str, ...]


def open_array(path: Path, handles: Handles) -> Source:
    """Open a PNG, JPEG, BMP or PGM picture, which is decoded whole."""
    picture = handles.get(_decode, path, handles)
    shape, dtype = picture.values.shape, picture.values.dtype
    return replace(
        handles.whole_source(_values, path, picture.format, shape, dtype, handles),
        colour=picture.colour,
        lossy=picture.format == "JPEG",
        header=picture.header,
        warnings=picture.warnings,
    )


def _values(path: Path, handles: Handles) -> Array:
    """Return the pixel values of a picture, decoding it if it is not cached."""
    return handles.get(_decode, path, handles).values


def _decode(path: Path, handles: Handles) -> _Picture:
    """Decode a picture at its full bit depth. Three equal colour channels become one grey one."""
    local = handles.local(path)
    with library_log("PIL"), _open(local, path) as image:
        kind = {"PPM": "PGM", "MPO": "JPEG"}.get(image.format, image.format)
        count = getattr(image, "n_frames", 1) if kind == "PNG" else 1
        handles.require_whole(str(path), 4 * count * math.prod(image.size) * len(image.getbands()))
        header = _gamma(image.info, path) if kind == "PNG" else Header()
        is_map = image.mode == "P" and _is_colour_map(image.getpalette())
        is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) != 1
        if kind == "PGM" and image.mode != "1":
            values, header = _netpbm(image, local)
        elif kind == "PNG" and _is_deep_colour(local):
            import imagecodecs  # Pillow would keep only 8 of the 16 bits of each channel

            values = np.asarray(imagecodecs.png_decode(local.read_bytes()))[None]
        else:
            frames = ImageSequence.Iterator(image) if count > 1 else [image]
            values = np.stack([_pixels(frame, is_map) for frame in frames])
    colour = False
    if values.ndim == 4:
        channels = np.moveaxis(values, -1, 0)[:3]
        colour = len(channels) == 3 and not (channels == channels[0]).all()
        values = channels if colour else channels[0]
    warnings = []
    if is_map:
        warnings.append(
            f"{path} has a false-colour palette. Its indices were read, and not its colours."
        )
    if is_turned:
        warnings.append(
            f"{path} has an orientation in its Exif data, which asks viewers to turn or flip it. "
            "The pixels are read as stored."
        )
    return _Picture(kind, values, colour, header, tuple(warnings))


def _open(local: Path, path: Path) -> Any:
    """Open a picture with Pillow, after verifying its checksums."""
    try:
        with Image.open(local) as image:
            image.verify()  # decoding alone skips a PNG's checksums
        return Image.open(local)
    except Image.DecompressionBombError as error:
        raise unsupported(path, "more pixels than Pillow decodes") from error


def _pixels(image: Any, is_map: bool) -> Array:
    """Return a Pillow image as an array. Palettes and CMYK become RGB, except a colour map."""
    as_stored = is_map or image.mode not in ("P", "PA", "CMYK")
    return np.asarray(image if as_stored else image.convert("RGB"))


def _is_colour_map(palette: list[int]) -> bool:
    """Say whether a palette is a smooth false-colour map, whose indices are the real values."""
    entries = np.reshape(palette, (-1, 3))
    if len(entries) < 64 or (entries == entries[:, :1]).all():
        return False
    steps = np.abs(np.diff(entries, axis=0)).max(axis=1)
    is_smooth = np.quantile(steps, 0.95) <= _COLOUR_MAP_STEP and np.median(steps) > 0
    return bool(is_smooth and np.count_nonzero(entries.any(axis=0)) > 1)


def _is_deep_colour(png: Path) -> bool:
    """Say whether a PNG file has 16 bits a sample and more than one channel."""
    with png.open("rb") as file:
        depth, colour_type = file.read(26)[24:]
    return depth == 16 and colour_type != 0


def _netpbm(image: Any, local: Path) -> tuple[Array, Header]:
    """Return the stored counts of a PGM or PPM file, and a header with its saturation level.

    Pillow would stretch the counts to fill 8 or 16 bits.
    """
    codec, _, offset, arguments = image.tile[0]
    shape = (1, image.height, image.width, len(image.getbands()))
    full = 65535 if image.mode == "I" else 255
    top = full if codec == "raw" else arguments[-1]
    stored = np.dtype(">u2" if top > 255 else "u1")
    if codec == "ppm_plain":
        values = np.rint(np.asarray(image, float) * top / full)
    else:
        values = _binary_images(local.read_bytes(), offset, math.prod(shape) * stored.itemsize)
        values, shape = values.view(stored), (len(values), *shape[1:])
    header = Header(highest_valid=top - 1 if 1 < top < np.iinfo(stored).max else None)
    return values.astype(stored.newbyteorder("=")).reshape(shape), header


def _binary_images(content: bytes, offset: int, length: int) -> Array:
    """Return the pixel bytes of each image in a binary PGM or PPM file, which may hold several."""
    first, images = re.sub(rb"#.*", b"", content[:offset]).split(), []
    while True:
        images.append(np.frombuffer(content, np.uint8, length, offset))
        if not (header := _NETPBM_HEADER.match(content, offset + length)):
            return np.stack(images)
        if re.sub(rb"#.*", b"", header[0]).split() != first:
            raise NotImplementedError("images of different sizes or depths in one file")
        offset = header.end()


def _gamma(chunks: dict[str, Any], path: Path) -> Header:
    """Return a header that warns of a PNG's gamma or sRGB tag, if it has one.

    Many programs tag linear values as sRGB, so only the user can say whether to undo the curve.
    """
    exponent = round(1 / chunks["gamma"], 2) if chunks.get("gamma") else 1
    if "srgb" in chunks or "icc_profile" in chunks:
        claim, value = "an sRGB chunk" if "srgb" in chunks else "a colour profile", "srgb"
    elif exponent != 1:
        claim, value = f"a gamma of {exponent:g}", f"{exponent:g}"
    else:
        return Header()
    warning = (
        f"{path} has {claim}, so its values may not be proportional to the light. "
        f"Give --gamma {value} if the camera applied that curve, or --gamma 1 if it did not."
    )
    return Header(advice=(Advice(("gamma",), warning, "the camera applied no gamma"),))
