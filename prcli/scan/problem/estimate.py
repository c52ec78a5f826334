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

_LIT_FRACTION = 0.25  # a pixel is lit if it gets this fraction of the typical illumination
_MOST_INSTANTS = 12  # bounds the cost of a fly scan: each instant costs as much as a probe mode


@dataclass(frozen=True, eq=False)
class ScanEstimate:
    """The current values of a scan's unknowns: the field, the probe and the calibration terms.

    `positions`, `exposures`, `pointing` and `travel` have a row for each frame. A frame's *window*
    is the part of the field, of the probe's shape, that the frame is computed from.
    """

    field: Array
    probe: Array  # (modes, rows, columns)
    positions: Array  # the (row, column) of each window's first pixel in the field
    exposures: Array  # factors on the intensities
    background: float = 0.0
    pointing: Array | None = None  # the probe's tilt, in radians a pixel
    travel: Array | None = None  # how far the probe moves during the exposure, in pixels

    @classmethod
    def flat(cls, probe: Array, positions: Array) -> Self:
        """Return an estimate whose field is all ones, with a margin for position refinement."""
        margin = _margin(probe)
        positions = positions - np.rint(positions).min(axis=0) + margin
        shape = np.rint(positions).max(axis=0).astype(int) + probe.shape[1:] + margin
        return cls(np.ones(shape, probe.dtype), probe, positions, np.ones(len(positions)))

    @classmethod
    def of_field(cls, field: Array, probe: Array, positions: Array) -> Self:
        """Return an estimate with the given field, padded by a margin for position refinement."""
        margin = _margin(probe)
        padded = np.pad(field, margin, "edge")
        return cls(padded, probe, positions + margin, np.ones(len(positions)))

    @property
    def corners(self) -> Array:
        """The index in the field of each window's first pixel: the rounded scan positions."""
        return np.rint(self.positions).astype(np.intp)

    @functools.cached_property
    def instants(self) -> int:
        """The number of probe positions over which a fly scan's frame is averaged, or else 1.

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
        """Return the offset, in whole pixels, of each instant's window from its frame's window.

        `corners` are those of the frames that `rows` selects. The shape is (frames, instants, 2),
        and no window leaves the field. Return None unless this is a fly scan.
        """
        if self.travel is None:
            return None
        moves = np.rint(self.travel[rows, None] * instant_times(self.instants)[:, None])
        last = np.subtract(self.field.shape, self.probe.shape[1:])
        return np.asarray((corners[:, None] + moves).clip(0, last) - corners[:, None], np.intp)

    def windows_of(self, corners: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the corner of every window that these frames use, one for each instant."""
        hops = self.hops(corners, rows)
        return corners if hops is None else (corners[:, None] + hops).reshape(-1, 2)

    @functools.cached_property
    def intensity(self) -> Array:
        """The probe's intensity, summed over its modes."""
        return np.asarray(squared(self.probe).sum(axis=0))

    @property
    def shares(self) -> Array:
        """The fraction of the probe's power in each of its modes."""
        powers = squared(self.probe).sum(axis=(1, 2), dtype=float)
        return np.asarray(powers / max(powers.sum(), 1e-300))

    @property
    def probe_width(self) -> float:
        """The probe's effective width in pixels, from the participation ratio of its intensity."""
        return _effective_width(self.intensity)

    @property
    def field_width(self) -> float:
        """The effective width in pixels of the part of the lit field that transmits light."""
        return _effective_width(squared(self.field[self.lit]))

    @functools.cached_property
    def illumination(self) -> Array:
        """The probe's intensity at each pixel of the field, summed over all scan positions."""
        total = np.zeros(self.field.shape, real_type(self.field.dtype))
        windows.add_windows(self.intensity[None], self.windows_of(self.corners), total)
        return total / self.instants

    @property
    def typical_light(self) -> float:
        """The mean illumination, weighted by itself so that dark margins do not lower it."""
        light = self.illumination.astype(float)
        return float(np.vdot(light, light) / max(light.sum(), 1e-300))

    @functools.cached_property
    def lit(self) -> Array:
        """A boolean map of the field's pixels that get enough light to be reconstructed."""
        return np.asarray(self.illumination >= _LIT_FRACTION * self.typical_light)

    @property
    def contrast(self) -> float:
        """The field's standard deviation over its root mean square, where it is lit."""
        values = self.field[self.lit]
        return float(values.std() / (np.sqrt(squared(values).mean()) + 1e-30))

    def window_sums(self, values: Array) -> Array:
        """Sum a real map of the field over each window, weighted by the probe's intensity."""
        sums, weights = np.zeros(len(self.positions)), self.intensity
        values = np.ascontiguousarray(values, weights.dtype)
        windows.window_sums(values, weights, self.corners, sums)
        return sums

    def sweep(self, engine: ScanEngine, frames: Array) -> ScanPass:
        """Pack this estimate into the `ScanPass` that the engine computes frames from.

        `frames` are the indices in the store of the frames that the estimate's rows belong to.
        """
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
        """Return the estimate of the chosen frames only, with the same field and probe."""
        return replace(
            self,
            positions=self.positions[chosen],
            exposures=self.exposures[chosen],
            pointing=None if self.pointing is None else self.pointing[chosen],
            travel=None if self.travel is None else self.travel[chosen],
        )

    def on_whole_pixels(self) -> Self:
        """Round the scan positions to whole pixels, which spares the probe's sub-pixel shifts."""
        return replace(self, positions=np.rint(self.positions))

    def inside_field(self) -> Self:
        """Move any window that reaches beyond the field back to its edge."""
        last = np.subtract(self.field.shape, self.probe.shape[1:])
        return replace(self, positions=self.positions.clip(0, last))

    def cropped(self, margin: int = 0) -> Self:
        """Crop the field to the windows' bounding box, plus up to `margin` pixels on each side."""
        corners = self.windows_of(self.corners)
        first = (corners.min(axis=0) - margin).clip(0)
        last = corners.max(axis=0) + self.probe.shape[1:] + margin
        # A position that is halfway between pixels rounds to the even one, so it must stay even.
        first -= first % 2 * (self.positions % 1 == 0.5).any(axis=0)
        field = self.field[first[0] : last[0], first[1] : last[1]].copy()
        return replace(self, field=field, positions=self.positions - first)


def _effective_width(intensity: Array) -> float:
    """Return the side of the uniform square with this intensity's sum and sum of squares."""
    intensity = intensity.astype(float)
    return float(intensity.sum() / max(float(np.linalg.norm(intensity)), 1e-300))


def _margin(probe: Array) -> int:
    """Return how many pixels to add on each side of the field, so that positions can be refined."""
    return int(max(min(probe.shape[1:]) // 8, 8))
