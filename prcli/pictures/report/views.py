"""The parts of a field that a report shows, and the axes that they stand on."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array
from prcli.pictures.ranges import pixel_aspect
from prcli.pictures.scan_preview import lit_field
from prcli.pictures.words import length_unit
from prcli.result import Result

CHANNELS = ("red", "green", "blue")
_MOST_PIXELS = 900  # along a side


@dataclass(frozen=True)
class View:
    """A line or a plane: an index into the field, and each remaining axis's name and positions."""

    title: str
    index: tuple[int | slice, ...]
    axes: list[tuple[str, Array]]
    aspect: float = 1.0  # the length of a unit down the page, over that of one across it

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (top, bottom), (left, right) = (_edges(positions) for _, positions in self.axes)
        return left, right, bottom, top


def views_of(result: Result) -> list[View]:
    """One view for a plain field; one for each channel of a colour one, or each cut of a volume."""
    colour = bool(result.facts.get("colour"))
    amplitude = abs(result.field).sum(axis=0) if colour else abs(lit_field(result))
    box = _occupied(amplitude)
    axes = _axes(amplitude.shape, box, result.facts.get("field_pixel_size"))
    if "shots" in result.facts:
        axes[0] = ("shot", np.arange(len(amplitude))[box[0]])
    aspect = 1.0 if result.facts.get("field_pixel_size") else pixel_aspect(result)
    views = [View("", tuple(box), axes, aspect)]
    if amplitude.ndim == 3:
        views = [_cut(amplitude, box, axes, axis) for axis in range(3)]
    if not colour:
        return views
    first = views[0]
    return [
        replace(
            first, title=", ".join(filter(None, (name, first.title))), index=(channel, *first.index)
        )
        for channel, name in enumerate(CHANNELS)
    ]


def _profile(amplitude: Array, axis: int) -> Array:
    others = tuple(other for other in range(amplitude.ndim) if other != axis)
    return np.asarray(np.nan_to_num(amplitude.sum(axis=others, dtype=float)))


def _occupied(amplitude: Array) -> list[slice]:
    """Leave out empty margins. Pixels are picked at an odd step, which shows a checkerboard."""
    box = []
    for axis, length in enumerate(amplitude.shape):
        filled = np.flatnonzero(_profile(amplitude, axis))
        first, last = (int(filled[0]), int(filled[-1])) if len(filled) else (0, length)
        border = max((last - first) // 8, 2)
        start, stop = max(first - border, 0), min(last + 1 + border, length)
        step = math.ceil((stop - start) / _MOST_PIXELS) | 1
        box.append(slice(start, stop, step) if amplitude.ndim > 1 else slice(0, length, 1))
    return box


def _axes(
    shape: tuple[int, ...], box: list[slice], sizes: list[float] | None
) -> list[tuple[str, Array]]:
    names = "zyx"[-len(shape) :]
    pixels = [np.arange(length)[part] for length, part in zip(shape, box, strict=True)]
    if not sizes:
        return [(f"{name} (pixels)", at) for name, at in zip(names, pixels, strict=True)]
    metres = [(at - n // 2) * size for at, n, size in zip(pixels, shape, sizes, strict=True)]
    scale, unit = length_unit(max(float(np.ptp(at)) for at in metres) / 2)
    return [(f"{name} ({unit})", at / scale) for name, at in zip(names, metres, strict=True)]


def _cut(amplitude: Array, box: list[slice], axes: list[tuple[str, Array]], axis: int) -> View:
    """Cut a volume through its centre of mass."""
    profile = _profile(amplitude, axis)
    at = round(np.average(np.arange(len(profile)), weights=profile if profile.any() else None))
    index: tuple[int | slice, ...] = (*box[:axis], int(at), *box[axis + 1 :])
    return View(f"{'zyx'[axis]} index {at}", index, axes[:axis] + axes[axis + 1 :])


def _edges(positions: Array) -> tuple[float, float]:
    half = float(positions[1] - positions[0]) / 2 if len(positions) > 1 else 0.5
    return float(positions[0]) - half, float(positions[-1]) + half
