"""A camera whose pixels do not lie on the grid of the masks' DFT."""

import math
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, Shape


@dataclass(frozen=True)
class Camera:
    """`period` is how many of its pixels span one period of the pattern, or of the near field.

    It is turned by `rotation` radians, and sees the pattern `scale` times too large, both about
    the optical axis. `axis` is the pixel there; a far-field frame wraps round if that is its first.
    """

    shape: Shape
    period: tuple[float, ...]
    axis: Shape
    rotation: float = 0.0
    scale: float = 1.0

    def lines(self) -> list[Array]:
        """Return, for each axis, how many pixels its rows lie from the optical axis."""
        pairs = zip(self.shape, self.axis, strict=True)
        return [(np.arange(n) - at + n // 2) % n - n // 2 for n, at in pairs]

    def offsets(self) -> list[Array]:
        """Return, along each axis, how many pixels from the optical axis each pixel looks."""
        lines = self.lines()
        offsets = [grid / self.scale for grid in np.meshgrid(*lines, indexing="ij")]
        if len(offsets) == 2:
            turned = (offsets[0] + 1j * offsets[1]) * np.exp(-1j * self.rotation)
            return [turned.real, turned.imag]
        return offsets

    def points(self, origin: tuple[float, ...]) -> list[Array]:
        """Return the same in periods, given where the optical axis is in the period."""
        return [
            offset / period + at
            for offset, period, at in zip(self.offsets(), self.period, origin, strict=True)
        ]

    def beyond_period(self) -> Array:
        """Mark the pixels that see the next period."""
        pairs = zip(self.offsets(), self.period, strict=True)
        outside = [(2 * at < -size) | (2 * at >= size) for at, size in pairs]
        return np.asarray(np.any(outside, axis=0))

    def far_field_grid(self, field_shape: Shape) -> Shape:
        """Return the size of whole periods that holds the field: on it, rows are orthogonal."""
        pairs = zip(field_shape, self.period, strict=True)
        return tuple(
            max(math.floor(period * math.ceil(n / period - 1e-9) + 1e-9), n) for n, period in pairs
        )
