"""The frame engine: a unitary transform in two sweeps over cache-sized tiles.

A frame goes from the object to the detector and back through one work array:

    at_object    rows: inverse transform, visit, forward transform
    at_detector  columns: forward transform, visit, inverse transform

A visit is a pointwise step on a tile while it is in cache. It gets the tile, flat, and the slice
of the flattened frame that the tile covers. At the detector, frames are flattened transposed.
Tiles, and the order in which their sums are added, do not depend on the number of threads.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.kernels.aligned import ALIGNMENT, aligned_zeros
from prcli.kernels.fft import ColumnFFT, RowFFT
from prcli.kernels.panels import PANELS
from prcli.kernels.threads import share
from prcli.kernels.vectors import WIDTH

Sums = tuple[float, ...]
Visit = Callable[[Array, slice], Sums | None]

# A tile takes between this and twice as many bytes. Larger tiles have less overhead, but a frame
# gets them only if that leaves _TILES of them to share between threads.
TILE_BYTES, _TILES = 512 * 1024, 16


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
        least = TILE_BYTES // np.dtype(dtype).itemsize
        per_tile = min(max(math.prod(shape) // _TILES, least), 2 * least)

        # With an odd number of cache lines per row, a column spreads over all cache sets.
        stride = (-(-self._width // per_line) | 1) * per_line
        self._work = aligned_zeros((lit_rows or height, stride), dtype)
        self._rows = _split(len(self._work), max(per_tile // self._width, 1))
        self._columns = _split(self._width, max(per_tile // height, PANELS * per_line))
        slabs = [self._work[a:b, : self._width].reshape(b - a, *slab) for a, b in self._rows]
        self._slabs = [each if len(slab) > 1 else each[None] for each in slabs]
        self._threads = min(threads, max(len(self._rows), len(self._columns)))

        size = max(self._rows[0][1] * self._width, self._columns[0][1] * height)
        kind, cached = _Planes if len(slab) > 1 else _Rows, len(slabs) == 1
        self._row_tiles: list[dict[int, _Rows | _Planes]] = []
        self._column_tiles: list[dict[int, _Columns]] = []
        for _ in range(self._threads):
            buffers = aligned_zeros((size,), dtype), aligned_zeros((size,), dtype)
            by_size = {view.size: view for view in self._slabs}
            self._row_tiles.append(
                {n: kind(buffers, v, inverse, cached) for n, v in by_size.items()}
            )
            counts = {b - a for a, b in self._columns}
            self._column_tiles.append({n: _Columns(buffers, n, height, inverse) for n in counts})
        rows, columns = self._row_tiles[0], self._column_tiles[0]
        self.scale = 1 / (
            rows[self._slabs[0].size].norm_factor * columns[self._columns[0][1]].fft.norm_factor
        )

    def at_object(self, visit: Visit, *, receive: bool, send: bool) -> Sums:
        """Apply `visit` to each tile of the wave at the object, and return its total sums.

        With `receive`, first finish the transform back from the detector. With `send`, afterwards
        begin the transform to the detector.
        """

        def work(index: int, thread: int) -> None:
            """Receive, visit and send one tile of rows."""
            (start, stop), slab = self._rows[index], self._slabs[index]
            tile = self._row_tiles[thread][slab.size]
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
                tile.fft(self._work[None], start, tile.rows)
            sums[index] = visit(tile.wave, slice(start * self._height, stop * self._height))
            if send:
                tile.fft.adjoint(tile.rows, self._work[None], start)

        sums: list[Sums | None] = [None] * len(self._columns)
        share(work, len(sums), self._threads)
        return _total(sums)


class _Rows:
    """One thread's buffer and transforms for a tile of rows."""

    def __init__(self, buffers: tuple[Array, Array], slab: Array, inverse: bool, cached: bool):
        self.wave = buffers[0][: slab.size]
        self._rows = self.wave.reshape(slab.shape)
        self._on = RowFFT(self._rows, slab, not inverse, cached)
        self._back = RowFFT(slab, self._rows, inverse, cached)
        self.norm_factor = self._on.norm_factor

    def send(self, slab: Array) -> None:
        """Transform the tile towards the detector, into its slab of the work array."""
        self._on(self._rows, slab)

    def receive(self, slab: Array) -> None:
        """Transform a slab of the work array back to the object, into the tile."""
        self._back(slab, self._rows)


class _Planes:
    """One thread's buffers and transforms for a tile of a volume's planes.

    Planes are left transposed in the work array, which saves transposing them back.
    """

    def __init__(self, buffers: tuple[Array, Array], slab: Array, inverse: bool, cached: bool):
        self.wave, self._turned = buffers[0][: slab.size], (len(slab), *slab.shape[:0:-1])
        self._planes = self.wave.reshape(slab.shape)
        self._between = buffers[1][: slab.size].reshape(slab.shape)
        self._on = RowFFT(self._planes, self._between, not inverse, cached)
        self._back = RowFFT(self._between, self._planes, inverse, cached)
        stored, spare = slab.reshape(self._turned), self.wave.reshape(self._turned)
        self._columns = ColumnFFT(stored, spare, not inverse)
        self.norm_factor = self._on.norm_factor * self._columns.norm_factor

    def send(self, slab: Array) -> None:
        """Transform the tile towards the detector, into its slab of the work array."""
        self._on(self._planes, self._between)
        self._columns(self._between, 0, slab.reshape(self._turned))

    def receive(self, slab: Array) -> None:
        """Transform a slab of the work array back to the object, into the tile."""
        self._columns.adjoint(slab.reshape(self._turned), self._between, 0)
        self._back(self._between, self._planes)


class _Columns:
    """One thread's buffer and transform for a tile of columns, which it holds as its rows."""

    def __init__(self, buffers: tuple[Array, Array], count: int, height: int, inverse: bool):
        self.wave = buffers[0][: count * height]
        self.rows, spare = (each[: count * height].reshape(1, count, height) for each in buffers)
        self.fft = ColumnFFT(self.rows, spare, not inverse)


def _split(length: int, most: int) -> list[tuple[int, int]]:
    """Divide a length into (start, stop) ranges of about `most`, in multiples of 8 if large.

    They are nearly equal, with the longest first, so that threads finish together.
    """
    unit = WIDTH if most >= WIDTH else 1
    groups = np.array_split(range(0, length, unit), math.ceil(length / most))
    return [(int(group[0]), min(int(group[-1]) + unit, length)) for group in groups]


def _total(sums: list[Sums | None]) -> Sums:
    """Add up the tiles' sums in order, skipping the tiles that returned none."""
    return tuple(map(sum, zip(*(part for part in sums if part), strict=True)))
