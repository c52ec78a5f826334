"""What can be read from a diffraction pattern before phasing: support, symmetry and sampling."""

import functools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.pattern import SinglePattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import blurred, filled, mirrored, smooth_part

_NEIGHBOURHOOD = 2.5  # the standard deviation, in pixels, of the Gaussian that gives local means
# The autocorrelation's support is where it exceeds this fraction of its peak, and this multiple of
# its background.
_FRACTION_OF_PEAK, _TIMES_BACKGROUND = 0.02, 2.0
_HELD_OUT_FRACTION = 0.04  # of the pixels, which are kept for cross-validation
_BRIGHTEST_FRACTION = 0.02  # of the pixels, which are never held out
_MOST_HOT_FRACTION = 1e-3  # if more of the pixels than this stand out, none is taken to be hot
# Adjacent pixels of an oversampled pattern correlate at least this much. Twofold gives 0.4.
_LEAST_CORRELATION = 0.1
# Below this squared contrast of the amplitudes, no speckle is seen. That of speckle is 0.27.
_LEAST_SPECKLE_CONTRAST = 0.03


@dataclass(frozen=True, eq=False)
class Pattern:
    """A view of a problem's one frame, in the field's axis order, zero frequency in the corner."""

    problem: Problem

    @functools.cached_property
    def amplitudes(self) -> Array:
        """The square roots of the measured intensities, and zero where there are none."""
        return self.natural(self.problem.amplitudes)

    @functools.cached_property
    def measured(self) -> Array:
        """A boolean array that is True at the pixels which were measured."""
        return self.natural(self.problem.measured)

    @property
    def centre(self) -> tuple[float, ...]:
        """The offset of zero frequency from index 0 along each axis, in fractions of a pixel."""
        return cast(SinglePattern, self.problem.operator).centre

    def natural(self, arranged: Array) -> Array:
        """Convert an array from the solvers' layout of the data to the pattern's layout."""
        return np.ascontiguousarray(self.problem.operator.natural(arranged)[0])

    def arranged(self, marks: Array) -> Array:
        """Convert a boolean array from the pattern's layout to the solvers' layout of the data."""
        return self.problem.operator.arrange(marks[None], bool)

    def misfit(self, field: Array) -> Array:
        """Return the field's predicted amplitudes minus the measured ones; zero if unmeasured."""
        moduli = self.natural(self.problem.operator.moduli(field))
        return np.asarray((moduli - self.amplitudes) * self.measured)

    def smooth_residual(self, field: Array) -> float:
        """Return the systematic part of the residual: that correlated between adjacent pixels."""
        return self.problem.relative(smooth_part(self.misfit(field)))

    @functools.cached_property
    def _measured_fraction(self) -> Array:
        """The fraction of each pixel's neighbourhood that was measured, kept above zero."""
        return blurred(self.measured.astype(self.amplitudes.dtype), _NEIGHBOURHOOD).clip(1e-3)

    def _local_mean(self, values: Array) -> Array:
        """Average values, which are zero where unmeasured, over the measured pixels nearby."""
        return np.asarray(abs(blurred(values, _NEIGHBOURHOOD)) / self._measured_fraction)

    @functools.cached_property
    def _envelope(self) -> Array:
        """The local mean of the measured intensities, in which the speckles are smoothed out."""
        return self._local_mean(self.amplitudes**2)

    @functools.cached_property
    def first_support(self) -> Array:
        """The support of the object's autocorrelation, centred; it is twice the object's width.

        Before its inverse transform, the pattern is apodised towards its gaps, and its bright
        middle is dimmed. Otherwise the edge of a beamstop would ring across the whole array.
        """
        intensities, fractions = self.amplitudes**2, self._measured_fraction
        fade = (2 * fractions / fractions.max() - 1).clip(0) ** 2
        # The added constant keeps the dim outer pattern, which is mostly noise, from being raised.
        weighted = intensities * fade / np.sqrt(self._envelope + 0.1 * intensities.mean())
        strength = blurred(abs(np.fft.fftshift(np.fft.ifftn(weighted, norm="ortho"))), 1.5)
        # The median is background, unless the autocorrelation fills most of the array.
        background = min(np.quantile(strength, [0.05, 0.5]) * [3, 1])
        level = max(_FRACTION_OF_PEAK * strength.max(), _TIMES_BACKGROUND * background)
        return filled(strength >= min(level, 0.5 * strength.max()))

    @functools.cached_property
    def is_centrosymmetric(self) -> bool:
        """Whether the pattern obeys Friedel symmetry to within noise, as a real object's does."""
        intensities = np.where(self.measured, self.amplitudes**2, np.nan)
        odd = np.nan_to_num(self.amplitudes - np.sqrt(mirrored(intensities, self.centre).clip(0)))
        energy = float(np.sum(odd**2, dtype=float))
        # Noise leaves the asymmetry uncorrelated, but for a small margin and its sampling error.
        chance = 0.03 + 4 / math.sqrt(odd.size)
        return smooth_part(odd) <= chance * energy + 1e-9 * self.problem.energy

    @functools.cached_property
    def looks_oversampled(self) -> bool:
        """Whether speckles span more than one pixel, so that adjacent pixels are correlated.

        This is judged on the brightest fifth of the pattern, where noise matters least.
        """
        level = self._local_mean(self.amplitudes).clip(1e-12)
        bright = self.measured & (level >= np.quantile(level, 0.8))
        contrast = np.where(bright, self.amplitudes / level - 1, 0).clip(max=2)
        energy = float(np.sum(contrast**2))
        # Speckles that are far wider than the blur leave no contrast but the noise.
        is_smooth = energy < _LEAST_SPECKLE_CONTRAST * bright.sum()
        return is_smooth or smooth_part(contrast) >= _LEAST_CORRELATION * energy

    def held_out(self, rng: np.random.Generator) -> Array:
        """Choose random pixels to leave out of the fit, for cross-validation of the starts.

        They come in blocks two pixels wide and in Friedel pairs, so that neither their neighbours
        nor the symmetry gives their values away. The brightest pixels are never chosen, since the
        search would be far harder without them.
        """
        shape = self.amplitudes.shape
        held = rng.random(shape, np.float32) < _HELD_OUT_FRACTION / 2 ** (len(shape) + 1)
        for axis in range(len(shape)):
            held |= np.roll(held, 1, axis)
        dim = self._envelope <= np.quantile(self._envelope, 1 - _BRIGHTEST_FRACTION)
        opposite = mirrored(held, (round(2 * place) / 2 for place in self.centre))
        return np.asarray((held | opposite) & self.measured & dim)

    def spikes(self, photon: float | None) -> Array:
        """Mark hot pixels: those far brighter than all their neighbours, as no speckle can be.

        `photon` is the intensity of one photon, if known. If many pixels stand out, the pattern is
        undersampled rather than faulty, and none is marked.
        """
        amplitudes = np.where(self.measured, self.amplitudes, np.inf)
        rolls = ((step, axis) for step in (-1, 1) for axis in range(amplitudes.ndim))
        around = functools.reduce(np.maximum, (np.roll(amplitudes, *roll) for roll in rolls))
        noise = math.sqrt(photon) if photon else float(np.median(self.amplitudes))
        spikes = self.amplitudes > 3 * around + 4 * noise
        spikes.flat[0] = False
        few = spikes.sum() <= _MOST_HOT_FRACTION * spikes.size
        return np.asarray(spikes & few)
