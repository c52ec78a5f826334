"""Compares two fields after removing what a scan cannot determine: shift, phase ramp and scale."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, Shape, squared
from prcli.fourier import ramp, shift_ramp, strongest_ramp

# Gauss-Newton steps of the sub-pixel registration, each of one pixel at most.
_REGISTRATION_STEPS = 3


@dataclass(frozen=True, eq=False)
class Match:
    """A field aligned with its reference, and the mask of the pixels where both are known."""

    field: Array
    reference: Array
    common: Array

    @property
    def error(self) -> float:
        """The norm of the fields' difference over the reference's norm, on the common pixels."""
        size = float(np.linalg.norm(self.reference[self.common]))
        difference = (self.field - self.reference)[self.common]
        return float(np.linalg.norm(difference)) / size if size else np.inf


def placed(field: Array, lit: Array, reference: Array, twin: bool = False) -> Match:
    """Register the lit part of a field with a reference of any shape, and return the best match.

    The shift, the phase ramp and the complex scale are fitted. With `twin`, the field's conjugate,
    rotated by 180 degrees, is tried as well.
    """
    shape = tuple(np.maximum(field.shape, reference.shape))
    known = _padded(np.ones(reference.shape, bool), shape, "constant")
    reference = _padded(reference, shape, "edge")
    candidates = [(field, lit), (field[::-1, ::-1].conj(), lit[::-1, ::-1])][: 1 + twin]
    matches = []
    for values, mask in candidates:
        values, mask = _padded(values, shape, "edge"), _padded(mask, shape, "constant")
        for shift in _likely_shifts(values, mask, reference, known):
            common = np.roll(mask, shift, (0, 1)) & known
            if 2 * common.sum() >= min(mask.sum(), known.sum()) > 0:
                matches.append(_shifted_onto(np.roll(values, shift, (0, 1)), reference, common))
    nothing = Match(reference, reference, np.zeros(shape, bool))
    return min(matches, key=lambda match: match.error, default=nothing)


def _shifted_onto(field: Array, reference: Array, common: Array) -> Match:
    """Refine the registration of two fields to a fraction of a pixel, by Gauss-Newton steps.

    It is the reference that moves, since a Fourier shift of the field would spread the errors of
    its unlit parts.
    """
    spectrum, shift = np.fft.fft2(reference), np.zeros(2)
    radians = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in field.shape), indexing="ij")
    match = in_place(field, reference, common)
    for _ in range(_REGISTRATION_STEPS):  # the scale and the ramp are fitted along with the shift
        moved = spectrum * shift_ramp(field.shape, shift)
        values, places = match.reference[common], np.nonzero(common)
        slopes = [np.fft.ifft2(-1j * each * moved)[common] for each in radians]
        free = [values, 1j * values, *(1j * values * (at - at.mean()) for at in places)]
        changes, excess = np.stack([*slopes, *free]), match.field[common] - values
        normal, right = (changes.conj() @ changes.T).real, (changes.conj() @ excess).real
        shift += np.linalg.lstsq(normal, right, rcond=1e-12)[0][:2].clip(-1, 1)
        match = in_place(field, np.fft.ifft2(spectrum * shift_ramp(field.shape, shift)), common)
    return match


def in_place(field: Array, reference: Array, common: Array) -> Match:
    """Match a field to its reference by a phase ramp and a complex factor, without any shift."""
    slopes = strongest_ramp(field * reference.conj() * common)
    level = field * ramp(field.shape, -slopes).astype(field.dtype)
    power = float(squared(level[common]).sum(dtype=float))
    scale = complex(np.vdot(level[common], reference[common]) / power if power else 0)
    return Match(level * scale, reference, common)


def _likely_shifts(
    field: Array, lit: Array, reference: Array, known: Array
) -> list[tuple[int, ...]]:
    """Return the whole-pixel shifts worth trying: the cross-correlation's peak, and zero.

    The products of neighbouring pixels are correlated, since a phase ramp changes them only by a
    constant factor.
    """
    sums = np.zeros(field.shape)
    for axis in (0, 1):
        spectra = []
        for values, mask in ((field, lit), (reference, known)):
            steps = np.roll(values, 1, axis) * values.conj()
            inside = mask & np.roll(mask, 1, axis)
            spectra.append(np.fft.fft2((steps - steps[inside].mean()) * inside))
        sums += abs(np.fft.ifft2(spectra[1] * spectra[0].conj()))
    best = np.unravel_index(np.argmax(sums), sums.shape)
    return list(dict.fromkeys([tuple(map(int, best)), (0, 0)]))


def _padded(values: Array, shape: Shape, mode: str) -> Array:
    """Pad an array at its far ends to `shape`, with its "edge" values or else with zeros."""
    widths = [(0, n - own) for n, own in zip(shape, values.shape, strict=True)]
    return np.pad(values, widths, "edge") if mode == "edge" else np.pad(values, widths)
