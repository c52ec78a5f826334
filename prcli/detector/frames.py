"""The first two steps of a run: read the intensities, and clean them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector import checks
from prcli.detector.centring import Placement, place_window, plain_window
from prcli.detector.channels import chosen_channel
from prcli.detector.cleaning import Corrections, cleaned, working_type
from prcli.detector.corrections import open_corrections
from prcli.detector.faults.plateau import BrightestValues
from prcli.detector.faults.search import Search
from prcli.detector.layout import (
    Expected,
    Layout,
    find_layout,
    holds_shots,
    operator_frames,
    require_frame_shape,
)
from prcli.detector.settings import DetectorSettings
from prcli.detector.window import Window
from prcli.errors import InputError
from prcli.files.handles import Handles
from prcli.files.reading import open_source, require_complete, scan_frames
from prcli.files.source import Source
from prcli.files.units import PixelSize, pixel_size_of
from prcli.files.views import taken
from prcli.memory import require_memory

_MOST_FAULTS = 4


@dataclass(frozen=True)
class Geometry:
    """What the file says of the set-up, in metres. The pixel size is that after binning."""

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

    intensities: Array  # NaN where unmeasured; noise may leave values below zero
    colour: bool  # an extra first axis holds three channels
    origin: str | None  # "center" or "corner", if known
    selected: list[int] | None  # the operator's frames to keep, if not all
    name: str
    files: tuple[Path, ...]
    geometry: Geometry
    notes: list[str]
    warnings: list[str]
    kind: str  # as in Expected
    guesses: tuple[str, ...] = ()  # that no fit can check, as in "the beam centre is at 31,40"
    transposed: bool = False  # whether they fit the model only so
    shots: bool = False  # for a matrix: the intensities are (shots, rows)
    off_centre: tuple[float, ...] = ()  # from index n // 2 to the exact centre, in binned pixels
    centre_guessed: bool = False  # whether a beam centre was taken that the user did not state
    numbers: Sequence[int] = ()  # of the frames, as the file counts them

    @property
    def channels(self) -> Array:
        """View the intensities with an axis for the channels or shots, then one for the frames."""
        channels = self.intensities if self.colour or self.shots else self.intensities[None]
        return channels[:, None] if self.kind == "pattern" else channels


def open_frames(
    inputs: Sequence[str], settings: DetectorSettings, expected: Expected, handles: Handles
) -> Source:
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
    stored: Source, settings: DetectorSettings, expected: Expected, handles: Handles
) -> Frames:
    """Turn stored values into intensities, refusing any that do not fit the model."""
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
    numbers = chosen or range(data.shape[axis])

    data, corrections = taken(data, axis, numbers), corrections.of_frames(axis, numbers)
    data.check(data.whole)
    window = plain_window(data, layout, settings, expected)
    require_frame_shape(data, window.shape[axis + 1 :], expected, window.shape != data.shape)
    values, placed, faults = _read(data, corrections, window, layout, settings, expected)

    advice = [each for each in data.header.advice if not settings.gives_any(each.settings)]
    warnings = [*data.warnings, *(each.warning for each in advice), *faults, *placed.warnings]
    warnings += _check_values(values, layout, placed.origin, numbers, selected, expected, data.name)
    lost, losses = _losses(values, corrections, placed.window, data.shape)
    return Frames(
        intensities=values.reshape(*values.shape[:axis], -1) if is_vector else values,
        kind=expected.kind,
        colour=layout.colour,
        shots=layout.shots,
        origin=placed.origin,
        selected=selected,
        name=data.name,
        files=data.files,
        geometry=_geometry(data, window),
        notes=[*data.notes, *_selection_notes(layout, chosen, count), *placed.notes, *losses],
        warnings=[*warnings, *checks.suspicions(data, lost)],
        guesses=(*(each.guess for each in advice if each.guess), *placed.guesses),
        off_centre=placed.remainder,
        centre_guessed=placed.centre_guessed,
        numbers=numbers,
    )


def _read(
    data: Source,
    corrections: Corrections,
    window: Window,
    layout: Layout,
    settings: DetectorSettings,
    expected: Expected,
) -> tuple[Array, Placement, list[str]]:
    """Read the window about the beam, masking the faults that its pixels show.

    Search for the beam again after each fault is masked, since it may have been taken for the beam.
    """
    dtype, faults = working_type(data.dtype), list[str]()
    is_volume = expected.kind == "pattern" and layout.pattern_ndim == 3  # measured slice by slice
    while True:
        source, brightest = cleaned(data, corrections, dtype), BrightestValues()
        _require_room(source, window, settings, expected)
        placed = place_window(source, window, layout, settings, expected)
        values = placed.window.read(cleaned(data, corrections, dtype, brightest.add))
        if (corrections.amplitudes or max(window.bins) > 1) and _out_of_range(values):
            dtype = np.float64
            continue
        ndim = 2 if is_volume else layout.pattern_ndim
        search = Search(data, corrections, placed.window, values, expected, ndim)
        if len(faults) == _MOST_FAULTS or not (mended := search.mended(brightest)):
            return values, placed, faults
        corrections, warning = mended
        faults.append(warning)
        del values, search  # make room for the next reading


def _require_room(
    source: Source, window: Window, settings: DetectorSettings, expected: Expected
) -> None:
    what = f"Reading {source.name} ({shape_text(window.shape)})"
    remedy = "Read less of it with --crop, --bin or --frames."
    needed = window.memory(source) + expected.solving.size(window.shape)
    require_memory(needed, what, remedy, settings.max_memory)


def _out_of_range(squares: Array) -> bool:
    """Say whether squared amplitudes or binned pixels have left single precision's range."""
    return squares.dtype == np.float32 and not 1e-20 < np.fmax.reduce(squares, axis=None) < 1e36


