"""Finds a pattern's centre of symmetry to a fraction of a pixel."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.detector.centre import MOST_PIXELS
from prcli.problem.shapes import mirrored, smooth_part

_STEPS = 8  # iterations of the Gauss-Newton method
_REACH = 1.0  # pixels that the centre may move, since the nearest pixel is known already
# The new centre must leave less than this fraction of the squared asymmetry. Interpolating between
# pixels smooths the noise, and alone lowers it almost so far.
_BEYOND_NOISE = 0.7


@dataclass(frozen=True)
class Symmetry:
    """A centre of symmetry, and the fraction of the first guess's asymmetry that is `left`."""

    centre: tuple[float, ...]
    left: float


def find_symmetry(pattern: Array, guess: tuple[float, ...]) -> Symmetry:
    """Refine a pattern's centre of symmetry by Gauss-Newton least squares on its odd part.

    Centres are offsets in pixels from index n // 2, and NaN is unmeasured. The guess is returned if
    no centre nearby is clearly better.
    """
    side = round(MOST_PIXELS ** (1 / pattern.ndim))
    box = (slice(max(n // 2 - side // 2, 0), n // 2 + (side + 1) // 2) for n in pattern.shape)
    # The border keeps opposite edges apart, which a mirror image between pixels would mix.
    pattern = np.pad(pattern[tuple(box)].astype(float), 3, constant_values=np.nan)
    pattern, centre = np.fft.ifftshift(pattern), np.array(guess)
    first = odd = _odd_part(pattern, centre)[0]
    for _ in range(_STEPS):
        odd, slopes = _odd_part(pattern, centre)
        known = np.isfinite(odd + sum(slopes))
        step = np.linalg.lstsq(np.stack([slope[known] for slope in slopes], 1), -odd[known])[0]
        centre += step
    both = np.isfinite(first + odd)
    before, after = np.where(both, first, 0), np.where(both, odd, 0)
    is_better = np.sum(after**2) < _BEYOND_NOISE * np.sum(before**2) and smooth_part(before) > 0
    if not is_better or abs(centre - guess).max() > _REACH:
        return Symmetry(guess, 1.0)
    return Symmetry(tuple(centre.round(2).tolist()), smooth_part(after) / smooth_part(before))


def _odd_part(pattern: Array, centre: Array) -> tuple[Array, list[Array]]:
    """Return the amplitudes minus their mirror image about a centre, and the derivatives.

    Those are with respect to each coordinate of the centre.
    """
    own, opposite = np.sqrt(pattern.clip(0)), np.sqrt(mirrored(pattern, centre).clip(0))
    both = own + opposite
    slopes = [(np.roll(both, -1, axis) - np.roll(both, 1, axis)) / 2 for axis in range(own.ndim)]
    return own - opposite, slopes
