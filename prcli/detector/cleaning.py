"""From stored values to intensities, with NaN where nothing was measured."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector.checks import require_not_huge
from prcli.detector.markers import marked_pixels
from prcli.files.source import Region, Source
from prcli.files.views import broadcast, in_memory, taken


@dataclass(frozen=True)
class Corrections:
    """What is done to each pixel. The sources have the shape of the data."""

    masks: tuple[Source, ...] = ()  # True where bad
    dark: Source | None = None
    flat: Source | None = None
    background: float | None = None
    saturation: float | None = None
    amplitudes: bool = False
    gamma: str | None = None
    plateau: float | None = None  # saturation that the values themselves showed
    found: tuple[tuple[str, Array], ...] = ()  # the masks that they showed, each with its cause
    causes: set[str] = field(default_factory=set)  # why pixels were left out, so far
    has_given_mask: bool = False  # the user has said which pixels are bad

    @property
    def changes_values(self) -> bool:
        return bool(self.dark or self.flat or self.background or self.amplitudes or self.gamma)

    def masking(self, cause: str, pixels: Array, shape: Shape) -> "Corrections":
        """Also leave these pixels of one image out of all data of this shape."""
        mask = broadcast(in_memory(f"of {cause}", pixels), shape)
        return replace(self, masks=(*self.masks, mask), found=(*self.found, (cause, pixels)))

    def of_frames(self, axis: int, numbers: Sequence[int]) -> "Corrections":
        return replace(
            self,
            masks=tuple(taken(mask, axis, numbers) for mask in self.masks),
            dark=self.dark and taken(self.dark, axis, numbers),
            flat=self.flat and taken(self.flat, axis, numbers),
        )


def working_type(stored: np.dtype[Any]) -> type[np.floating[Any]]:
    return np.float64 if stored.kind == "f" and stored.itemsize > 4 else np.float32


def cleaned(
    source: Source,
    corrections: Corrections,
    dtype: Any,
    watch: Callable[[Array], None] | None = None,
) -> Source:
    """Return the source as intensities: (stored - dark - background) / flat, squared if need be.

    `watch` is shown each block of measured values before it is corrected.
    """

    def read(region: Region) -> Array:
        stored = source.read(region)
        faults = [pair for pair in _faults(stored, region, source, corrections) if pair[1].any()]
        with np.errstate(all="ignore"):
            values = stored.astype(dtype, copy=False)
            for cause, bad in faults:
                corrections.causes.add(cause)
                np.copyto(values, np.nan, where=bad)
            if watch:
                watch(values)
            if corrections.gamma not in (None, "1"):
                values[...] = _linear(values, str(corrections.gamma), source.dtype)
            _correct(values, region, corrections)
        if values.dtype == np.float64 and values.size:
            require_not_huge(values, source.name)
        return values

    return replace(source, dtype=np.dtype(dtype), read=read, mask=None, raw=None)


def _faults(
    stored: Array, region: Region, source: Source, corrections: Corrections
) -> Iterator[tuple[str, Array]]:
    raw = source.raw.read(region) if source.raw else stored
    yield from marked_pixels(raw, source.header)
    if corrections.saturation is not None:
        level = np.float64(corrections.saturation)
        yield f"values of {level:.10g} or more", stored >= level
    elif source.header.highest_valid is not None:
        level = np.float64(source.header.highest_valid)
        yield f"values above the file's saturation, {level:.10g}", raw > level
    if corrections.plateau is not None:
        values = stored.astype(working_type(stored.dtype))  # the type that it was found in
        yield f"saturation from {corrections.plateau:.10g}", values >= corrections.plateau
    for mask in corrections.masks:
        yield f"the mask {mask.name}", mask.read(region)


def _linear(values: Array, gamma: str, stored: np.dtype[Any]) -> Array:
    """Undo a camera's curve. White stays the type's maximum, or 1 in floating point."""
    white = np.iinfo(stored).max if stored.kind in "iu" else 1
    share = np.abs(values) / white
    if gamma == "srgb":
        light = np.where(share <= 0.04045, share / 12.92, ((share + 0.055) / 1.055) ** 2.4)
    else:
        light = share ** float(gamma)
    result: Array = np.copysign(white * light, values)
    return result


def _correct(values: Array, region: Region, corrections: Corrections) -> None:
    if corrections.dark:
        values -= corrections.dark.read(region)
    if corrections.background:
        values -= corrections.background
    if corrections.flat:
        values /= corrections.flat.read(region)
    if corrections.amplitudes:
        values *= np.abs(values)  # noise below zero stays below zero
