"""Finds saturation that no file declares, from values that pile up at the top of the range.

The histogram of a real pattern thins out towards its highest values. In a clipped one they are all
at one level (a flat plateau), or in a narrow band if a dark was subtracted afterwards (a ragged
plateau).
"""

import math
from collections.abc import Callable

import numpy as np

from prcli.arrays import Array

_EXAMINED_FROM = 0.7  # only values above this fraction of the highest are examined
_MOST_KEPT = 4096  # of those values in one block; if there are more, they are sampled
_FEWEST_LEVELS = 16  # fewer distinct values are a drawn object's, or those of very few photons
_MOST_CLIPPED = 0.4  # of all pixels; a larger plateau is a flat background
_BANDS = 7  # widths that are tried for a ragged plateau, each half of the last

# In the near field, a plateau must move between frames, as an object's own flat top does not.
_LEAST_MOVED = 0.1  # the fraction of it that must move; noise alone moves a few pixels
_DARKENED = 0.05  # a pixel below this fraction of the plateau has not moved, but is behind a mask

# A ragged plateau must come from a dark frame, and not from photon noise or a smooth peak.
_REPEATED = 0.8  # the fraction of its values that recur in the next frame, if one dark served all
_ROUGH = 0.25  # the least standard deviation of steps between neighbours, over that of the values


