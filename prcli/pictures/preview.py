"""The PNG preview that every run writes.

It is drawn with Pillow, because Matplotlib would take longer to import than most runs take.
"""

import io
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from prcli.arrays import Array, Shape, shape_text
from prcli.pictures.colours import phase_colours
from prcli.pictures.ranges import Ranges, like_field, pixel_aspect
from prcli.pictures.scan_preview import lit_field, scan_strip, stretched
from prcli.pictures.words import amplitude_unit, length_text, short_error_text
from prcli.result import FAILED, RECOVERED, UNCERTAIN, Result

# In pixels: a panel's side, the margins, a line of text, and a colour bar's height.
_PANEL, _MARGIN, _LINE, _BAR = 384, 14, 22, 10
_PAPER, _INK = (24, 24, 28), (225, 225, 225)
_VERDICT_INK = {RECOVERED: (110, 215, 140), UNCERTAIN: (245, 200, 90), FAILED: (255, 120, 110)}


def preview_png(result: Result) -> bytes:
    """Return the preview as the bytes of a PNG file, compressed for speed and not for size."""
    file = io.BytesIO()
    preview(result).save(file, "PNG", compress_level=1)
    return file.getvalue()


def preview(result: Result) -> Image.Image:
    """Draw the field's amplitude and phase under the verdict, cropped to where it is nonzero.

    A scan's preview also shows the probe's modes and the scan positions.
    """
    colour, deviation = result.facts.get("colour"), like_field(result, "uncertainty")
    channels = result.field if colour else lit_field(result)[None]
    box = _occupied(channels)
    deviations = [] if deviation is None else _planes(deviation.reshape(channels.shape)[box])
    channels = channels[box]
    planes = _planes(channels)
    ranges = Ranges.of(planes, deviations)
    if channels.ndim == 2:
        ranges = ranges._replace(top=float(abs(channels).max()) or 1.0)
        rows = [_line_images(channels, ranges)]
    else:
        rows = [_plane_images(plane, ranges, pixel_aspect(result)) for plane in planes]
    ramp = np.linspace(0, 1, _PANEL)[None].repeat(_BAR, 0)
    low, high = ranges.phase or (-np.pi, np.pi)
    phases = phase_colours(low + (high - low) * ramp, np.ones_like(ramp), ranges.phase)
    ends = (f"{low:.3g}", f"{high:.3g}") if ranges.phase else ("-pi", "+pi")
    amplitude = f"amplitude ({amplitude_unit(result)})"
    labels = [("0", amplitude, f"{ranges.top:.3g}"), (ends[0], "phase (rad)", ends[1])]
    bars, strips = [_greys(ramp[None]), phases], []
    if "probe" in result.arrays:  # a scan's contrast is often faint, so it is stretched
        for column, shown in enumerate(stretched(planes[0][0])):
            if shown:
                values, low, high = shown
                picture = Image.fromarray(_greys(values[None]))
                rows[0][column] = picture.resize(rows[0][column].size)
                bars[column], labels[column] = (
                    bars[0],
                    (f"{low:.2f}", labels[column][1], f"{high:.2f}"),
                )
        strips = [scan_strip(result, _PANEL, _MARGIN, _PAPER, _INK)]

    height = sum(row[0].height + _MARGIN for row in rows) + 3 * _LINE + _BAR + _MARGIN
    below = sum(strip.height + _MARGIN for strip in strips)
    page = Image.new("RGB", (2 * _PANEL + 3 * _MARGIN, height + below), _PAPER)
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(14)
    draw.text((_MARGIN, _MARGIN), _title(result), _VERDICT_INK.get(result.verdict, _INK), font)
    size = _size_text(result, channels.shape[1:])
    draw.text((page.width - _MARGIN, _MARGIN), size, _INK, font, anchor="ra")

    for strip in strips:
        page.paste(strip, (_MARGIN, height))
    for column in range(2):
        x, y = _MARGIN + column * (_PANEL + _MARGIN), _MARGIN + _LINE + 4
        for row in rows:
            page.paste(row[column], (x + (_PANEL - row[column].width) // 2, y))
            y += row[column].height + _MARGIN
        page.paste(Image.fromarray(bars[column]), (x, y))
        for place, (label, anchor) in enumerate(zip(labels[column], "lmr", strict=True)):
            draw.text((x + place * _PANEL // 2, y + _BAR + 4), label, _INK, font, f"{anchor}a")
    return page


def _title(result: Result) -> str:
    """Return the preview's heading: the verdict, the estimated error and the residual."""
    residual = result.facts.get("corrected_residual") or result.residual
    parts = [
        f"residual {residual:.3g}" + " after calibration" * (residual < 0.99 * result.residual)
    ]
    if result.estimated_error is not None:
        parts.insert(0, f"estimated error {short_error_text(result.estimated_error)}")
    return f"{result.verdict}: {', '.join(parts)}"


def _size_text(result: Result, shape: Shape) -> str:
    """Describe the size of the part that is shown, as lengths if the pixel size is known."""
    if "shots" in result.facts:
        return f"{shape[0]} shots of {shape_text(shape[1:])} values"
    text = f"{shape_text(shape)} pixels"
    if sizes := result.facts.get("field_pixel_size"):
        lengths = (length_text(n * size) for n, size in zip(shape, sizes, strict=False))
        text = " x ".join(lengths).replace("µ", "u")  # Pillow's own font has no µ
    return "middle slices of " * (len(shape) == 3) + text


def _occupied(channels: Array) -> tuple[slice, ...]:
    """Return the slices of the bounding box of the nonzero values, with a border around it."""
    filled, box = (channels != 0).any(axis=0), []
    for axis, length in enumerate(filled.shape):
        at = np.flatnonzero(filled.any(axis=tuple(a for a in range(filled.ndim) if a != axis)))
        first, last = (int(at[0]), int(at[-1])) if len(at) and filled.ndim > 1 else (0, length)
        border = max((last - first) // 8, 2)
        box.append(slice(max(first - border, 0), min(last + 1 + border, length)))
    return (slice(None), *box)


def _planes(channels: Array) -> list[Array]:
    """Return what to draw of a field: itself, or the three middle slices of a volume."""
    if channels.ndim < 4:
        return [channels if channels.ndim == 2 else _subsampled(channels)]
    return [_subsampled(channels.take(channels.shape[axis] // 2, axis)) for axis in (1, 2, 3)]


def _subsampled(plane: Array) -> Array:
    """Reduce a plane to about a panel's size by taking every nth pixel.

    Averaging, or an even step, would hide the checkerboard that a wrong origin leaves.
    """
    step = math.ceil(max(plane.shape[1:]) / (1.25 * _PANEL)) | 1
    return plane[:, ::step, ::step]


def _greys(amplitudes: Array) -> Array:
    """Convert one or three channels of amplitudes from 0 to 1 into the bytes of an RGB image."""
    channels = np.moveaxis((255 * amplitudes.clip(0, 1)).astype(np.uint8), 0, -1)
    return np.repeat(channels, 3 // len(amplitudes), -1)


def _plane_images(plane: Array, ranges: Ranges, aspect: float) -> list[Image.Image]:
    """Return images of a plane's amplitude and phase. `aspect` is a pixel's height over width."""
    sides = np.array([plane.shape[2], aspect * plane.shape[1]])
    width, height = (_PANEL * sides / sides.max()).round().clip(8).astype(int).tolist()
    lightness = ranges.lightness(abs(plane).mean(axis=0))
    phase = phase_colours(np.angle(plane.mean(axis=0)), lightness, ranges.phase)
    images = (Image.fromarray(pixels) for pixels in (_greys(abs(plane) / ranges.top), phase))
    return [image.resize((width, height), Image.Resampling.NEAREST) for image in images]


def _line_images(channels: Array, ranges: Ranges) -> list[Image.Image]:
    """Return plots of the amplitude and of the phase of a one-dimensional field."""
    height, values = 200, channels[:, :: math.ceil(channels.shape[1] / 4096)]
    images = [Image.new("RGB", (_PANEL, height)) for _ in range(2)]
    amplitude, phase = map(ImageDraw.Draw, images)
    xs = np.linspace(3, _PANEL - 4, values.shape[1])
    for channel in values:
        heights = np.interp(abs(channel), (0, ranges.top), (height - 4, 3))
        amplitude.line(np.stack([xs, heights], 1).ravel().tolist(), _INK)
        colours = phase_colours(np.angle(channel), ranges.lightness(channel), ranges.phase)
        heights = np.interp(np.angle(channel), ranges.phase or (-np.pi, np.pi), (height - 4, 3))
        for x, y, colour in zip(xs, heights, colours.tolist(), strict=True):
            phase.rectangle((x - 1, y - 1, x + 1, y + 1), tuple(colour))
    return images
