"""Decides where zero frequency is in far-field frames.

No fit can tell: frames shifted by half a detector fit just as well, with the field times a
checkerboard. So other evidence decides, and `Origin` lists it from the strongest to the weakest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, Shape, squared
from prcli.fourier import centroid, tilted

CENTER, CORNER = "center", "corner"
_SAMPLE_SIDE = 64


@dataclass(frozen=True)
class Origin:
    """The place of zero frequency, and the evidence for it.

    It starts from what the options, the file or an earlier calibration state. Each `by_` method
    then fills in a place that is still open (None), and leaves a known one as it is.
    """

    place: str | None = None
    clue: str | None = None  # None if the place was stated

    def by_peak(self, frames: Array) -> "Origin":
        """Take the place about which the frames are clearly brighter."""
        return self._unless_known("the pattern", lambda: _from_peak(frames))

    def by_nearest_beam(self, frames: Array) -> "Origin":
        """Take the place that the light's centroid is nearer to. This always decides."""
        return self._unless_known("the pattern", lambda: _from_centroid(frames))

    def by_start(self, residual_for: Callable[[str], float]) -> "Origin":
        """Take the place for which the user's starting field has a clearly lower residual."""

        def better() -> str | None:
            corner, centre = residual_for(CORNER), residual_for(CENTER)
            if min(corner, centre) >= 0.9 * max(corner, centre):
                return None
            return CORNER if corner < centre else CENTER

        return self._unless_known("the pattern", better)

    def by_trial_fits(self, winner: str | None) -> "Origin":
        """Take the place that trial fits chose, which they can where a prior forbids the other."""
        return self._unless_known("the pattern", lambda: winner)

    def by_field(self, field: Array) -> "Origin":
        """Take the place that gives the smoother field. `field` was solved for the corner."""
        return self._unless_known("the field's spectrum", lambda: _from_field(field))

    def _unless_known(self, clue: str, find: Callable[[], str | None]) -> "Origin":
        if self.place is None and (place := find()):
            return Origin(place, clue)
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.clue:
            return ()
        return (f"Zero frequency is at the {self.place}, judging by {self.clue}.",)

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.place:
            return ()
        return (
            "Nothing shows where zero frequency is, so the corner was taken. If the frames are"
            " centred, the field has a false checkerboard: give --origin.",
        )

    @property
    def guesses(self) -> tuple[str, ...]:
        return () if self.place else ("the origin is the corner",)


def _from_peak(frames: Array) -> str | None:
    """Compare the brightness about the centre with that about the corner, and between them."""
    shape = frames.shape[1:]
    for share in (32, 8):
        reach = [min(max(n // share, 1), _SAMPLE_SIDE) for n in shape]
        boxes = []
        for middle in ([n // 2 for n in shape], [0] * len(shape), [n // 4 for n in shape]):
            at = [
                (np.arange(-r, r + 1) + m) % n for r, m, n in zip(reach, middle, shape, strict=True)
            ]
            values = frames[np.ix_(range(min(len(frames), 32)), *at)].astype(float)
            boxes.append(np.sqrt(values[np.isfinite(values)].clip(0)))
        between = boxes.pop()
        if min(map(len, boxes)) < 20:
            continue
        centre, corner = (float(box.mean()) for box in boxes)
        chance = math.sqrt(sum(box.var() / len(box) for box in boxes))
        peak, contrast = max(centre, corner), abs(centre - corner)
        # A beamstop darkens one place, which does not make the other a peak.
        is_peak = not len(between) or peak - between.mean() > 0.25 * contrast
        if is_peak and contrast > max(8 * chance, 0.3 * peak):
            return CENTER if centre > corner else CORNER
    return None


def _from_centroid(frames: Array) -> str:
    light = np.nansum(frames[:: len(frames) // 32 + 1], axis=0, dtype=float).clip(0)
    turns = centroid(np.sqrt(light)) / light.shape
    return CORNER if np.cos(2 * np.pi * turns).sum() > 0 else CENTER


def _from_field(field: Array) -> str | None:
    """Judge by a field solved for the corner: are its neighbouring pixels alike, or opposed?"""
    field = field[tuple(slice(max(n - 512, 0) // 2, (n + 512) // 2) for n in field.shape)]
    alike = chance = 0.0
    for axis in range(field.ndim):
        along = np.moveaxis(field, axis, 0)
        products = along[1:] * along[:-1].conj()
        alike += float(products.real.sum(dtype=float))
        chance += float(squared(products.real).sum(dtype=float))
    if abs(alike) <= 3.8 * math.sqrt(chance):
        return None
    return CORNER if alike > 0 else CENTER


def for_centred_frames(field: Array, frame_shape: Shape) -> Array:
    """Correct a field that was solved for the corner from frames whose origin is the centre."""
    return tilted(field, frame_shape, tuple(-(n // 2) for n in frame_shape))
