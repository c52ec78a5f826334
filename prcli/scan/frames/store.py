"""A scan's packed frames, and the passes over them, wherever they are kept.

Every store visits the frames in the same blocks and in the same order. So a run gives the same
field, bit for bit, whether its frames are in memory or in a scratch file.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector.scans.reader import FrameReader
from prcli.kernels.scan_engine import ScanEngine, ScanPass
from prcli.scan.frames.packing import Packing
from prcli.stopping import abortable
from prcli.watcher import Watcher

Answer = TypeVar("Answer")
Given = Callable[[Array], tuple[Any, ...]]  # makes the extra arguments for some rows of frames

_BLOCK_VALUES, _LEAST_BLOCK = 1 << 23, 32  # a block has enough frames for many threads


class Hits(NamedTuple):
    """The cosmic hits left out of the frames: their ascending flat indices, and their values."""

    places: Array = np.zeros(0, np.intp)
    values: Array = np.zeros(0)


class Block(NamedTuple):
    """A block of frames: `rows` slices a list of frames, and `values[slots]` is their data."""

    rows: slice
    values: Array
    slots: Array


class Store(ABC):
    """The interface to a scan's packed frames, numbered from 0, wherever they are kept."""

    def __init__(self, count: int, packing: Packing, engine: ScanEngine, watcher: Watcher) -> None:
        self.count, self.packing, self.engine, self.watcher = count, packing, engine, watcher
        self._hits = Hits()

    @property
    def hits(self) -> Hits:
        """The cosmic hits that are currently left out of the frames."""
        return self._hits

    def intensities(self, at: ScanPass) -> Iterator[Array]:
        """Yield each frame's fitted intensities, in the packed layout. No frame is read."""
        none = np.empty((0, *self.packing.frame_shape), self.packing.stored_type)
        return self.engine.intensities(self.packing.stack(none), at)

    @abstractmethod
    def take(self, frames: Array) -> Array:
        """Return a copy of some frames' packed values."""

    @abstractmethod
    def sweep(
        self, at: ScanPass, offset: float, by_field: Array | None, by_probe: Array | None
    ) -> Array:
        """Compare frames with the model: return their sums, and add to the given gradients.

        ScanEngine.sweep has the details. `offset` is that of the Poisson likelihood, or 0.
        """

    @abstractmethod
    def map(
        self, function: Callable[..., Answer], frames: Array, given: Given = lambda rows: ()
    ) -> list[tuple[Array, Answer]]:
        """Call function(local store, frames, *given(rows)) wherever some of the frames are kept.

        Return a pair for each call: the rows of `frames` that it covered, and its answer.
        """

    @abstractmethod
    def leave_out(self, places: Array) -> None:
        """Mark the values at these flat indices as unmeasured, and restore any earlier ones."""


class LocalStore(Store):
    """A store whose frames this process reads directly, from memory or from a file."""

    @abstractmethod
    def _blocks(self, frames: Array) -> Iterator[Block]:
        """Yield the frames in blocks, which are divided as `block_rows` says."""

    @abstractmethod
    def put(self, frames: Array, values: Array) -> None:
        """Replace some frames' packed values."""

    def fill(self, reader: FrameReader, numbers: Array) -> None:
        """Read and pack the frames that have these numbers in the reader."""
        for rows, intensities in reader.blocks(numbers):
            self.watcher.frames_done(rows.start, len(numbers))
            self.put(np.arange(rows.start, rows.stop), self.packing.packed(intensities))

    def blocks(self, frames: Array) -> Iterator[Block]:
        """Yield the frames in blocks, reporting progress. The next block may overwrite the last."""
        for block in self._blocks(frames):
            if block.rows.start:
                self.watcher.frames_done(block.rows.start, len(frames))
            yield block

    def sweep(
        self, at: ScanPass, offset: float, by_field: Array | None, by_probe: Array | None
    ) -> Array:
        """Compare frames with the model a block at a time, as Store.sweep describes."""
        sums = []
        with abortable():  # a pass over a large scan takes longer than a signal may wait
            for rows, values, slots in self.blocks(at.frames):
                stack = self.packing.stack(values, offset)
                part = replace(at.part(rows), frames=slots)
                sums.append(self.engine.sweep(stack, part, by_field, by_probe))
        return np.concatenate(sums)

    def map(
        self, function: Callable[..., Answer], frames: Array, given: Given = lambda rows: ()
    ) -> list[tuple[Array, Answer]]:
        """Call the function once, in this process, for all the frames."""
        rows = np.arange(len(frames))
        with abortable():
            return [(rows, function(self, frames, *given(rows)))]

    def leave_out(self, places: Array) -> None:
        """Restore the earlier hits, and then mark the values at these indices as unmeasured."""
        with abortable(False):
            self._exchange(self.hits.places, self.hits.values)
            marks = np.full(len(places), self.packing.unmeasured)
            self._hits = Hits(places, self._exchange(places, marks))

    def _exchange(self, places: Array, values: Array) -> Array:
        """Write values at ascending flat indices, and return the values that they replace."""
        owners, pixels = np.divmod(places, self.packing.faulty.size)
        frames, starts = np.unique(owners, return_index=True)
        before = np.empty(len(places), self.packing.stored_type)
        for frame, start, stop in zip(frames, starts, [*starts[1:], len(places)], strict=False):
            packed, own = self.take(frame[None]), slice(start, stop)
            before[own], packed.flat[pixels[own]] = packed.flat[pixels[own]], values[own]
            self.put(frame[None], packed)
        return before


class InMemory(LocalStore):
    """A store that keeps all its frames in one array."""

    def __init__(self, count: int, packing: Packing, engine: ScanEngine, watcher: Watcher) -> None:
        super().__init__(count, packing, engine, watcher)
        self._values = np.empty((count, *packing.frame_shape), packing.stored_type)

    def take(self, frames: Array) -> Array:
        """Return a copy of some frames' packed values."""
        return np.asarray(self._values[frames])

    def put(self, frames: Array, values: Array) -> None:
        """Replace some frames' packed values."""
        self._values[frames] = values

    def _blocks(self, frames: Array) -> Iterator[Block]:
        """Yield the frames in blocks that refer to the stored array, without copying."""
        for rows in block_rows(len(frames), self.packing.frame_shape):
            yield Block(rows, self._values, frames[rows])


def block_length(frame_shape: Shape) -> int:
    """Return the number of frames in a block.

    It is a power of two, so that it is usually a multiple of the length of the engine's chunks.
    """
    fitting = max(_BLOCK_VALUES // math.prod(frame_shape), _LEAST_BLOCK)
    return 1 << (fitting.bit_length() - 1)


def block_rows(count: int, frame_shape: Shape) -> list[slice]:
    """Divide `count` frames into blocks, and return a slice for each block."""
    length = block_length(frame_shape)
    return [slice(start, min(start + length, count)) for start in range(0, max(count, 1), length)]


def cropped(at: ScanPass, window: Shape) -> tuple[ScanPass, tuple[slice, ...]]:
    """Crop a pass's field to the box that its windows cover. Return the new pass and the box."""
    corners = at.places()[0]
    first, last = corners.min(axis=(0, 1)), corners.max(axis=(0, 1)) + window
    box = tuple(map(slice, first, last))
    return replace(at, field=np.ascontiguousarray(at.field[box]), corners=at.corners - first), box
