"""Decides whether a far-field pattern has a beam, or is as evenly lit as speckle.

The statistic is the first circular moment of the intensity along each axis, the mean of exp(2 pi i
x / n). Its modulus is 0 for even light and 1 for a point.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, participation
from prcli.fourier import circular_moments

SPIKE = 20  # times the mean of speckle, which one pixel in 10**9 reaches by chance
SYMMETRIC = 0.1  # a centre of symmetry has less than this fraction of the median asymmetry

_BEAM_MOMENT = 0.85  # a circular moment that not even a few speckles reach by chance
_MOMENT_TOWARDS_PLACE = 0.6  # the same for its component towards a place that is known beforehand
_UNEVEN_MOMENT = 0.1  # one that uneven illumination may give, however many speckles there are
_OFFSET_SPREAD = 0.15  # a background with a lower relative standard deviation is an offset
_SPECKLE_QUANTILE = 0.75  # narrow features up to twice this quantile of the amplitudes are speckle


@dataclass(frozen=True, eq=False)
class Light:
    """A far-field pattern, split at its median into a background and the light above that."""

    above: Array  # the intensity above the background; 0 where unmeasured
    below: Array  # the intensity, clipped at the background
    amplitudes: Array  # the square root of `above`, without spikes
    measured: Array  # False for unmeasured and hot pixels
    has_offset: bool  # the background is a detector's offset or read noise, and not speckle

    @classmethod
    def of(cls, pattern: Array) -> "Light":
        """Split a pattern at its median. If that is a detector's offset, remove its noise too."""
        background = float(np.nanmedian(pattern))
        below = np.fmin(pattern, background)
        # Speckle falls to zero. An offset does not, and its noise would drown a small beam.
        has_offset = bool(
            below.std() < _OFFSET_SPREAD * background or below.min() < min(0, -background)
        )
        above = np.maximum(pattern - background - (5 * below.std() if has_offset else 0), 0)
        return cls(np.nan_to_num(above), below, *_without_spikes(np.sqrt(above)), has_offset)

    @functools.cached_property
    def speckles(self) -> float:
        """Estimate the number of independent speckles, from the width of the autocorrelation.

        It is at most the number of lit pixels.
        """
        lags = abs(np.fft.fftn(self._despiked)).ravel()[1:] ** 2
        count = participation(lags) * lags.size if lags.any() else 1
        return max(min(count, int(np.count_nonzero(self._despiked))), 1)

    def has_beam(self, is_symmetric: bool) -> bool:
        """Say whether the light is more concentrated than that of even speckle is by chance.

        Less is asked of a pattern that `is_symmetric`. A small beam on a high offset counts too.
        """
        most = 0.5 if is_symmetric else _BEAM_MOMENT
        by_chance = np.clip(5 / math.sqrt(self.speckles), _UNEVEN_MOMENT, most)
        lengths = np.abs(self._moments)
        if max(lengths.max(), math.sqrt(lengths.size) * lengths.min()) > by_chance:
            return True
        stands_out = self.has_offset and self._despiked.max() > 10 * self.below.std()
        return bool(stands_out and np.abs(_moments(self._despiked)).max() > _BEAM_MOMENT)

    def centroid(self) -> tuple[Array, Array]:
        """Return the light's circular mean position and standard deviation, in pixels."""
        moments, per_radian = _moments(self.amplitudes**2), np.array(self.above.shape) / (2 * np.pi)
        spread = np.sqrt(-2 * np.log(np.clip(np.abs(moments), 1e-9, 1)))
        return np.angle(moments) % (2 * np.pi) * per_radian, spread * per_radian

    def usual_peak(self, asymmetry: Array) -> tuple[int, ...] | None:
        """Return the corner or the middle if weaker evidence puts the beam there, or else None.

        The evidence is that the light leans towards that pixel, or that it is the brightest and
        also a spike or a centre of symmetry. `asymmetry` is indexed by twice the centre.
        """
        shape = self.above.shape
        for place, sign in (((0,) * len(shape), 1), (tuple(n // 2 for n in shape), -1)):
            is_brightest = self.above[place] == self.above.max()
            towards = sign * self._moments.real if self.amplitudes.any() else np.zeros(1)
            leaning = math.sqrt(len(shape)) * towards.min()  # axes that agree add to the evidence
            if leaning > (_MOMENT_TOWARDS_PLACE / 2 if is_brightest else _MOMENT_TOWARDS_PLACE):
                return place
            doubled = tuple(2 * at % n for at, n in zip(place, shape, strict=True))
            is_symmetric = asymmetry[doubled] < SYMMETRIC * np.median(asymmetry)
            is_spike = self.above[place] > SPIKE * self.above.mean()
            if is_brightest and (is_symmetric or is_spike):
                return place
        return None

    @functools.cached_property
    def _despiked(self) -> Array:
        """The intensity above the background without spikes, but with every single photon kept.

        Single photons are as narrow as spikes. Without them, a chance few would be all that counts.
        """
        lit = self.above > 0
        photon = self.above[lit].min()
        result: Array = np.maximum(self.amplitudes**2, photon * lit)
        return result

    @property
    def _moments(self) -> Array:
        """The circular moment along each axis of all the light, with background but no spikes."""
        return _moments(self._despiked + np.maximum(self.below, 0))


def _without_spikes(amplitudes: Array) -> tuple[Array, Array]:
    """Clip features under three pixels wide, such as hot pixels, to their surroundings.

    Return the amplitudes, and a mask of the measured pixels that leaves out the highest spikes.
    """
    ceiling = amplitudes
    for extreme in (np.fmin, np.fmax):  # a morphological opening
        for axis in range(amplitudes.ndim):
            ceiling = extreme(
                ceiling, extreme(np.roll(ceiling, 1, axis), np.roll(ceiling, -1, axis))
            )
    ceiling = np.maximum(4 * ceiling, 2 * np.nanquantile(amplitudes, _SPECKLE_QUANTILE))
    measured = (amplitudes <= 5 * ceiling) | (ceiling == 0) & np.isfinite(amplitudes)
    cut = np.where(measured, np.minimum(amplitudes, ceiling), 0)
    return cut if cut.any() else np.where(measured, amplitudes, 0), measured


def _moments(weights: Array) -> Array:
    """Return the mean of exp(2 pi i x / n) along each axis: 0 for even light, 1 for a point."""
    return np.asarray(circular_moments(weights) / weights.sum())
