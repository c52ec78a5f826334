"""Converts stored values to intensities, with NaN where nothing was measured."""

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
    """The masks and corrections to apply to each pixel. The sources have the shape of the data."""

    masks: tuple[Source, ...] = ()  # True where bad
    dark: Source | None = None
    flat: Source | None = None
    background: float | None = None
    saturation: float | None = None
    amplitudes: bool = False
    gamma: str | None = None
    plateau: float | None = None  # a saturation level that was found in the values
    found: tuple[tuple[str, Array], ...] = ()  # the masks of faults found, each with its cause
    causes: set[str] = field(default_factory=set)  # why pixels were left out, so far
    has_given_mask: bool = False  # the user has said which pixels are bad

    @property
    def changes_values(self) -> bool:
        """Whether any correction changes the values, rather than only masking pixels."""
        return bool(self.dark or self.flat or self.background or self.amplitudes or self.gamma)

    def masking(self, cause: str, pixels: Array, shape: Shape) -> "Corrections":
        """Return these corrections with one more mask, which applies `pixels` to every frame."""
        mask = broadcast(in_memory(f"of {cause}", pixels), shape)
        return replace(self, masks=(*self.masks, mask), found=(*self.found, (cause, pixels)))

    def of_frames(self, axis: int, numbers: Sequence[int]) -> "Corrections":
        """Return these corrections for only the frames with these numbers along `axis`."""
        return replace(
            self,
            masks=tuple(taken(mask, axis, numbers) for mask in self.masks),
            dark=self.dark and taken(self.dark, axis, numbers),
            flat=self.flat and taken(self.flat, axis, numbers),
        )


def working_type(stored: np.dtype[Any]) -> type[np.floating[Any]]:
    """Return the type to clean in: float64 for stored doubles, and float32 for all else."""
    return np.float64 if stored.kind == "f" and stored.itemsize > 4 else np.float32


def cleaned(
    source: Source,
    corrections: Corrections,
    dtype: Any,
    watch: Callable[[Array], None] | None = None,
) -> Source:
    """Return a lazy view of a source as intensities, with NaN at bad pixels.

    The values are (stored - dark - background) / flat, squared if they are amplitudes. `watch` is
    called with each block after it is masked and before it is corrected.
    """

    def read(region: Region) -> Array:
        """Read a region, set its bad pixels to NaN, undo any gamma, and correct the values."""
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
    """Yield (cause, mask) for each kind of bad pixel in a block: marked, saturated or masked."""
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
    """Undo a camera's gamma curve, which is sRGB (IEC 61966-2-1) or a power law.

    White keeps its value: the type's maximum, or 1 in floating point.
    """
    white = np.iinfo(stored).max if stored.kind in "iu" else 1
    share = np.abs(values) / white
    if gamma == "srgb":
        light = np.where(share <= 0.04045, share / 12.92, ((share + 0.055) / 1.055) ** 2.4)
    else:
        light = share ** float(gamma)
    result: Array = np.copysign(white * light, values)
    return result


def _correct(values: Array, region: Region, corrections: Corrections) -> None:
    """Subtract the dark and background, divide by the flat, and square amplitudes, in place."""
    if corrections.dark:
        values -= corrections.dark.read(region)
    if corrections.background:
        values -= corrections.background
    if corrections.flat:
        values /= corrections.flat.read(region)
    if corrections.amplitudes:
        values *= np.abs(values)  # noise below zero stays below zero
