"""Lazy views of a `Source`: transposed, indexed, joined, converted or broadcast.

Nothing is read until a region of the view is asked for.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.files.source import Region, Source, region_shape, row_chunks


def rearranged(source: Source, axes: Sequence[int | None]) -> Source:
    """Transpose a source so that its axes are in the order `axes`.

    None in `axes` inserts an axis of length 1. An axis that is left out is dropped, and must have
    length 1.
    """
    if list(axes) == list(range(source.ndim)):
        return source
    kept = [axis for axis in axes if axis is not None]
    order = kept + [axis for axis in range(source.ndim) if axis not in kept]

    def stored(region: Region) -> Region:
        """Convert a region of the view to the same region on the source's own axes."""
        parts = dict(zip(axes, region, strict=True))
        return tuple(parts.get(axis, slice(0, 1)) for axis in range(source.ndim))

    return replace(
        source,
        shape=tuple(1 if axis is None else source.shape[axis] for axis in axes),
        chunks=tuple(1 if axis is None else source.chunks[axis] for axis in axes),
        read=lambda at: source.read(stored(at)).transpose(order).reshape(region_shape(at)),
        check=lambda at: source.check(stored(at)),
        mask=source.mask and rearranged(source.mask, axes),
        raw=source.raw and rearranged(source.raw, axes),
    )


def squeezed(source: Source) -> Source:
    """Drop the axes of length 1. A single value keeps one axis."""
    axes = [axis for axis, length in enumerate(source.shape) if length != 1]
    return rearranged(source, axes or [None])


def moved(source: Source, axis: int, place: int) -> Source:
    """Move one axis of a source to a new place, like `np.moveaxis`."""
    axes = list(range(source.ndim))
    axes.insert(place, axes.pop(axis))
    return rearranged(source, axes)


def with_axis(source: Source, place: int = 0) -> Source:
    """Insert an axis of length 1 at `place`, like `np.expand_dims`."""
    return rearranged(source, [*range(place), None, *range(place, source.ndim)])


def taken(source: Source, axis: int, indices: Sequence[int]) -> Source:
    """Select indices along one axis, like `np.take`. The other indices are never read."""
    if indices == range(source.shape[axis]):
        return source

    def runs(region: Region) -> Iterator[Region]:
        """Yield a region's parts in the source, one for each run of adjacent indices."""
        wanted = enumerate(indices[region[axis]])
        for _, group in itertools.groupby(wanted, lambda pair: pair[1] - pair[0]):
            run = [index for _, index in group]
            yield _put(region, axis, slice(run[0], run[-1] + 1))

    def check(region: Region) -> None:
        """Refuse a region if any of its selected indices is incomplete in the source."""
        for run in runs(region):
            source.check(run)

    return replace(
        source,
        shape=_put(source.shape, axis, len(indices)),
        read=lambda region: _concatenate([source.read(run) for run in runs(region)], axis),
        check=check,
        mask=source.mask and taken(source.mask, axis, indices),
        raw=source.raw and taken(source.raw, axis, indices),
    )


def region_of(whole: Source, start: Shape | None, shape: Shape) -> Source:
    """Cut the part with this `shape`, from pixel `start`, out of a whole detector's image.

    The image is returned uncut if `start` is None, or if the part would not fit in it.
    """
    if start is None or len(start) > min(whole.ndim, len(shape)):
        return whole
    axes = range(-len(start), 0)
    if any(not 0 <= start[axis] <= whole.shape[axis] - shape[axis] for axis in axes):
        return whole
    for axis in axes:
        whole = taken(whole, whole.ndim + axis, range(start[axis], start[axis] + shape[axis]))
    return whole


def joined(parts: Sequence[Source], axis: int = 0) -> Source:
    """Concatenate sources along an axis. The result has the name and header of the first."""
    starts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]
    dtype = np.result_type(*{part.dtype for part in parts})

    def pieces(region: Region) -> Iterator[tuple[Source, Region]]:
        """Yield each source that a region overlaps, with the overlap in that source's indices."""
        start, stop = region[axis].start, region[axis].stop
        for k in range(bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop)):
            own = slice(max(start, starts[k]) - starts[k], min(stop, starts[k + 1]) - starts[k])
            yield parts[k], _put(region, axis, own)

    def read(region: Region) -> Array:
        """Read a region from the sources that it overlaps, and concatenate the values."""
        values = _concatenate([part.read(own) for part, own in pieces(region)], axis)
        return values.astype(dtype, copy=False)

    def check(region: Region) -> None:
        """Refuse a region that is incomplete in any of the sources that it overlaps."""
        for part, own in pieces(region):
            part.check(own)

    masked = any(part.mask for part in parts)
    converted = any(part.raw for part in parts)
    return replace(
        parts[0],
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        shape=_put(parts[0].shape, axis, starts[-1]),
        dtype=dtype,
        read=read,
        check=check,
        mask=joined([part.mask or _all_good(part) for part in parts], axis) if masked else None,
        raw=joined([part.raw or part for part in parts], axis) if converted else None,
        warnings=_merged_warnings(part.warnings for part in parts),
    )


