"""The work arrays of one thread of the scan engine."""

from typing import Any

from prcli.arrays import Array, Shape, real_type
from prcli.kernels.aligned import aligned_zeros
from prcli.kernels.scan_sweeps import Space
from prcli.kernels.strips import padded, strip_fft, zero_strips
from prcli.kernels.vectors import WIDTH


class WorkArrays:
    """One thread's FFTs and arrays for windows of one shape. Each array is made on first use."""

    def __init__(self, shape: Shape, dtype: Any, near: bool) -> None:
        self._shape, self._dtype, self._near = shape, dtype, near
        self.ffts = strip_fft(shape[0], dtype), strip_fft(shape[1], dtype)
        self._space: Space | None = None
        self._stacks: dict[tuple[str, Shape], Array] = {}

    def space(self, instants: int, modes: int) -> Space:
        """Return the arrays for the waves of a frame with this many instants and modes."""
        if self._space is None or self._space.probes.shape[:2] != (instants, modes):
            self._space = None  # frees the old arrays first
            self._space = self._new_space(instants, modes)
        return self._space

    def stack(self, purpose: str, count: int, upright: bool = True) -> Array:
        """Return strips for `count` windows or spectra, which are reused for the same purpose."""
        key = purpose, self._shape if upright else self._shape[::-1]
        if key not in self._stacks or len(self._stacks[key]) < count:
            self._stacks[key] = zero_strips((count, *key[1]), self._dtype)
        return self._stacks[key][:count]

    def _new_space(self, instants: int, modes: int) -> Space:
        """Allocate the arrays that `space` returns."""
        upright, turned, dtype = self._shape, self._shape[::-1], self._dtype
        spectra = zero_strips((instants, modes, *turned), dtype)
        rows, columns = upright if self._near else turned
        # With an odd number of cache lines in each row, a column spreads over the cache's sets.
        cache_lines = -(-columns // (2 * WIDTH)) | 1
        return Space(
            *self.ffts,
            zero_strips(upright, dtype),
            zero_strips(turned, dtype),
            zero_strips((instants, *upright), dtype),
            zero_strips((instants, modes, *upright), dtype),
            spectra,
            zero_strips((instants, modes, *upright), dtype) if self._near else spectra,
            aligned_zeros((padded(rows), cache_lines * 2 * WIDTH), real_type(dtype)),
            aligned_zeros((2 * WIDTH,), dtype),
        )
