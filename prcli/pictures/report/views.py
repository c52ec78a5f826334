"""The lines or planes of a field that the report shows, with their coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array
from prcli.pictures.ranges import pixel_aspect
from prcli.pictures.scan_preview import lit_field
from prcli.pictures.words import length_unit
from prcli.result import Result

CHANNELS = ("red", "green", "blue")
_MOST_PIXELS = 900  # a longer side of an image is subsampled


@dataclass(frozen=True)
class View:
    """A line or plane of a field: the index that selects it, and its axes' labels and places."""

    title: str
    index: tuple[int | slice, ...]
    axes: list[tuple[str, Array]]
    aspect: float = 1.0  # the length of a unit down the page, over that of one across it

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The coordinates of the left, right, bottom and top edges, for Matplotlib's imshow."""
        (top, bottom), (left, right) = (_edges(positions) for _, positions in self.axes)
        return left, right, bottom, top


def views_of(result: Result) -> list[View]:
    """Return the views to draw: the field itself, its three colours, or three cuts of a volume."""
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
    """Return the amplitude summed over all axes but `axis`."""
    others = tuple(other for other in range(amplitude.ndim) if other != axis)
    return np.asarray(np.nan_to_num(amplitude.sum(axis=others, dtype=float)))


def _occupied(amplitude: Array) -> list[slice]:
    """Return slices that crop a field's empty margins, and subsample it if it is large.

    The step is odd, so that the checkerboard that a wrong origin leaves stays visible.
    """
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
    """Return each axis's label and coordinates within `box`, as lengths if `sizes` are known."""
    names = "zyx"[-len(shape) :]
    pixels = [np.arange(length)[part] for length, part in zip(shape, box, strict=True)]
    if not sizes:
        return [(f"{name} (pixels)", at) for name, at in zip(names, pixels, strict=True)]
    metres = [(at - n // 2) * size for at, n, size in zip(pixels, shape, sizes, strict=True)]
    scale, unit = length_unit(max(float(np.ptp(at)) for at in metres) / 2)
    return [(f"{name} ({unit})", at / scale) for name, at in zip(names, metres, strict=True)]


def _cut(amplitude: Array, box: list[slice], axes: list[tuple[str, Array]], axis: int) -> View:
    """Return the view that cuts a volume across `axis`, through its centre of mass."""
    profile = _profile(amplitude, axis)
    at = round(np.average(np.arange(len(profile)), weights=profile if profile.any() else None))
    index: tuple[int | slice, ...] = (*box[:axis], int(at), *box[axis + 1 :])
    return View(f"{'zyx'[axis]} index {at}", index, axes[:axis] + axes[axis + 1 :])


def _edges(positions: Array) -> tuple[float, float]:
    """Return the outer edges of the first and the last pixel, given the pixels' centres."""
    half = float(positions[1] - positions[0]) / 2 if len(positions) > 1 else 0.5
    return float(positions[0]) - half, float(positions[-1]) + half
