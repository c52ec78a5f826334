"""Reads a scan's frames a block at a time, since all of them together may not fit in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector import orientation
from prcli.detector.window import Window
from prcli.files.source import Region, Source
from prcli.files.views import in_memory, taken
from prcli.watcher import Watcher

_LARGEST_BLOCK = 1 << 24  # values, for files whose chunks run through many frames


@dataclass(frozen=True, eq=False)
class FrameReader:
    """Reads any frames of a stack as intensities, with NaN where nothing was measured."""

    source: Source  # cleaned
    window: Window
    turn: str = "none"
    # Opens the same files in another process. It can be pickled, which open files cannot.
    reopen: "Callable[[], FrameReader] | None" = None

    @classmethod
    def of(cls, intensities: Array) -> Self:
        """Return a reader of cleaned frames that are already in memory."""
        window = Window((0, 0, 0), intensities.shape, (1, 1, 1))
        return cls(in_memory("the intensities", intensities), window)

    @property
    def shape(self) -> Shape:
        """The shape (frames, rows, columns) of the scan, after cropping, binning and turning."""
        *_, rows, columns = self.window.shape
        frame = (columns, rows) if orientation.transposes(self.turn) else (rows, columns)
        return (self.window.shape[0], *frame)

    @property
    def block_frames(self) -> int:
        """How many frames are read at a time: whole chunks of the file, as far as they fit."""
        pixels = math.prod(self.window.lengths[1:])
        return min(self.source.block_shape()[0], max(_LARGEST_BLOCK // pixels, 1))

    @property
    def block_memory(self) -> int:
        """The bytes of memory that reading one block takes: stored, cleaned and cropped."""
        frames = self.block_frames
        return 3 * frames * math.prod(self.window.lengths[1:]) * self.source.dtype.itemsize

    def blocks(self, numbers: Array) -> Iterator[tuple[slice, Array]]:
        """Read the frames with these ascending numbers, a block at a time.

        Each item is a slice of `numbers`, and the frames that it names.
        """
        starts = np.flatnonzero(np.diff(numbers // self.block_frames, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=True):
            yield slice(start, stop), self._block(numbers[start:stop])

    def read(self, numbers: Array) -> Array:
        """Read the frames with these ascending numbers into one array."""
        values = np.empty((len(numbers), *self.shape[1:]), self.source.dtype)
        for rows, block in self.blocks(numbers):
            values[rows] = block
        return values

    def _block(self, numbers: Array) -> Array:
        """Read some frames of one block, cropped, binned and turned."""
        # Frames that share a chunk are read together, or else it would be unpacked for each.
        shares_chunks = self.source.chunks[0] > 1
        wanted = range(numbers[0], numbers[-1] + 1) if shares_chunks else numbers.tolist()
        window = replace(self.window, lengths=(len(wanted), *self.window.lengths[1:]))
        values = window.read(taken(self.source, 0, wanted))
        if len(wanted) > len(numbers):
            values = values[numbers - numbers[0]]
        return orientation.turned(values, self.turn)


def followed(source: Source, watcher: Watcher) -> Source:
    """Return a view of a source that reports the progress of its reading to the watcher."""

    def read(region: Region) -> Array:
        """Report the region's first frame as the progress, and read the region."""
        watcher.frames_done(region[0].start, source.shape[0])
        return source.read(region)

    return replace(source, read=read)
