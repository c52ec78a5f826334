"""All that a scan's fit may change: the field, the probe, and the terms of the instrument."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prcli.arrays import Array, real_type, squared
from prcli.fourier import circular_moments
from prcli.kernels import windows
from prcli.kernels.scan_engine import ScanEngine, ScanPass, instant_times

_LIT = 0.25  # of the typical illumination
_MOST_INSTANTS = 12


@dataclass(frozen=True, eq=False)
class ScanEstimate:
    """`positions`, `exposures`, `pointing` and `travel` have a row for each frame."""

    field: Array
    probe: Array  # (modes, rows, columns)
    positions: Array  # of each window's first pixel in the field
    exposures: Array  # factors on the intensities
    background: float = 0.0
    pointing: Array | None = None  # the probe's tilt, in radians a pixel
    travel: Array | None = None  # how far the probe moves during the exposure, in pixels

    @classmethod
    def flat(cls, probe: Array, positions: Array) -> Self:
        """Start from an empty field, with a margin for the positions to move in."""
        margin = _margin(probe)
        positions = positions - np.rint(positions).min(axis=0) + margin
        shape = np.rint(positions).max(axis=0).astype(int) + probe.shape[1:] + margin
        return cls(np.ones(shape, probe.dtype), probe, positions, np.ones(len(positions)))

    @classmethod
    def of_field(cls, field: Array, probe: Array, positions: Array) -> Self:
        """Start from a given field, with the same margin."""
        margin = _margin(probe)
        padded = np.pad(field, margin, "edge")
        return cls(padded, probe, positions + margin, np.ones(len(positions)))

    @property
    def corners(self) -> Array:
        return np.rint(self.positions).astype(np.intp)

    @functools.cached_property
    def instants(self) -> int:
        """How many copies of the probe stand for its travel.

        They must be no further apart than about the size of the probe's finest detail.
        """
        if self.travel is None:
            return 1
        light = squared(np.fft.fft2(self.probe)).sum(axis=0)
        moments = abs(circular_moments(light)) / (light.sum() + 1e-30)
        spreads = np.sqrt(-2 * np.log(moments.clip(1e-9, 1))) / (2 * np.pi)  # cycles a pixel
        cycles = float(np.median(np.hypot(*(self.travel * spreads).T)))
        return min(math.ceil(4 * cycles) + 1, _MOST_INSTANTS) if cycles > 0 else 2

    def hops(self, corners: Array, rows: Array | slice = slice(None)) -> Array | None:
        """Return how far each instant's window is from these corners of some frames' windows."""
        if self.travel is None:
            return None
        moves = np.rint(self.travel[rows, None] * instant_times(self.instants)[:, None])
        last = np.subtract(self.field.shape, self.probe.shape[1:])
        return np.asarray((corners[:, None] + moves).clip(0, last) - corners[:, None], np.intp)

    def windows_of(self, corners: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the corners of the windows of all those instants, as one list."""
        hops = self.hops(corners, rows)
        return corners if hops is None else (corners[:, None] + hops).reshape(-1, 2)

    @functools.cached_property
    def intensity(self) -> Array:
        """That of the probe, summed over its modes."""
        return np.asarray(squared(self.probe).sum(axis=0))

    @property
    def shares(self) -> Array:
        powers = squared(self.probe).sum(axis=(1, 2), dtype=float)
        return np.asarray(powers / max(powers.sum(), 1e-300))

    @property
    def probe_width(self) -> float:
        """The side of the square that the probe would light evenly."""
        return _width(self.intensity)

    @property
    def field_width(self) -> float:
        """The side of the square that would pass the lit field's light evenly."""
        return _width(squared(self.field[self.lit]))

    @functools.cached_property
    def illumination(self) -> Array:
        total = np.zeros(self.field.shape, real_type(self.field.dtype))
        windows.add_windows(self.intensity[None], self.windows_of(self.corners), total)
        return total / self.instants

    @property
    def typical_light(self) -> float:
        """The illumination where the typical photon falls."""
        light = self.illumination.astype(float)
        return float(np.vdot(light, light) / max(light.sum(), 1e-300))

    @functools.cached_property
    def lit(self) -> Array:
        return np.asarray(self.illumination >= _LIT * self.typical_light)

    @property
    def contrast(self) -> float:
        """The field's standard deviation over its root mean square, where it is lit."""
        values = self.field[self.lit]
        return float(values.std() / (np.sqrt(squared(values).mean()) + 1e-30))

    def window_sums(self, values: Array) -> Array:
        """Sum real values of the field's shape over each window, weighted by the probe."""
        sums, weights = np.zeros(len(self.positions)), self.intensity
        values = np.ascontiguousarray(values, weights.dtype)
        windows.window_sums(values, weights, self.corners, sums)
        return sums

    def sweep(self, engine: ScanEngine, frames: Array) -> ScanPass:
        """Return the model as the engine takes it. `frames` are the numbers in the stack."""
        shifts = self.positions - self.corners
        return ScanPass(
            self.field,
            engine.spectra(self.probe),
            self.background,
            frames,
            self.corners,
            shifts if shifts.any() else shifts[0],
            self.exposures,
            self.pointing,
            self.travel,
            self.hops(self.corners),
        )

    def of_frames(self, chosen: Array) -> Self:
        return replace(
            self,
            positions=self.positions[chosen],
            exposures=self.exposures[chosen],
            pointing=None if self.pointing is None else self.pointing[chosen],
            travel=None if self.travel is None else self.travel[chosen],
        )

    def on_whole_pixels(self) -> Self:
        return replace(self, positions=np.rint(self.positions))

    def inside_field(self) -> Self:
        """Move any window that reaches beyond the field back to its edge."""
        last = np.subtract(self.field.shape, self.probe.shape[1:])
        return replace(self, positions=self.positions.clip(0, last))

    def cropped(self, margin: int = 0) -> Self:
        """Keep the part of the field that the windows cover, and what there is of a margin."""
        corners = self.windows_of(self.corners)
        first = (corners.min(axis=0) - margin).clip(0)
        last = corners.max(axis=0) + self.probe.shape[1:] + margin
        # A position that is halfway between pixels rounds to the even one, so it must stay even.
        first -= first % 2 * (self.positions % 1 == 0.5).any(axis=0)
        field = self.field[first[0] : last[0], first[1] : last[1]].copy()
        return replace(self, field=field, positions=self.positions - first)


def _width(intensity: Array) -> float:
    intensity = intensity.astype(float)
    return float(intensity.sum() / max(float(np.linalg.norm(intensity)), 1e-300))


def _margin(probe: Array) -> int:
    return int(max(min(probe.shape[1:]) // 8, 8))
