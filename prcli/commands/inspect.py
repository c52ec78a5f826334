"""Describes what a run would read from a file, holding only one block in memory at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector import checks
from prcli.detector.cleaning import Corrections, cleaned
from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError
from prcli.files.choosing import is_reserved
from prcli.files.columns import Positions
from prcli.files.handles import Handles
from prcli.files.positions import find_positions, read_positions, usable_values
from prcli.files.reading import open_source, require_complete, too_large
from prcli.files.source import Header, Source
from prcli.files.units import PixelSize
from prcli.files.views import mapped, taken
from prcli.memory import require_memory

_MOST_READ_REGARDLESS = 2**29  # values that are read even if too large for a run: a few seconds


@dataclass(frozen=True)
class FoundPositions:
    """A summary of the scan positions that a run would take from the frames' own file."""

    name: str
    count: int
    extent: list[float]  # along the rows and along the columns
    unit: str | None  # "m", or None if the file names none that is known


@dataclass(frozen=True)
class Inspection:
    """The facts that `prcli inspect` shows. The attributes are the keys of its JSON."""

    name: str
    format: str
    dataset: str | None
    shape: Shape
    dtype: str
    colour: bool
    files: int
    minimum: float | None  # over measured pixels; of the magnitude, if they are complex
    maximum: float | None
    bad_pixels: int | None  # None if only the header was read
    bad_pixel_causes: list[str]
    saturation: float | None
    wavelength: float | None
    distance: float | None
    pixel_size: PixelSize | None
    field_pixel_size: PixelSize | None
    positions: FoundPositions | None
    notes: list[str]
    warnings: list[str]


@dataclass
class _Tally:
    """Running statistics of an input's values, collected a block at a time."""

    lit: Array  # for each frame, whether it has a value above zero
    minimum: float = math.inf
    maximum: float = -math.inf
    bad: int = 0
    negative: int = 0
    at_maximum: int = 0
    causes: set[str] = field(default_factory=set)


def inspect_input(specs: Sequence[str], settings: DetectorSettings) -> Inspection:
    """Read an input as a run would, without keeping it, and return the facts about it."""
    with closing(Handles(settings.max_memory)) as handles:
        source = open_source(specs, "any", handles)
        axis = source.ndim - 1 if source.frames_last else int(source.colour)
        numbers = settings.chosen_frames(source.shape[axis], source.name)
        source = taken(source, axis, numbers or range(source.shape[axis]))
        require_complete(source, settings.max_memory)
        warnings = [*source.warnings, *(advice.warning for advice in source.header.advice)]
        if excess := too_large(source, settings.max_memory):
            warnings.append(excess)
        tally = None
        if excess and source.size > _MOST_READ_REGARDLESS:
            warnings.append("Only the header was read. --frames 0:10 shows the first values.")
        else:
            measured = source.dtype.kind != "c" and not is_reserved(source.dataset or "")
            tally = _tally(source, axis, measured, settings.max_memory)
            warnings += _suspicions(source, tally, numbers) if measured else []
    header, ranged = source.header, tally if tally and tally.bad < source.size else None
    positions = _own_positions(specs, warnings)
    beside = positions.header if positions else Header()
    warnings += [doubt for doubt in beside.doubts if doubt not in warnings]
    return Inspection(
        name=source.name,
        format=source.format,
        dataset=source.dataset,
        shape=source.shape,
        dtype=source.dtype.name,
        colour=source.colour,
        files=len(source.files),
        minimum=ranged.minimum if ranged else None,
        maximum=ranged.maximum if ranged else None,
        bad_pixels=tally.bad if tally else None,
        bad_pixel_causes=sorted(tally.causes) if tally else [],
        saturation=header.highest_valid,
        wavelength=header.wavelength or beside.wavelength,
        distance=header.distance,
        pixel_size=header.pixel_size,
        field_pixel_size=header.field_pixel_size or beside.field_pixel_size,
        positions=_described(positions) if positions else None,
        notes=[*source.notes, *_header_notes(header)],
        warnings=warnings,
    )


