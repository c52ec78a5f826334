"""From stored values to intensities, with NaN where nothing was measured."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.markers import marked_pixels
from prcli.files.source import Region, Source


@dataclass(frozen=True)
class Corrections:
    """What is done to each pixel. The sources have the shape of the data."""

    masks: tuple[Source, ...] = ()  # True where bad
    dark: Source | None = None
    flat: Source | None = None
    background: float | None = None
    saturation: float | None = None
    amplitudes: bool = False
    causes: set[str] = field(default_factory=set)  # why pixels were left out, so far


def working_type(stored: np.dtype[Any]) -> type[np.floating[Any]]:
    return np.float64 if stored.kind == "f" and stored.itemsize > 4 else np.float32


def cleaned(source: Source, corrections: Corrections, dtype: Any) -> Source:
    """Return the source as intensities: (stored - dark - background) / flat, squared if need be."""

    def read(region: Region) -> Array:
        stored = source.read(region)
        faults = [pair for pair in _faults(stored, region, source, corrections) if pair[1].any()]
        with np.errstate(all="ignore"):
            values = stored.astype(dtype, copy=False)
            for cause, bad in faults:
                corrections.causes.add(cause)
                np.copyto(values, np.nan, where=bad)
            _correct(values, region, corrections)
        return values

    return replace(source, dtype=np.dtype(dtype), read=read, mask=None)


def _faults(
    stored: Array, region: Region, source: Source, corrections: Corrections
) -> Iterator[tuple[str, Array]]:
    yield from marked_pixels(stored, source.header)
    if corrections.saturation is not None:
        level = np.float64(corrections.saturation)
        yield f"values of {level:.10g} or more", stored >= level
    elif source.header.highest_valid is not None:
        level = np.float64(source.header.highest_valid)
        yield f"values above the file's saturation, {level:.10g}", stored > level
    for mask in corrections.masks:
        yield f"the mask {mask.name}", mask.read(region)


def _correct(values: Array, region: Region, corrections: Corrections) -> None:
    if corrections.dark:
        values -= corrections.dark.read(region)
    if corrections.background:
        values -= corrections.background
    if corrections.flat:
        values /= corrections.flat.read(region)
    if corrections.amplitudes:
        values *= np.abs(values)  # noise below zero stays below zero
