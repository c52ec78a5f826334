"""Keeps the frames that were used last in memory, in front of a scratch file or a cluster.

The plan makes hundreds of short passes over one patch of the scan, which is thus fetched once.
"""

from collections.abc import Iterator

import numpy as np

from prcli.arrays import Array
from prcli.scan.frames.store import Block, Hits, LocalStore, Store, block_rows

_ABSENT = -1


class Cache(LocalStore):
    """Serves any `capacity` frames of another store at a time."""

    def __init__(self, behind: Store, capacity: int) -> None:
        super().__init__(behind.count, behind.packing, behind.engine, behind.watcher)
        self._behind, self.capacity = behind, capacity
        self._values = np.empty((capacity, *self.packing.frame_shape), self.packing.stored_type)
        self._slots = np.full(behind.count, _ABSENT)  # for each frame
        self._last_use = np.zeros(capacity, int)  # for each slot

    @property
    def hits(self) -> Hits:
        return self._behind.hits

    def take(self, frames: Array) -> Array:
        return np.asarray(self._values[self._held(frames)])

    def put(self, frames: Array, values: Array) -> None:
        raise TypeError("Frames are changed in the store behind a cache.")

    def _blocks(self, frames: Array) -> Iterator[Block]:
        slots = self._held(frames)
        for rows in block_rows(len(frames), self.packing.frame_shape):
            yield Block(rows, self._values, slots[rows])

    def _held(self, frames: Array) -> Array:
        """Return the frames' slots. Absent ones replace those that were used least recently."""
        if self._hits is not self.hits:  # other values have been left out since
            self._hits, self._slots[:] = self.hits, _ABSENT
        slots, now = self._slots[frames], self._last_use.max() + 1
        self._last_use[slots[slots != _ABSENT]] = now
        if len(absent := np.unique(frames[slots == _ABSENT])):
            freed = np.argsort(self._last_use, kind="stable")[: len(absent)]
            self._slots[np.isin(self._slots, freed)] = _ABSENT
            for rows in block_rows(len(absent), self.packing.frame_shape):
                self._values[freed[rows]] = self._behind.take(absent[rows])
            self._slots[absent], self._last_use[freed] = freed, now
        return np.asarray(self._slots[frames])
