"""Propagation over a distance by the angular spectrum."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, Shape, shape_text, squared
from prcli.errors import InputError

# An evanescent wave attenuated below this factor is set to zero, since inverting it would only
# amplify noise.
_EVANESCENT_CUTOFF = 0.01
_RIPPLE_RADIANS = 0.5  # the RMS of a start's smooth random phase
_RIPPLE_CYCLES = 2.0  # the width of that phase's spectrum, in cycles per frame
# A field's bandwidth holds this fraction of its power, not counting the mean. The rest may be
# noise.
_BANDWIDTH_QUANTILE = 0.95
# Sideways spread is computed for directions up to this sine. Light near grazing incidence travels
# arbitrarily far sideways, but carries little power.
_STEEPEST_SINE = 0.9


@dataclass(frozen=True)
class FreeSpace:
    """A periodic grid with its wavelength and pixel sizes, for angular spectrum propagation.

    All lengths are in the same unit, which may be any.
    """

    shape: Shape
    wavelength: float
    pixel_sizes: tuple[float, ...]
    na: float | None = None  # the numerical aperture, which limits the field's frequencies

    @classmethod
    def of(
        cls,
        shape: Shape,
        wavelength: float,
        pixel_size: float | Sequence[float],
        padding: int,
        na: float | None = None,
    ) -> "FreeSpace":
        """Check the lengths, and return a frame's grid with `padding` pixels on each side."""
        if not 1 <= len(shape) <= 2 or min(shape) < 1:
            raise InputError(f"A near-field frame has one or two axes, not {shape_text(shape)}.")
        sizes = np.atleast_1d(np.asarray(pixel_size, float))
        if len(sizes) not in (1, len(shape)) or padding < 0:
            raise InputError("Give one pixel size or one for each axis, and no negative padding.")
        if not all(0 < length < math.inf for length in (wavelength, *sizes)):
            raise InputError("The wavelength and the pixel size must be above zero.")
        sizes = np.broadcast_to(sizes, len(shape))
        if wavelength > max(sizes * shape):
            raise InputError(
                f"A wavelength of {wavelength:g} is longer than the whole frame,"
                f" {max(sizes * shape):g}. Check the units of --wavelength and --pixel-size."
            )
        if na is not None and not 0 < na <= 1:
            raise InputError(
                f"--na must be above 0 and at most 1, not {na:g}. For an immersion lens, divide"
                " both it and the wavelength by the medium's refractive index."
            )
        return cls(tuple(n + 2 * padding for n in shape), wavelength, tuple(sizes.tolist()), na)

    def sines(self) -> list[Array]:
        """Return the direction sine (wavelength × frequency) along each axis, in DFT order."""
        axes = map(np.fft.fftfreq, self.shape, self.pixel_sizes)
        return [self.wavelength * axis for axis in np.meshgrid(*axes, indexing="ij", sparse=True)]

    @functools.cached_property
    def aperture(self) -> Array:
        """A mask of the frequencies inside the numerical aperture, in DFT order."""
        return np.asarray(sum(sine**2 for sine in self.sines()) <= (self.na or math.inf) ** 2)

    def pupil(self, field: Array) -> Array:
        """Return the pupil function of a focal-plane field: its centred inverse DFT.

        It is zero outside the numerical aperture. The field may be smaller than the grid.
        """
        inside = replace(self, shape=field.shape).aperture
        return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(field), norm="ortho") * inside)

    def phase_lag(self) -> Array:
        """Return kz - k, the phase per unit distance relative to a plane wave on the axis.

        There is one value for each frequency, in DFT order. It is complex for evanescent waves.
        """
        sines = sum(sine**2 for sine in self.sines())
        # This form keeps its digits for X-rays, where kz and k share ten of them.
        return np.asarray(-2 * np.pi / self.wavelength * sines / (1 + np.emath.sqrt(1 - sines)))

    def responses(self, distances: Array) -> Array:
        """Return the transfer function exp(i kz z) for each distance z, in DFT order.

        Evanescent waves decay for either sign of z.
        """
        lag = self.phase_lag()
        responses = np.empty((len(distances), *self.shape), complex)
        for response, distance in zip(responses, distances, strict=True):
            carrier = 2 * np.pi * math.fmod(distance / self.wavelength, 1)
            response[...] = np.exp(1j * (carrier + lag.real * distance) - lag.imag * abs(distance))
            response[(abs(response) < _EVANESCENT_CUTOFF) | ~self.aperture] = 0
        return responses

    def spread(self, distance: float) -> Array:
        """Return how many pixels the grid's highest frequency travels sideways, along each axis."""
        sizes = np.array(self.pixel_sizes)
        sines = np.minimum(self.wavelength / (2 * sizes), min(_STEEPEST_SINE, self.na or 1))
        return np.asarray(abs(distance) * np.tan(np.arcsin(sines)) / sizes)

    def walk(self, distances: Array, slopes: Array) -> Array:
        """Return how many pixels light moves sideways over each distance, along each axis.

        `slopes` give its direction, in radians of phase per pixel. The angles must be small.
        """
        return (
            np.outer(distances, self.wavelength * slopes / np.square(self.pixel_sizes)) / math.tau
        )

    def own_spread(self, distance: float, field: Array) -> Array:
        """Return how many pixels a given field's highest significant frequency travels sideways."""
        powers, spreads = squared(np.fft.fftn(field - field.mean(), norm="ortho")), []
        for axis, size in enumerate(self.pixel_sizes):
            weights = np.moveaxis(powers, axis, 0).reshape(field.shape[axis], -1).sum(axis=1)
            sines = self.wavelength * abs(np.fft.fftfreq(len(weights), size))
            sine = np.quantile(
                sines, _BANDWIDTH_QUANTILE, weights=weights + 1e-30, method="inverted_cdf"
            )
            spreads.append(abs(distance) * np.tan(np.arcsin(min(sine, _STEEPEST_SINE))) / size)
        return np.array(spreads)

    def sampling_warnings(
        self, distances: Array, padding: int, field: Array | None = None
    ) -> tuple[str, ...]:
        """Return a warning if light travels more than half the grid sideways, and so wraps round.

        The transfer function is then undersampled. If `field` is given, only its bandwidth counts.
        """
        distance = float(abs(distances).max())
        spread = self.spread(distance) if field is None else self.own_spread(distance, field)
        excess = math.ceil(max(spread - np.divide(self.shape, 2)))
        if excess <= 0:
            return ()
        return (
            f"The sampling cannot carry this distance: fine detail moves {max(spread):.0f} pixels"
            f" sideways, on a grid of {shape_text(self.shape)}, and wraps round. Check the units;"
            f" if they are right and the field is not periodic, give --padding {padding + excess}.",
        )


def checked_distances(distances: float | Sequence[float]) -> Array:
    """Return propagation distances as a 1-D array, or raise InputError if any is not finite."""
    values = np.atleast_1d(np.asarray(distances, float))
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError("The distances must be one or more finite numbers.")
    return values


def ripple(shape: Shape, rng: np.random.Generator) -> Array:
    """Return exp(i φ) for a smooth random φ, so that starts differ in the low-frequency phase.

    That is the part of a near field that the data constrain least.
    """
    axes = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij", sparse=True)
    smooth = np.exp(-sum((axis / _RIPPLE_CYCLES) ** 2 for axis in axes))
    phase = np.fft.ifftn(np.fft.fftn(rng.standard_normal(shape)) * smooth).real
    return np.asarray(np.exp(1j * _RIPPLE_RADIANS * phase / np.sqrt(np.mean(phase**2))))
