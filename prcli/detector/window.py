"""Cropping about the beam centre and binning, done while reading."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, Shape
from prcli.files.source import Source
from prcli.files.views import taken


@dataclass(frozen=True)
class Window:
    """A crop and a binning along each axis of a source. It may reach beyond the detector."""

    starts: tuple[int, ...]
    lengths: Shape
    bins: Shape
    periodic: bool = False  # zero frequency is in the corner, so the edges meet

    @property
    def shape(self) -> Shape:
        """The shape of the window after binning."""
        return tuple(length // size for length, size in zip(self.lengths, self.bins, strict=True))

    def about(self, centre: tuple[int, ...], periodic: bool = False) -> "Window":
        """Return the window moved so that pixel `centre` lands on index n // 2 of its last axes.

        It wraps around the detector's edges if it is `periodic`, as it always is about the corner.
        """
        leading = len(self.starts) - len(centre)
        starts = (at - n // 2 for at, n in zip(centre, self.lengths[leading:], strict=True))
        periodic = periodic or not any(centre)
        return replace(self, starts=(*self.starts[:leading], *starts), periodic=periodic)

    def image(self, index: tuple[int | np.intp, ...]) -> "Window":
        """Return the unbinned window of one frame, which has this index along the leading axes."""
        count = len(index)
        firsts = (self.starts[axis] + int(at) * self.bins[axis] for axis, at in enumerate(index))
        lengths = (1,) * count + self.lengths[count:]
        return Window((*firsts, *self.starts[count:]), lengths, (1,) * len(lengths), self.periodic)

    def memory(self, source: Source) -> int:
        """Return the bytes of memory that `read` needs: its result, and copies of one block."""
        block = min(math.prod(source.block_shape(self.bins)), math.prod(self.lengths))
        return (math.prod(self.shape) + 3 * block) * source.dtype.itemsize

    def read(self, source: Source) -> Array:
        """Read and bin the window. A bin with a pixel unmeasured or off the detector is NaN."""
        place = []
        for axis in range(source.ndim):
            bins, pixels = self._on_detector(axis, source.shape[axis])
            source = taken(source, axis, pixels)
            place.append(bins)
        values = np.empty(self.shape, source.dtype)
        inside = values[tuple(place)]
        if inside.size < values.size:
            values.fill(np.nan)
        for region in source.blocks(self.bins):
            pairs = zip(region, self.bins, strict=True)
            target = tuple(slice(part.start // size, part.stop // size) for part, size in pairs)
            inside[target] = binned(source.read(region), self.bins)
        return values

    def on_detector(self, shape: Shape) -> tuple[slice, ...]:
        """Return the slices of the binned window that lie on a detector of this shape."""
        return tuple(self._on_detector(axis, length)[0] for axis, length in enumerate(shape))

    def _on_detector(self, axis: int, length: int) -> tuple[slice, range | list[int]]:
        """Return the bins of one axis that lie wholly on the detector, and their pixel indices."""
        start, size, count = self.starts[axis], self.bins[axis], self.shape[axis]
        if self.periodic and not 0 <= start <= length - count * size:
            return slice(0, count), [(start + step) % length for step in range(count * size)]
        first = max(0, -(start // size))
        last = max(first, min(count, (length - start) // size))
        return slice(first, last), range(start + first * size, start + last * size)


def binned(values: Array, bins: Shape) -> Array:
    """Sum the pixels in blocks of shape `bins`. Each length must be a multiple of its bin."""
    for axis, size in enumerate(bins):
        if size > 1:
            before = (slice(None),) * axis
            total = values[(*before, slice(0, None, size))].copy()
            for offset in range(1, size):
                # An overflow is noticed later, and the data are read again in double precision.
                with np.errstate(over="ignore"):
                    total += values[(*before, slice(offset, None, size))]
            values = total
    return values
