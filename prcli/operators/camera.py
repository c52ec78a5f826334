"""A camera whose pixels do not lie on the grid of the masks' DFT."""

import math
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, Shape


@dataclass(frozen=True)
class Camera:
    """The geometry of a camera's pixels relative to the pattern that it records.

    `period` is the number of camera pixels in one period of the far-field pattern, or across the
    near-field grid. The camera is rotated by `rotation` radians and sees the pattern magnified by
    `scale`, both about the optical axis. `axis` is the pixel on the optical axis. Pixel indices
    wrap round, so that (0, 0) describes a frame in DFT order.
    """

    shape: Shape
    period: tuple[float, ...]
    axis: Shape
    rotation: float = 0.0
    scale: float = 1.0

    def lines(self) -> list[Array]:
        """Return, for each axis, each index's signed distance from the optical axis, in pixels."""
        pairs = zip(self.shape, self.axis, strict=True)
        return [(np.arange(n) - at + n // 2) % n - n // 2 for n, at in pairs]

    def offsets(self) -> list[Array]:
        """Return each pixel's coordinates in the pattern, after undoing the rotation and the scale.

        There is one array for each axis, in pixels from the optical axis.
        """
        lines = self.lines()
        offsets = [grid / self.scale for grid in np.meshgrid(*lines, indexing="ij")]
        if len(offsets) == 2:
            turned = (offsets[0] + 1j * offsets[1]) * np.exp(-1j * self.rotation)
            return [turned.real, turned.imag]
        return offsets

    def points(self, origin: tuple[float, ...]) -> list[Array]:
        """Return each pixel's coordinates in periods, with the optical axis at `origin`."""
        return [
            offset / period + at
            for offset, period, at in zip(self.offsets(), self.period, origin, strict=True)
        ]

    def beyond_period(self) -> Array:
        """Return a mask of the pixels that lie outside the pattern's central period."""
        pairs = zip(self.offsets(), self.period, strict=True)
        outside = [(2 * at < -size) | (2 * at >= size) for at, size in pairs]
        return np.asarray(np.any(outside, axis=0))

    def far_field_grid(self, field_shape: Shape) -> Shape:
        """Return the shape of the smallest whole number of periods that holds the field.

        Sampled on a grid of that size, the far-field transform is close to unitary.
        """
        pairs = zip(field_shape, self.period, strict=True)
        return tuple(
            max(math.floor(period * math.ceil(n / period - 1e-9) + 1e-9), n) for n, period in pairs
        )
