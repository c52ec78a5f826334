"""Brings a field onto another, over what a single pattern cannot see: shift, twin and phase."""

import math

import numpy as np

from prcli.arrays import Array, aligned, squared

_NEWTON_STEPS = 12
_SETTLED = 1e-9  # pixels


def registered(field: Array, reference: Array) -> Array:
    """Return the field or its twin, moved by any part of a pixel, nearest to the reference."""
    spectrum = registered_spectrum(
        *(np.fft.fftn(each, norm="ortho") for each in (field, reference))
    )
    return np.fft.ifftn(spectrum, norm="ortho")


def registered_spectrum(spectrum: Array, reference: Array) -> Array:
    """The same for two DFTs. The twin, which is the conjugate mirror image, has the conjugate."""
    candidates = spectrum, spectrum.conj()
    peaks = [_peak(each * reference.conj()) for each in candidates]
    best = int(peaks[1][0] > peaks[0][0])
    return aligned(shifted_spectrum(candidates[best], peaks[best][1]), reference)


def shifted_spectrum(spectrum: Array, shift: Array) -> Array:
    """Return the DFT of x(r + shift), given that of x(r)."""
    for axis, (length, step) in enumerate(zip(spectrum.shape, shift, strict=True)):
        ramp = np.exp(2j * np.pi * np.fft.fftfreq(length) * step).astype(spectrum.dtype)
        spectrum = spectrum * ramp.reshape(-1, *(1,) * (spectrum.ndim - axis - 1))
    return spectrum


def centring_shift(field: Array) -> tuple[int, ...]:
    """Return the roll that takes a field's centre of mass, on periodic axes, to index n // 2."""
    weights, shift = squared(field), []
    for axis, length in enumerate(field.shape):
        profile = weights.sum(axis=tuple(a for a in range(field.ndim) if a != axis))
        moment = np.sum(profile * np.exp(2j * np.pi * np.arange(length) / length))
        shift.append(length // 2 - round(float(np.angle(moment)) * length / (2 * np.pi)))
    return tuple(shift)


def _peak(product: Array) -> tuple[float, Array]:
    """Return the height and place of the top of the correlation whose DFT is given."""
    whole = np.unravel_index(np.argmax(squared(np.fft.ifftn(product))), product.shape)
    # Newton's method needs a start within about a third of a pixel.
    offsets = np.array([-1, 0, 1]) / 3
    rows = [_ramps(n, at + offsets) for n, at in zip(product.shape, whole, strict=True)]
    near = abs(_contracted(product, rows))
    place = np.add(whole, offsets[list(np.unravel_index(near.argmax(), near.shape))])
    best = -math.inf, place
    for _ in range(_NEWTON_STEPS):
        height, step = _newton_step(product, place)
        if height < best[0] * (1 - 1e-6):
            break
        best, place = (height, place), place + step.clip(-0.3, 0.3)
        if abs(step).max() < max(_SETTLED, 100 * np.finfo(product.dtype).eps):
            break
    return best


def _newton_step(product: Array, place: Array) -> tuple[float, Array]:
    """Return the squared correlation at a place, and the step towards its maximum."""
    orders = np.arange(3)[:, None]
    rows = [
        _ramps(n, at[None]) * (2j * np.pi * np.fft.fftfreq(n)) ** orders
        for n, at in zip(product.shape, place, strict=True)
    ]
    derivatives, units = _contracted(product, rows), np.eye(product.ndim, dtype=int)
    value = derivatives.flat[0]
    first = np.array([derivatives[tuple(unit)] for unit in units])
    second = np.array([[derivatives[tuple(a + b)] for a in units] for b in units])
    curvature = (np.outer(first.conj(), first) + value.conjugate() * second).real
    step = np.linalg.lstsq(-curvature, (value.conjugate() * first).real, rcond=1e-9)[0]
    return float(abs(value) ** 2), step


def _ramps(length: int, places: Array) -> Array:
    return np.exp(2j * np.pi * np.outer(places, np.fft.fftfreq(length)))


def _contracted(values: Array, matrices: list[Array]) -> Array:
    """Apply one matrix along each axis."""
    for matrix in matrices:
        values = np.tensordot(values, matrix.astype(values.dtype), (0, 1))
    return values.astype(complex)
