"""A least-recently-used cache of frames in memory, in front of a scratch file or a cluster.

The plan makes hundreds of short passes over one patch of the scan. With the cache, that patch is
fetched only once.
"""

from collections.abc import Iterator

import numpy as np

from prcli.arrays import Array
from prcli.scan.frames.store import Block, Hits, LocalStore, Store, block_rows

_ABSENT = -1


class Cache(LocalStore):
    """A read-only store that holds up to `capacity` frames of another store in memory."""

    def __init__(self, behind: Store, capacity: int) -> None:
        super().__init__(behind.count, behind.packing, behind.engine, behind.watcher)
        self._behind, self.capacity = behind, capacity
        self._values = np.empty((capacity, *self.packing.frame_shape), self.packing.stored_type)
        self._slots = np.full(behind.count, _ABSENT)  # for each frame
        self._last_use = np.zeros(capacity, int)  # for each slot

    @property
    def hits(self) -> Hits:
        """The cosmic hits that the store behind the cache has left out."""
        return self._behind.hits

    def take(self, frames: Array) -> Array:
        """Return a copy of some frames' packed values, fetching those that are not cached."""
        return np.asarray(self._values[self._fetch(frames)])

    def put(self, frames: Array, values: Array) -> None:
        """Raise TypeError, since frames may be changed only in the store behind the cache."""
        raise TypeError("Frames are changed in the store behind a cache.")

    def _blocks(self, frames: Array) -> Iterator[Block]:
        """Fetch the frames into the cache, and yield them in blocks."""
        slots = self._fetch(frames)
        for rows in block_rows(len(frames), self.packing.frame_shape):
            yield Block(rows, self._values, slots[rows])

    def _fetch(self, frames: Array) -> Array:
        """Return the frames' slots, fetching absent frames over the least recently used ones."""
        if self._hits is not self.hits:  # other hits are left out now, so the cache is stale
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
