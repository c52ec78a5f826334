"""Whether the light of a far-field pattern gathers in a beam, or is as even as speckle."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, participation
from prcli.fourier import circular_moments

SPIKE = 20  # times the mean of speckle, which one pixel in 10**9 reaches by chance

_NARROW = 0.85  # a moment that not even a few speckles reach by chance
_LEANING = 0.6  # the same towards one given place


@dataclass(frozen=True, eq=False)
class Light:
    """A pattern, parted at its background."""

    above: Array  # 0 where unmeasured
    below: Array
    amplitudes: Array  # of what is above, without spikes
    measured: Array
    has_offset: bool

    @classmethod
    def of(cls, pattern: Array) -> "Light":
        background = float(np.nanmedian(pattern))
        below = np.fmin(pattern, background)
        # Speckle falls to zero. An offset does not, and its noise would drown a small beam.
        has_offset = bool(below.std() < 0.15 * background or below.min() < min(0, -background))
        above = np.maximum(pattern - background - (5 * below.std() if has_offset else 0), 0)
        return cls(np.nan_to_num(above), below, *_without_spikes(np.sqrt(above)), has_offset)

    @functools.cached_property
    def speckles(self) -> float:
        """Count the independent values: one a lag of the autocorrelation, or one a lit pixel."""
        lags = abs(np.fft.fftn(self._counted)).ravel()[1:] ** 2
        count = participation(lags) * lags.size if lags.any() else 1
        return max(min(count, int(np.count_nonzero(self._counted))), 1)

    def has_beam(self, is_symmetric: bool) -> bool:
        by_chance = np.clip(5 / math.sqrt(self.speckles), 0.1, 0.5 if is_symmetric else _NARROW)
        lengths = np.abs(self._moments)
        if max(lengths.max(), math.sqrt(lengths.size) * lengths.min()) > by_chance:
            return True
        stands_out = self.has_offset and self._counted.max() > 10 * self.below.std()
        return bool(stands_out and np.abs(_moments(self._counted)).max() > _NARROW)

    def centroid(self) -> tuple[Array, Array]:
        """Return the mean position and its spread, taking the axes as periodic."""
        moments, per_radian = _moments(self.amplitudes**2), np.array(self.above.shape) / (2 * np.pi)
        spread = np.sqrt(-2 * np.log(np.clip(np.abs(moments), 1e-9, 1)))
        return np.angle(moments) % (2 * np.pi) * per_radian, spread * per_radian

    def usual_peak(self, asymmetry: Array) -> tuple[int, ...] | None:
        """Return the corner or the middle, for which less than a clear beam is evidence enough."""
        shape = self.above.shape
        for place, sign in (((0,) * len(shape), 1), (tuple(n // 2 for n in shape), -1)):
            is_brightest = self.above[place] == self.above.max()
            towards = sign * self._moments.real if self.amplitudes.any() else np.zeros(1)
            leaning = math.sqrt(len(shape)) * towards.min()  # axes that agree add to the evidence
            if leaning > (_LEANING / 2 if is_brightest else _LEANING):
                return place
            doubled = tuple(2 * at % n for at, n in zip(place, shape, strict=True))
            is_symmetric = asymmetry[doubled] < 0.1 * np.median(asymmetry)
            is_spike = self.above[place] > SPIKE * self.above.mean()
            if is_brightest and (is_symmetric or is_spike):
                return place
        return None

    @functools.cached_property
    def _counted(self) -> Array:
        """Single photons are as narrow as spikes, but a chance few must not be all that count."""
        lit = self.above > 0
        photon = self.above[lit].min()
        result: Array = np.maximum(self.amplitudes**2, photon * lit)
        return result

    @property
    def _moments(self) -> Array:
        return _moments(self._counted + np.maximum(self.below, 0))


def _without_spikes(amplitudes: Array) -> tuple[Array, Array]:
    """Cut down features under three pixels wide. Return amplitudes, and where they are measured."""
    ceiling = amplitudes
    for extreme in (np.fmin, np.fmax):  # a morphological opening
        for axis in range(amplitudes.ndim):
            ceiling = extreme(
                ceiling, extreme(np.roll(ceiling, 1, axis), np.roll(ceiling, -1, axis))
            )
    ceiling = np.maximum(4 * ceiling, 2 * np.nanquantile(amplitudes, 0.75))  # fine speckle stays
    measured = (amplitudes <= 5 * ceiling) | (ceiling == 0) & np.isfinite(amplitudes)
    cut = np.where(measured, np.minimum(amplitudes, ceiling), 0)
    return cut if cut.any() else np.where(measured, amplitudes, 0), measured


def _moments(weights: Array) -> Array:
    """Return the mean of exp(2 pi i x / n) along each axis: 0 for even light, 1 for a point."""
    return np.asarray(circular_moments(weights) / weights.sum())