def _own_positions(specs: Sequence[str], warnings: list[str]) -> Positions | None:
    """Read the scan positions that go with the frames, if any. Add any error to `warnings`."""
    positions = None
    try:
        if len(specs) == 1 and (spec := find_positions(specs[0])):
            positions = read_positions(spec)
            usable_values(positions, None)
    except InputError as error:
        warnings.append(str(error))
    return positions


def _described(positions: Positions) -> FoundPositions:
    """Summarise scan positions by their number, extent and unit."""
    known = positions.values[np.isfinite(positions.values).all(axis=1)]
    extent = np.ptp(known, axis=0) * (positions.unit or 1) if len(known) else np.zeros(2)
    unit = "m" if positions.unit else None
    return FoundPositions(positions.name, len(positions.values), extent.tolist(), unit)


def _header_notes(header: Header) -> Iterator[str]:
    """Yield a sentence for each entry of the header that affects how a run treats the frames."""
    if header.amplitudes:
        yield "The file says that these are amplitudes, so a run squares them."
    if header.dark:
        yield f"A run subtracts the file's own dark, {header.dark}."
    if header.flat:
        yield f"A run divides by the pixels' response, {header.flat}."
    if header.centre:
        yield f"The file puts the beam at {header.centre[0]:g},{header.centre[1]:g}."
    if header.region_start and any(header.region_start):
        row, column = header.region_start
        yield f"The frames are a region of the detector that starts at {row},{column}."


def _tally(source: Source, axis: int, measured: bool, max_memory: int | None) -> _Tally:
    """Read the source a block at a time, and collect the range and counts of its values.

    `axis` counts the frames. `measured` says that the values are intensities, whose bad pixels are
    then masked as in a run.
    """
    needed, remedy = 32 * math.prod(source.block_shape()), "Save it in smaller chunks or pages."
    require_memory(needed, f"One block of {source.name}", remedy, max_memory)
    tally = _Tally(np.zeros(source.shape[axis], bool))
    if measured:
        masks = (source.mask,) if source.mask else ()
        source = cleaned(source, Corrections(masks, causes=tally.causes), np.float64)
    elif source.dtype.kind == "c":
        source = mapped(source, np.abs, np.float64)
    others = tuple(other for other in range(source.ndim) if other != axis)
    for region in source.blocks():
        block = source.read(region)
        values = block[np.isfinite(block)]
        tally.bad += block.size - values.size
        if not values.size:
            continue
        highest = float(values.max())
        if highest >= tally.maximum:
            earlier = tally.at_maximum if highest == tally.maximum else 0
            tally.maximum, tally.at_maximum = highest, earlier + int((values == highest).sum())
        tally.minimum = min(tally.minimum, float(values.min()))
        tally.negative += int(np.count_nonzero(values < 0))
        tally.lit[region[axis]] |= (block > 0).any(axis=others)
    return tally


def _suspicions(source: Source, tally: _Tally, numbers: list[int] | None) -> list[str]:
    """Return warnings about the values: bad pixels, empty frames, negatives and saturation."""
    warnings = checks.suspicions(source, tally.bad / source.size)
    if not tally.maximum > 0:
        return [*warnings, f"{source.name} has no measured value above zero."]
    empty = [numbers[k] if numbers else k for k, lit in enumerate(tally.lit) if not lit]
    if empty and source.ndim - source.colour > 2:
        listed = ", ".join(map(str, empty[:8])) + " and more" * (len(empty) > 8)
        warnings.append(f"{len(empty)} frame(s) have no value above zero: {listed}.")
    if tally.negative:
        warnings.append(
            f"{tally.negative:,} value(s) are below zero, down to {tally.minimum:g}. In frames, "
            "such values are taken as noise. If they mark bad pixels, give --bad-pixels."
        )
    if tally.at_maximum >= 10 and tally.maximum >= 255:
        warnings.append(
            f"{tally.at_maximum:,} pixels share the highest value. If the detector saturates "
            f"there, give --saturation {tally.maximum:.10g}."
        )
    return warnings
