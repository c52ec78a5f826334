"""The first two steps of a run: read the intensities, and clean them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector import checks
from prcli.detector.centring import plain_window
from prcli.detector.channels import chosen_channel
from prcli.detector.cleaning import Corrections, cleaned
from prcli.detector.corrections import open_corrections
from prcli.detector.faults.reading import PixelFindings, read_window
from prcli.detector.layout import (
    Expected,
    Layout,
    find_layout,
    holds_shots,
    operator_frames,
    require_frame_shape,
)
from prcli.detector.scans.reader import FrameReader
from prcli.detector.settings import DetectorSettings
from prcli.detector.window import Window
from prcli.errors import InputError
from prcli.files.handles import Handles
from prcli.files.reading import open_source, require_complete, scan_frames
from prcli.files.source import Source
from prcli.files.spec import absolute_spec
from prcli.files.units import PixelSize, pixel_size_of
from prcli.files.views import taken
from prcli.watcher import Watcher


@dataclass(frozen=True)
class Geometry:
    """The set-up as the file describes it, in metres. The pixel size is that after binning."""

    wavelength: float | None = None
    distance: float | None = None
    pixel_size: PixelSize | None = None
    field_pixel_size: PixelSize | None = None  # for the frames as they are stored
    kept: tuple[float, ...] = ()  # the share of a stored frame's rows and columns that --crop keeps
    raster: Shape | None = None  # a scan's lines and frames a line, if it was stored on two axes
    doubts: tuple[str, ...] = ()  # why a length or an energy that the file gives is not used


@dataclass(frozen=True)
class Frames:
    """Cleaned intensities, and what is known about them."""

    # NaN where unmeasured; noise may leave values below zero. Of a scan, only its `Sample`.
    intensities: Array
    colour: bool  # an extra first axis holds three channels
    origin: str | None  # "center" or "corner", if known
    selected: list[int] | None  # the operator's frames to keep, if not all
    name: str
    files: tuple[Path, ...]
    geometry: Geometry
    notes: list[str]
    warnings: list[str]
    kind: str  # "stack", "pattern" or "vector", as in Expected
    guesses: tuple[str, ...] = ()  # assumptions that no fit can check, such as the beam centre
    transposed: bool = False  # whether the frames fit the model only when transposed
    shots: bool = False  # for a matrix: the intensities are (shots, rows)
    off_centre: tuple[float, ...] = ()  # from index n // 2 to the exact centre, in binned pixels
    centre_guessed: bool = False  # whether a beam centre was taken that the user did not state
    numbers: Sequence[int] = ()  # the frames' indices in the file
    reader: FrameReader | None = None  # of all the frames of a scan
    sampled: Array | None = None  # which of them are in `intensities`
    decoded: int = 0  # the bytes that a format holds if it can only be decoded whole

    @property
    def shape(self) -> Shape:
        """The shape (frames, *pixels) of one channel. For a scan it counts all the frames."""
        return self.reader.shape if self.reader else self.channels.shape[1:]

    @property
    def channels(self) -> Array:
        """A view of the intensities as (colour channels or shots, frames, *pixels)."""
        channels = self.intensities if self.colour or self.shots else self.intensities[None]
        return channels[:, None] if self.kind == "pattern" else channels


def open_frames(
    inputs: Sequence[str], settings: DetectorSettings, expected: Expected, handles: Handles
) -> Source:
    """Open the measured intensities without reading them. Refuse missing or complex data."""
    frame_ndim = len(expected.shape) if expected.kind == "stack" and expected.shape else 2
    source = open_source(inputs, "intensities", handles, frame_ndim, settings.keep_order)
    if expected.raster and source.ndim == 4 and not source.colour:
        source = scan_frames(source, expected.count, expected.column_major)
    if settings.frames is None:  # absent data come first: they may be why nothing else fits
        require_complete(source, settings.max_memory)
    if source.dtype.kind == "c":
        raise InputError(
            f"{source.name} is complex, but intensities are real.\n"
            "Name the measured frames; masks go after --masks."
        )
    is_folded = source.ndim > 1 + source.colour and not holds_shots(source, expected)
    if expected.kind == "vector" and settings.frames and is_folded:
        raise InputError(
            f"{source.name} is {shape_text(source.shape)}, but with a matrix --frames picks values "
            "of a vector. Save the values as one."
        )
    return source


def clean_frames(
    stored: Source,
    settings: DetectorSettings,
    expected: Expected,
    handles: Handles,
    inputs: Sequence[str] = (),
    watcher: Watcher | None = None,
) -> Frames:
    """Turn stored values into intensities, refusing any that do not fit the model.

    `inputs` name the files that `open_frames` was given, so that another process can read a scan.
    """
    choice = _choose(stored, settings, expected, handles)
    data, layout, settings, numbers = choice.data, choice.layout, choice.settings, choice.numbers
    axis, is_vector = layout.frame_axis, expected.kind == "vector" and not layout.shots
    data.check(data.whole)
    window = plain_window(data, layout, settings, expected)
    require_frame_shape(data, window.shape[axis + 1 :], expected, window.shape != data.shape)
    read = read_window(data, choice.corrections, window, layout, settings, expected, watcher)
    values, placed, reader = read.values, read.placed, read.reader
    if reader and inputs:
        specs = [absolute_spec(each) for each in inputs]
        reopen = functools.partial(_reopened, specs, settings.absolute(), expected, read.findings)
        reader = replace(reader, reopen=reopen)

    advice = [each for each in data.header.advice if not settings.gives_any(each.settings)]
    warnings = [*data.warnings, *(each.warning for each in advice), *read.faults, *placed.warnings]
    warnings += _check_values(
        values, layout, placed.origin, numbers, choice.selected, expected, data.name
    )
    lost, losses = read.losses(data.shape)
    return Frames(
        intensities=values.reshape(*values.shape[:axis], -1) if is_vector else values,
        kind=expected.kind,
        colour=layout.colour,
        shots=layout.shots,
        origin=placed.origin,
        selected=choice.selected,
        name=data.name,
        files=data.files,
        geometry=_geometry(data, window),
        notes=[*data.notes, *choice.notes, *placed.notes, *losses],
        warnings=[*warnings, *checks.suspicions(data, lost)],
        guesses=(*(each.guess for each in advice if each.guess), *placed.guesses),
        off_centre=placed.remainder,
        centre_guessed=placed.centre_guessed,
        numbers=numbers,
        reader=reader,
        sampled=read.sample.numbers if read.sample else None,
        decoded=handles.decoded,
    )


class _Choice(NamedTuple):
    """The frames that the options choose, and their corrections. No pixel has been read."""

    data: Source
    corrections: Corrections
    layout: Layout
    settings: DetectorSettings  # these include the chosen colour channel
    numbers: Sequence[int]
    selected: list[int] | None
    notes: list[str]


def _choose(
    stored: Source, settings: DetectorSettings, expected: Expected, handles: Handles
) -> _Choice:
    """Select the channel, the axis order and the frames, and open their corrections."""
    stored, settings = chosen_channel(stored, settings, expected)
    layout = find_layout(stored, settings, expected)
    data, corrections = open_corrections(stored, layout, settings, handles)
    axis, is_vector = layout.frame_axis, expected.kind == "vector" and not layout.shots
    count = math.prod(data.shape[axis:]) if is_vector else data.shape[axis]
    chosen = settings.chosen_frames(data.shape[axis], data.name)
    if layout.shots:
        selected = operator_frames(data, data.shape[-1], None, expected)
    else:
        selected = operator_frames(data, count, chosen, expected)
    numbers, notes = chosen or range(data.shape[axis]), _selection_notes(layout, chosen, count)
    data, corrections = taken(data, axis, numbers), corrections.of_frames(axis, numbers)
    return _Choice(data, corrections, layout, settings, numbers, selected, notes)


def _reopened(
    inputs: Sequence[str], settings: DetectorSettings, expected: Expected, findings: PixelFindings
) -> FrameReader:
    """Open a scan again in another process, reusing the window and faults found the first time."""
    handles = Handles(settings.max_memory)
    choice = _choose(open_frames(inputs, settings, expected, handles), settings, expected, handles)
    corrections = replace(choice.corrections, plateau=findings.plateau)
    for cause, pixels in findings.masks:
        corrections = corrections.masking(cause, pixels, choice.data.shape)
    return FrameReader(cleaned(choice.data, corrections, findings.dtype), findings.window)


def _check_values(
    values: Array,
    layout: Layout,
    origin: str | None,
    numbers: Sequence[int],
    selected: list[int] | None,
    expected: Expected,
    name: str,
) -> list[str]:
    """Refuse data with no signal, or with a dropped frame or slice. Return any warnings."""
    checks.require_signal(values, name)
    if expected.kind == "stack" and not expected.raster:
        lit = [True] * len(numbers) if expected.lit is None else list(expected.lit)
        if expected.lit is not None and selected is not None:
            lit = [lit[index] for index in selected]
        return checks.check_frames(np.moveaxis(values, layout.frame_axis, 0), numbers, lit, name)
    if expected.kind == "pattern" and values.ndim == 3 and not layout.colour:
        checks.check_slices(values, origin == "center", name)
    return []


def _selection_notes(layout: Layout, chosen: list[int] | None, count: int) -> list[str]:
    """Return notes on which axis was taken for the frames, and on how many were read."""
    notes, noun = [], "shots" if layout.shots else "frames"
    axis = layout.axes[layout.frame_axis]
    if axis not in (None, layout.frame_axis):
        notes.append(f"Took the {noun} from axis {(axis or 0) - layout.colour}.")
    if chosen is not None:
        notes.append(f"Read {len(chosen)} of {count} {noun}.")
    return notes


def _geometry(data: Source, window: Window) -> Geometry:
    """Take the geometry from the file's header, adjusted for cropping and binning."""
    header, pixel_size = data.header, None
    if header.pixel_size:
        bins = window.bins[-min(2, data.ndim - 1) :]
        pixel_size = pixel_size_of(*(np.broadcast_to(header.pixel_size, 2) * bins).tolist())
    return Geometry(
        header.wavelength,
        header.distance,
        pixel_size,
        header.field_pixel_size,
        tuple(np.divide(window.lengths, data.shape)[-2:].tolist()),
        header.raster,
        header.doubts,
    )