def unrolled(source: Source) -> Source:
    """Merge the first two axes, a raster's lines and its frames in a line, into one of frames."""
    axes = range(1, source.ndim)
    lines = (taken(source, 0, range(line, line + 1)) for line in range(source.shape[0]))
    frames = joined([rearranged(line, axes) for line in lines])
    header = replace(source.header, raster=source.shape[:2])
    return replace(frames, header=header, frames_last=False)


def absent(like: Source, count: int, message: str, axis: int = 0) -> Source:
    """Return a placeholder for `count` missing frames, which raises `message` if it is read.

    So a run is refused only if it needs those frames.
    """

    def refuse(region: Region) -> NoReturn:
        """Raise the error that explains why these frames are missing."""
        raise InputError(message)

    shape = _put(like.shape, axis, count)
    return replace(like, shape=shape, read=refuse, check=refuse, mask=None, raw=None)


def mapped(source: Source, convert: Callable[[Array], Array], dtype: Any) -> Source:
    """Return a view that applies `convert` to the values as they are read, giving `dtype`."""
    return replace(source, dtype=np.dtype(dtype), read=lambda at: convert(source.read(at)))


def converted(source: Source, convert: Callable[[Array, Region], Array], note: str) -> Source:
    """Return a floating-point view that applies a calibration which the file prescribes.

    The stored values stay available as `raw`, since the marks of bad pixels are found in those.
    """
    dtype = np.result_type(source.dtype, np.float32)

    def read(region: Region) -> Array:
        """Read a region, and apply the calibration to it in double precision."""
        with np.errstate(all="ignore"):
            values = source.read(region).astype(np.result_type(dtype, np.float64))
            return convert(values, region).astype(dtype, copy=False)

    raw = source.raw or replace(source, mask=None)
    return replace(source, dtype=dtype, read=read, raw=raw, notes=(*source.notes, note))


def rescaled(source: Source, scale: float, offset: float, fields: str) -> Source:
    """Return a view of stored * scale + offset. `fields` names the metadata that gave both."""
    if (scale, offset) == (1, 0):
        return source
    note = f"Multiplied the stored values by {scale:g} and added {offset:g}, following {fields}."
    return converted(source, lambda values, _: values * scale + offset, note)


def broadcast(source: Source, shape: Shape) -> Source:
    """Repeat a source to fill a shape, like `np.broadcast_to`. What is read is read-only."""
    source = rearranged(source, [*[None] * (len(shape) - source.ndim), *range(source.ndim)])
    if source.shape == shape:
        return source
    loaded: list[Array] = []

    def read(region: Region) -> Array:
        """Return a region of the broadcast array, loading the whole source on first use."""
        if not loaded:
            loaded.append(np.broadcast_to(source.load(), shape))
        return loaded[0][region]

    return replace(source, shape=shape, read=read, check=lambda _: source.check(source.whole))


def spread(part: Source, data: Source) -> Source | None:
    """Broadcast a mask or a correction over the data, or return None if it does not fit.

    It may have the shape of one frame or of all the data. Axes of length 1 in the data are ignored.
    """
    axes = [axis for axis, length in enumerate(data.shape) if length != 1][-part.ndim :]
    if part.shape != tuple(data.shape[axis] for axis in axes) or part.dtype.kind == "c":
        return None
    places = [axes.index(axis) if axis in axes else None for axis in range(data.ndim)]
    return broadcast(rearranged(part, places), data.shape)


def union(masks: list[Source]) -> Source:
    """Combine masks into one that marks each pixel that any of them marks."""

    def read(region: Region) -> Array:
        """Return the logical OR of all the masks in a region."""
        bad: Array = np.logical_or.reduce([mask.read(region) for mask in masks])
        return bad

    name = " and ".join(mask.name for mask in masks)
    return masks[0] if len(masks) == 1 else replace(masks[0], name=name, read=read)


def _merged_warnings(lists: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    """Combine the warnings of joined files. Of more than three, keep two and count the rest.

    A thousand files may each bring the same warning under their own name.
    """
    texts = tuple(dict.fromkeys(itertools.chain.from_iterable(lists)))
    return texts if len(texts) <= 3 else (*texts[:2], f"{len(texts) - 2} more such warnings.")


def _all_good(source: Source) -> Source:
    """Return a mask with the shape of a source that marks no pixel as bad."""
    return replace(source, dtype=np.dtype(bool), read=lambda at: np.zeros(region_shape(at), bool))


def _put(items: tuple[Any, ...], axis: int, item: Any) -> tuple[Any, ...]:
    """Return a copy of a tuple with the entry at `axis` replaced by `item`."""
    return (*items[:axis], item, *items[axis + 1 :])


def _concatenate(arrays: list[Array], axis: int) -> Array:
    """Concatenate arrays along an axis, without copying if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)


def in_memory(like: Source | str, values: Array) -> Source:
    """Wrap an array as a source. `like` is its name, or a source whose metadata it takes."""

    def read(region: Region) -> Array:
        """Return a copy of a region of the array."""
        return values[region].copy()

    source = Source("", "array", (), values.shape, values.dtype, row_chunks(values.shape), read)
    if isinstance(like, str):
        return replace(source, name=like)
    own = ("shape", "dtype", "chunks", "read", "check", "mask", "raw")
    return replace(like, **{name: getattr(source, name) for name in own})