class BrightestValues:
    """Collects the top of the histogram while the data are read, to find saturation in it."""

    def __init__(self) -> None:
        self.top = -math.inf
        self.ties = 0  # how many values equal the highest
        self.size = 0
        self._samples: list[tuple[Array, int]] = []  # values, and how many each stands for
        self._levels: set[float] = set()

    def add(self, block: Array) -> None:
        """Record a block's maximum, how often it occurs, and a sample of the values near it."""
        self.size += block.size
        if len(self._levels) < _FEWEST_LEVELS:
            glance = block.flat[:: block.size // 500 | 1]
            self._levels.update(glance[glance > 0].tolist())
        highest = float(np.fmax.reduce(block, axis=None))
        if not highest > max(_EXAMINED_FROM * self.top, 0):
            return
        if highest >= self.top:
            earlier = self.ties if highest == self.top else 0
            self.top, self.ties = highest, earlier + int(np.count_nonzero(block == highest))
        bright = block >= _EXAMINED_FROM * self.top
        step = int(np.count_nonzero(bright)) // _MOST_KEPT | 1
        self._samples.append((block.ravel()[::step][bright.ravel()[::step]], step))

    def plateau(self, is_confirmed: Callable[[float], bool]) -> float | None:
        """Return the level from which the values are saturated, or None if they show none.

        Uniform illumination piles up at the top too. So `is_confirmed` must accept the level,
        unless that is a camera's full scale.
        """
        if len(self._levels) < _FEWEST_LEVELS or not self._samples:
            return None
        values = np.concatenate([values for values, _ in self._samples]).astype(float)
        weights = np.concatenate([np.full(len(values), step) for values, step in self._samples])
        for level in self._ragged_levels(values, weights):
            if is_confirmed(level):
                return level
        if self._is_flat(values, weights) and (_is_full_scale(self.top) or is_confirmed(self.top)):
            return self.top
        return None

    def _is_flat(self, values: Array, weights: Array) -> bool:
        """Say whether the highest value occurs several times as often as the values just below.

        Less evidence is needed if it is a camera's full scale. If it is no plausible count, many
        distinct values must lead up to it.
        """
        if not 3 <= self.ties <= _MOST_CLIPPED * self.size:
            return False
        below = (values < self.top) & (values >= _EXAMINED_FROM * self.top)
        levels, places = np.unique(values[below], return_inverse=True)
        # Symmetry repeats the lower values as often as the top. A sample overstates rare ones.
        counts = np.bincount(places, weights[below])[-8:]
        usual = float(counts.mean()) if len(levels) else 1.0
        if _is_full_scale(self.top):
            return self.ties >= 3 * usual
        in_counts = self.top >= 100 and self.top.is_integer()
        is_approached = len(levels) >= _FEWEST_LEVELS and self.ties >= 12
        return self.ties >= 6 * usual and (in_counts or is_approached)

    def _ragged_levels(self, values: Array, weights: Array) -> list[float]:
        """List the lower edges of the bands at the top of the histogram that may be a plateau.

        Such a band is a few counts wide or more, and far denser than those below it. The band with
        the sharpest lower edge comes first, since a narrower one would leave saturated pixels in.
        """
        depths, found = self.top - values, []
        widest = (1 - _EXAMINED_FROM) * self.top / 4  # a band needs three times its width below it
        for width in widest / 2 ** np.arange(_BANDS):
            inside, near, far = (
                weights[(depths > start * width) & (depths <= stop * width)].sum()
                for start, stop in ((-1, 1), (1, 2), (2, 4))
            )
            spread = inside - weights[depths == 0].sum()  # a flat plateau has nothing here
            is_dense = spread >= 4 * max(near, far / 2) + 20 and width >= 3
            is_whole = near <= far + 4 * math.sqrt(far + 1)  # no flank of the plateau lies below it
            if is_dense and is_whole and inside <= _MOST_CLIPPED * self.size:
                found.append((inside / (near + 1), float(values[depths <= width].min())))
        return [level for _, level in sorted(found, reverse=True)]


def is_like_saturation(frames: Array, level: float, far_field: bool, in_counts: bool) -> bool:
    """Say whether the pixels at or above `level` behave like saturated ones.

    The alternatives are hot pixels, and a part of the pattern that is truly flat. `in_counts` says
    that the frames were stored as integers, as a camera writes them.
    """
    clipped = frames >= level
    if np.count_nonzero(clipped.any(axis=0)) < 3:
        return False
    is_approached = ((frames >= _EXAMINED_FROM * level) & ~clipped).any()
    if not is_approached and 4 * (clipped[..., 1:] & clipped[..., :-1]).sum() < clipped.sum():
        return False  # scattered hot pixels, which the fit finds
    is_flat = np.ptp(frames[clipped]) == 0
    if not (far_field or (is_flat and in_counts) or _moves(frames, clipped, level)):
        return False
    return bool(is_flat or _lacks_photon_noise(frames, clipped))


def _moves(frames: Array, clipped: Array, level: float) -> bool:
    """Say whether the clipped area differs between the two frames in which it is largest.

    Saturation follows the fringes. An object's own flat top lasts only while it is in focus, and
    stays in its place.
    """
    counts = clipped.reshape(len(frames), -1).sum(axis=1)
    if len(frames) < 2 or np.sort(counts)[-2] < 3:
        return False
    one, other = np.argsort(counts)[-2:]
    moved = clipped[one] & ~clipped[other] & (frames[other] > _DARKENED * level)
    return bool(np.count_nonzero(moved) >= _LEAST_MOVED * counts[one])


def _lacks_photon_noise(frames: Array, clipped: Array) -> bool:
    """Say whether the clipped values scatter as a subtracted dark does, and not as photons.

    Either they repeat from frame to frame, or they vary from pixel to pixel by less than half of
    Poisson's standard deviation. The smooth top of a noiseless pattern does neither.
    """
    both = clipped[1:] & clipped[:-1]
    if both.sum() >= 5 and (frames[1:][both] == frames[:-1][both]).mean() >= _REPEATED:
        return True  # one dark was subtracted from all the frames
    values = frames[clipped].astype(float)
    steps = np.diff(frames)[clipped[..., 1:] & clipped[..., :-1]]
    if len(steps) < 5:
        return False
    is_rough = steps.std(dtype=float) > _ROUGH * values.std()
    return bool(is_rough and values.std() < 0.5 * math.sqrt(values.mean()))


def _is_full_scale(value: float) -> bool:
    """Say whether a value is a camera's highest, such as 4095, or that shifted, such as 65520."""
    return (
        value.is_integer() and len(bits := f"{int(value):b}".rstrip("0")) >= 8 and "0" not in bits
    )