def _check_values(
    values: Array,
    layout: Layout,
    origin: str | None,
    numbers: Sequence[int],
    selected: list[int] | None,
    expected: Expected,
    name: str,
) -> list[str]:
    checks.require_signal(values, name)
    if expected.kind == "stack" and not expected.raster:
        lit = [True] * len(numbers) if expected.lit is None else list(expected.lit)
        if expected.lit is not None and selected is not None:
            lit = [lit[index] for index in selected]
        return checks.check_frames(np.moveaxis(values, layout.frame_axis, 0), numbers, lit, name)
    if expected.kind == "pattern" and values.ndim == 3 and not layout.colour:
        checks.check_slices(values, origin == "center", name)
    return []


def _losses(
    values: Array, corrections: Corrections, window: Window, detector: Shape
) -> tuple[float, list[str]]:
    """Return the share of the detector's pixels that are unmeasured, and notes on why."""
    seen, notes = values[window.on_detector(detector)], []
    if beyond := values.size - seen.size:
        notes.append(f"{beyond:,} pixels lie beyond the detector, and count as unmeasured.")
    # Counting takes a pass, which the plain path can do without.
    possible = corrections.causes or corrections.dark or corrections.flat
    if not possible or not (lost := checks.count_unmeasured(seen)):
        return 0.0, notes
    causes = "; ".join(sorted(corrections.causes)) or "no value in the dark or flat"
    return lost / seen.size, [f"Left out {lost:,} of {seen.size:,} pixels: {causes}.", *notes]


def _selection_notes(layout: Layout, chosen: list[int] | None, count: int) -> list[str]:
    notes, noun = [], "shots" if layout.shots else "frames"
    axis = layout.axes[layout.frame_axis]
    if axis not in (None, layout.frame_axis):
        notes.append(f"Took the {noun} from axis {(axis or 0) - layout.colour}.")
    if chosen is not None:
        notes.append(f"Read {len(chosen)} of {count} {noun}.")
    return notes


def _geometry(data: Source, window: Window) -> Geometry:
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
