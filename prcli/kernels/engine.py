"""The frame engine: a unitary transform in two sweeps over cache-sized tiles.

A frame goes from the object to the detector and back through one work array:

    at_object    rows: inverse transform, visit, forward transform
    at_detector  columns: gather, forward transform, visit, inverse transform, scatter

A visit is a pointwise step on a tile while it is in cache. It gets the tile, flat, and the slice
of the flattened frame that the tile covers. At the detector, frames are flattened transposed.
Tiles, and the order in which their sums are added, do not depend on the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.kernels.fft import ALIGNMENT, Plan, aligned_zeros
from prcli.kernels.threads import share
from prcli.kernels.transpose import gather_columns, scatter_columns

Sums = tuple[float, ...]
Visit = Callable[[Array, slice], Sums | None]

TILE_BYTES = 512 * 1024
_MIN_LINES = 4  # cache lines across a tile of columns, since memory is slow on shorter runs


class FrameEngine:
    """Propagates one frame at a time between the object and a far-field detector, by FFT.

    Multiplying by `scale` once in each direction makes the transform unitary. If the object is zero
    beyond its first `lit_rows`, as in an oversampled frame, the other rows are never visited.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: Any,
        threads: int,
        inverse: bool = False,
        lit_rows: int | None = None,
    ) -> None:
        self.shape = shape
        height, *slab = shape if len(shape) > 1 else (1, *shape)
        self._width, self._height = math.prod(slab), height
        per_line = ALIGNMENT // np.dtype(dtype).itemsize
        per_tile = TILE_BYTES // np.dtype(dtype).itemsize

        # With an odd number of cache lines per row, a column spreads over all cache sets.
        stride = (-(-self._width // per_line) | 1) * per_line
        self._work = aligned_zeros((lit_rows or height, stride), dtype)
        self._rows = _split(len(self._work), max(per_tile // self._width, 1))
        self._columns = _split(self._width, max(per_tile // height, _MIN_LINES * per_line))
        self._slabs = [self._work[a:b, : self._width].reshape(b - a, *slab) for a, b in self._rows]
        self._threads = min(threads, max(len(self._rows), len(self._columns)))

        size = max(self._rows[0][1] * self._width, self._columns[0][1] * height)
        self._row_tiles: list[dict[int, _Rows]] = []
        self._column_tiles: list[dict[int, _Columns]] = []
        for _ in range(self._threads):
            buffers = aligned_zeros((size,), dtype), aligned_zeros((size,), dtype)
            by_count = {len(view): view for view in self._slabs}
            self._row_tiles.append({n: _Rows(buffers, v, inverse) for n, v in by_count.items()})
            counts = {b - a for a, b in self._columns}
            self._column_tiles.append({n: _Columns(buffers, n, height, inverse) for n in counts})
        rows, columns = self._row_tiles[0], self._column_tiles[0]
        self.scale = 1 / (
            rows[self._rows[0][1]].norm_factor * columns[self._columns[0][1]].norm_factor
        )

    def at_object(self, visit: Visit, *, receive: bool, send: bool) -> Sums:
        """Apply `visit` to each tile of the wave at the object, and return its total sums.

        With `receive`, first finish the transform back from the detector. With `send`, afterwards
        begin the transform to the detector.
        """

        def work(index: int, thread: int) -> None:
            """Receive, visit and send one tile of rows."""
            (start, stop), slab = self._rows[index], self._slabs[index]
            tile = self._row_tiles[thread][stop - start]
            if receive:
                tile.receive(slab)
            sums[index] = visit(tile.wave, slice(start * self._width, stop * self._width))
            if send:
                tile.send(slab)

        sums: list[Sums | None] = [None] * len(self._rows)
        share(work, len(sums), self._threads)
        return _total(sums)

    def at_detector(self, visit: Visit, *, receive: bool = True, send: bool = True) -> Sums:
        """Apply `visit` to each tile of the wave at the detector, and return its total sums.

        With `receive`, first finish the transform from the object. With `send`, afterwards begin
        the transform back to the object.
        """

        def work(index: int, thread: int) -> None:
            """Receive, visit and send one tile of columns."""
            start, stop = self._columns[index]
            tile = self._column_tiles[thread][stop - start]
            if receive:
                tile.receive(self._work, start)
            sums[index] = visit(tile.wave, slice(start * self._height, stop * self._height))
            if send:
                tile.send(self._work, start)

        sums: list[Sums | None] = [None] * len(self._columns)
        share(work, len(sums), self._threads)
        return _total(sums)


class _Rows:
    """One thread's buffers and plans for a tile of rows, or in 3-D of planes."""

    def __init__(self, buffers: tuple[Array, Array], slab: Array, inverse: bool) -> None:
        self.wave = buffers[0][: slab.size]
        self._natural = self.wave.reshape(slab.shape)
        self._planes = slab.ndim == 3
        self._last = self._natural
        self.norm_factor = 1.0
        if self._planes:
            # Planes are left transposed in the work array, which saves transposing them back.
            self._spare = buffers[1][: slab.size].reshape(slab.shape)
            self._last = self.wave.reshape(len(slab), *slab.shape[:0:-1])
            self._first_on = Plan(self._natural, self._spare, not inverse)
            self._first_back = Plan(self._spare, self._natural, inverse)
            self.norm_factor = self._first_on.norm_factor
        stored = slab.reshape(self._last.shape)
        self._on = Plan(self._last, stored, not inverse)
        self._back = Plan(stored, self._last, inverse)
        self.norm_factor *= self._on.norm_factor

    def send(self, slab: Array) -> None:
        """Transform the tile towards the detector, into its slab of the work array."""
        if self._planes:
            self._first_on(self._natural, self._spare)
            for plane, turned in zip(self._spare, self._last, strict=True):
                gather_columns(plane, 0, turned)
        self._on(self._last, slab.reshape(self._last.shape))

    def receive(self, slab: Array) -> None:
        """Transform a slab of the work array back to the object, into the tile."""
        self._back(slab.reshape(self._last.shape), self._last)
        if self._planes:
            for turned, plane in zip(self._last, self._spare, strict=True):
                gather_columns(turned, 0, plane)
            self._first_back(self._spare, self._natural)


class _Columns:
    """One thread's buffers and plans for a tile of columns."""

    def __init__(self, buffers: tuple[Array, Array], count: int, height: int, inverse: bool):
        self.wave = buffers[0][: count * height]
        self._transformed = self.wave.reshape(count, height)
        self._gathered = buffers[1][: count * height].reshape(count, height)
        self._on = Plan(self._gathered, self._transformed, not inverse)
        self._back = Plan(self._transformed, self._gathered, inverse)
        self.norm_factor = self._on.norm_factor

    def receive(self, work: Array, first: int) -> None:
        """Gather the work array's columns from `first` on, and transform them into the tile."""
        gather_columns(work, first, self._gathered)
        self._on(self._gathered, self._transformed)

    def send(self, work: Array, first: int) -> None:
        """Transform the tile back, and scatter it to the work array's columns from `first` on."""
        self._back(self._transformed, self._gathered)
        scatter_columns(self._gathered, work, first)


def _split(length: int, most: int) -> list[tuple[int, int]]:
    """Divide a length into (start, stop) ranges of at most `most`, in multiples of 8 if large."""
    step = most - most % 8 if most > 8 else most
    return [(start, min(start + step, length)) for start in range(0, length, step)]


def _total(sums: list[Sums | None]) -> Sums:
    """Add up the tiles' sums in order, skipping the tiles that returned none."""
    return tuple(map(sum, zip(*(part for part in sums if part), strict=True)))
