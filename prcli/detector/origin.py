"""Decides whether zero frequency is at the centre or in the corner of far-field frames.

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

_MOST_REACH = 64  # pixels to each side of a place that are averaged, which limits time and memory
_CLEARLY_LOWER = 0.9  # the ratio of a starting field's two residuals below which it decides
# A peak must be brighter than the other place by this fraction of its own mean amplitude, which
# uneven illumination does not reach.
_PEAK_CONTRAST = 0.3
_RISE_TO_PEAK = 0.25  # the least part of that difference by which it exceeds the place halfway
_SIGNIFICANCE = 3.8  # standard deviations, for the correlation of a field's neighbouring pixels


@dataclass(frozen=True)
class Origin:
    """The place of zero frequency, and the evidence for it.

    It starts from what the options, the file or an earlier calibration state. Each `by_` method
    then fills in a place that is still open (None), and leaves a known one as it is.
    """

    place: str | None = None
    clue: str | None = None  # None if the place was stated

    def by_peak(self, frames: Array) -> "Origin":
        """Decide the origin as the place, centre or corner, where the frames peak clearly."""
        return self._unless_known("the pattern", lambda: _from_peak(frames))

    def by_nearest_beam(self, frames: Array) -> "Origin":
        """Decide the origin as the place nearer to the frames' centroid. This always decides."""
        return self._unless_known("the pattern", lambda: _from_centroid(frames))

    def by_start(self, residual_for: Callable[[str], float]) -> "Origin":
        """Decide the origin as the place at which the user's starting field fits clearly better."""

        def better() -> str | None:
            """Return the place with the clearly lower residual, or None if they are close."""
            corner, centre = residual_for(CORNER), residual_for(CENTER)
            if min(corner, centre) >= _CLEARLY_LOWER * max(corner, centre):
                return None
            return CORNER if corner < centre else CENTER

        return self._unless_known("the pattern", better)

    def by_trial_fits(self, winner: str | None) -> "Origin":
        """Take the origin that trial fits chose, as they can where a prior forbids the other."""
        return self._unless_known("the pattern", lambda: winner)

    def by_field(self, field: Array) -> "Origin":
        """Decide the origin as the place that gives the smoother field.

        `field` was solved with the origin in the corner.
        """
        return self._unless_known("the field's spectrum", lambda: _from_field(field))

    def _unless_known(self, clue: str, find: Callable[[], str | None]) -> "Origin":
        """Return the origin that `find` gives, with its evidence, unless one is known already."""
        if self.place is None and (place := find()):
            return Origin(place, clue)
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        """A note for the user on where zero frequency was found and how, unless it was stated."""
        if not self.clue:
            return ()
        return (f"Zero frequency is at the {self.place}, judging by {self.clue}.",)

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning that the corner was assumed, if nothing has decided the origin."""
        if self.place:
            return ()
        return (
            "Nothing shows where zero frequency is, so the corner was taken. If the frames are"
            " centred, the field has a false checkerboard: give --origin.",
        )

    @property
    def guesses(self) -> tuple[str, ...]:
        """The assumption to add to the verdict, if nothing has decided the origin."""
        return () if self.place else ("the origin is the corner",)


def _from_peak(frames: Array) -> str | None:
    """Return "center" or "corner" if the frames have a significant peak there, or else None.

    The mean amplitudes of boxes at the two places, and halfway between them, are compared: first in
    small boxes, then in larger ones.
    """
    shape = frames.shape[1:]
    for share in (32, 8):
        reach = [min(max(n // share, 1), _MOST_REACH) for n in shape]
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
        is_peak = not len(between) or peak - between.mean() > _RISE_TO_PEAK * contrast
        if is_peak and contrast > max(8 * chance, _PEAK_CONTRAST * peak):
            return CENTER if centre > corner else CORNER
    return None


def _from_centroid(frames: Array) -> str:
    """Return "center" or "corner", whichever is nearer to the summed frames' circular centroid."""
    light = np.nansum(frames[:: len(frames) // 32 + 1], axis=0, dtype=float).clip(0)
    turns = centroid(np.sqrt(light)) / light.shape
    return CORNER if np.cos(2 * np.pi * turns).sum() > 0 else CENTER


def _from_field(field: Array) -> str | None:
    """Infer the origin from the correlation of neighbouring pixels in a reconstructed field.

    The field was solved for the corner. A positive correlation confirms that, and a negative one is
    the checkerboard of centred frames. Return None if it is not significant.
    """
    field = field[tuple(slice(max(n - 512, 0) // 2, (n + 512) // 2) for n in field.shape)]
    alike = chance = 0.0
    for axis in range(field.ndim):
        along = np.moveaxis(field, axis, 0)
        products = along[1:] * along[:-1].conj()
        alike += float(products.real.sum(dtype=float))
        chance += float(squared(products.real).sum(dtype=float))
    if abs(alike) <= _SIGNIFICANCE * math.sqrt(chance):
        return None
    return CORNER if alike > 0 else CENTER


def for_centred_frames(field: Array, frame_shape: Shape) -> Array:
    """Remove the checkerboard from a field solved for the corner, if the frames were centred."""
    return tilted(field, frame_shape, tuple(-(n // 2) for n in frame_shape))
