"""Opens the masks, dark and flat that the user gave, and fits them to the data."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.channels import same_channel
from prcli.detector.cleaning import Corrections, cleaned
from prcli.detector.layout import Layout
from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError
from prcli.files.handles import Handles
from prcli.files.reading import open_source
from prcli.files.remembered import Remembered
from prcli.files.source import Source
from prcli.files.views import (
    broadcast,
    in_memory,
    mapped,
    moved,
    rearranged,
    region_of,
    squeezed,
    taken,
)
from prcli.memory import require_memory

# A batch's worker cleans many scans with one dark and flat, which may be long series.
_LAST = {role: Remembered() for role in ("bad_pixels", "good_pixels", "dark", "flat")}
_MOST_KEPT = 2**23  # a correction for each frame is held in memory up to this many values


def open_corrections(
    stored: Source, layout: Layout, settings: DetectorSettings, handles: Handles
) -> tuple[Source, Corrections]:
    """Open the masks, dark and flat that the options or the file name.

    Return the data, with their axes in the layout's order and with notes on this, and the
    corrections.
    """
    data = rearranged(stored, layout.axes)
    specs = {role: getattr(settings, role) for role in _LAST}
    has_own_dark = data.header.dark and settings.dark is None and settings.background is None
    if has_own_dark:
        specs["dark"] = data.header.dark
    if data.header.flat and settings.flat is None:
        specs["flat"] = data.header.flat
    opened = {
        role: broadcast(_correction(spec, role, stored, layout, settings, handles), data.shape)
        for role, spec in specs.items()
        if spec is not None
    }
    masks = [opened[role] for role in ("bad_pixels", "good_pixels") if role in opened]
    notes = [note for source in opened.values() for note in source.notes]
    warnings = [text for source in opened.values() for text in source.warnings]
    if has_own_dark:
        notes.append("That is the file's own dark. Give --background 0 to do without it.")
    if data.mask and masks:
        warnings.append(f"{masks[0].name} replaces the file's own pixel mask, {data.mask.name}.")
    elif data.mask:
        masks = [data.mask]
        notes.append(f"Used the file's pixel mask, {data.mask.name}.")
    if settings.background:
        notes.append(f"Subtracted a background of {settings.background:g}.")
    if data.header.amplitudes:
        notes.append(f"Squared the values, since {data.name} says that they are amplitudes.")
    files = (*data.files, *(file for source in opened.values() for file in source.files))
    data = replace(
        data,
        files=tuple(dict.fromkeys(files)),
        notes=(*data.notes, *notes),
        warnings=(*data.warnings, *warnings),
    )
    return data, Corrections(
        masks=tuple(masks),
        dark=opened.get("dark"),
        flat=opened.get("flat"),
        background=settings.background,
        saturation=settings.saturation,
        amplitudes=settings.amplitudes or data.header.amplitudes,
        gamma=settings.gamma,
        has_given_mask=settings.gives_any(("bad_pixels", "good_pixels")),
    )


def _correction(
    spec: str,
    role: str,
    stored: Source,
    layout: Layout,
    settings: DetectorSettings,
    handles: Handles,
) -> Source:
    """Open one mask, dark or flat, and fit it to the data's region and order of axes.

    A series of darks or flats is averaged. A small result is cached for the next scan of a batch.
    """
    start = settings.region_start or stored.header.region_start
    purpose = (
        stored.shape,
        layout,
        start,
        settings.channel,
        settings.gamma,
        stored.header.row_order,
    )
    if known := _LAST[role].get(spec, purpose):
        return known
    source = open_source([spec], role, handles)
    source.check(source.whole)
    if source.dtype.kind == "c":
        raise InputError(f"{source.name} is complex. {_option(role)} takes real values.")
    source = _in_row_order(_converted(source, role, layout, settings), stored)
    shape = rearranged(stored, layout.axes).shape
    is_volume = layout.pattern_ndim == len(shape) - layout.colour == 3  # measured slice by slice
    frame = shape[-2:] if is_volume else shape[-layout.pattern_ndim :]
    if source.shape != stored.shape:
        source = _region(source, start, frame)
    if source.shape == stored.shape:
        source = rearranged(source, layout.axes)
    elif source.colour and layout.colour and source.shape[1:] == frame:
        source = rearranged(
            source, [0, *[None] * (len(shape) - source.ndim), *range(1, source.ndim)]
        )
    elif source.shape not in (frame, shape, shape[layout.frame_axis :]):
        source = _mean_frame(source, role, stored, frame)
    if source.size < math.prod(shape) or role == "flat":
        what, remedy = f"{_option(role)} {source.name}", "Give one frame of a smaller detector."
        require_memory(2 * source.size * source.dtype.itemsize, what, remedy, handles.max_memory)
    if source.size < math.prod(shape) or role == "flat" or source.size <= _MOST_KEPT:
        handles.count_decoded(f"{role} {source.name}", source.size * source.dtype.itemsize)
    if role == "dark":
        source = replace(source, notes=(*source.notes, f"Subtracted the dark {source.name}."))
    source = _relative_response(source) if role == "flat" else source
    is_shared = source.size == math.prod(frame) < math.prod(shape)  # one image serves all frames
    if is_shared or (source.size <= _MOST_KEPT and not (settings.crop or settings.frames)):
        source = in_memory(source, source.load())
        _LAST[role].keep(spec, purpose, source)
    return source


def _converted(source: Source, role: str, layout: Layout, settings: DetectorSettings) -> Source:
    """Convert a mask to True where bad, or a dark or flat to linear floating-point values."""
    if role in ("dark", "flat"):
        source = source if layout.colour else same_channel(source, settings.channel)
        return replace(cleaned(source, Corrections(gamma=settings.gamma), np.float64), notes=())
    if source.colour and not layout.colour:
        source = replace(in_memory(source, source.load().max(axis=0)), colour=False)
    source = mapped(source, np.logical_not if role == "good_pixels" else _nonzero, bool)
    return replace(source, notes=(f"Used {source.name} as {_option(role)}.",))


def _in_row_order(source: Source, stored: Source) -> Source:
    """Flip a correction whose rows are stored the other way up than those of the frames."""
    own, wanted = source.header.row_order, stored.header.row_order
    if not own or not wanted or own == wanted or source.ndim < 2:
        return source
    note = f"Flipped {source.name}: its ROWORDER is {own}, and that of the frames is {wanted}."
    flipped = taken(source, source.ndim - 2, range(source.shape[-2])[::-1])
    return replace(flipped, notes=(*source.notes, note))


def _region(source: Source, start: Shape | None, frame: Shape) -> Source:
    """Cut a correction of the whole detector to the part that the frames show."""
    if start is None or len(start) != len(frame):
        return source
    part = region_of(source, start, frame)
    if part.shape == source.shape:
        return source
    note = f"Took the part of {source.name} that starts at {','.join(map(str, start))}."
    return replace(part, notes=(*part.notes, note))


def _mean_frame(source: Source, role: str, stored: Source, frame: tuple[int, ...]) -> Source:
    """Average a series of dark or flat frames; refuse any other shape."""
    if source.shape[:-1] == frame != source.shape[1:]:
        source = moved(source, source.ndim - 1, 0)
    if role not in ("dark", "flat") or source.shape[1:] != frame:
        hint = " Its axes may be swapped." * (source.shape[::-1] == frame)
        whole = source.shape[-len(frame) :]
        if len(whole) == len(frame) and whole != frame and min(np.subtract(whole, frame)) >= 0:
            hint = (
                " If it is of the whole detector, give the frames' first pixel in it: "
                f"--region-start {','.join('0' * len(frame))} for a corner."
            )
        raise InputError(
            f"{source.name} is {shape_text(source.shape)}, but {stored.name} is "
            f"{shape_text(stored.shape)}.\n{_option(role)} takes the shape of one frame or of all "
            f"the data, before --crop, --bin and --frames.{hint}"
        )
    total, count = np.zeros(frame), np.zeros(frame)
    for index in range(source.shape[0]):
        values = squeezed(taken(source, 0, [index])).load()
        total += np.nan_to_num(values)
        count += np.isfinite(values)
    mean = np.divide(total, count, out=np.full(frame, np.nan), where=count > 0)
    note = f"Averaged the {source.shape[0]} frames of {source.name}."
    return replace(in_memory(source, mean), notes=(*source.notes, note))


def _relative_response(flat: Source) -> Source:
    """Turn a flat field into each pixel's relative response, with NaN where there is none.

    A flat whose median is far from 1 is taken to be in counts, and is divided by that median.
    """
    response = flat.load()
    responds = response > 0
    if not responds.any():
        raise InputError(f"{flat.name} has no value above 0. --flat takes each pixel's response.")
    median = float(np.median(response[responds]))
    response[~responds] = np.nan
    note = f"Divided by the flat {flat.name}"
    if not 0.5 <= median <= 2:
        response /= median
        note += f", scaled from a median of {median:g} to 1"
    return replace(in_memory(flat, response), notes=(*flat.notes, f"{note}."))


def _nonzero(values: Array) -> Array:
    """Return True where a value is not zero."""
    return values.astype(bool)


def _option(role: str) -> str:
    """Return the command-line option for a role, such as --bad-pixels for bad_pixels."""
    return "--" + role.replace("_", "-")
