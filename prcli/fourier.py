"""Shifts, phase ramps, centroids and registration, on arrays whose axes are periodic."""

import functools
import math

import numpy as np

from prcli.arrays import Array, Shape, aligned, squared

_NEWTON_STEPS = 12  # the most iterations in locating a correlation peak to a fraction of a pixel
_SMALLEST_STEP = 1e-9  # in pixels; a shorter Newton step ends the search
_LONGEST_STEP = 0.3  # in pixels; a longer Newton step may jump over a peak that is one pixel wide
_DERIVATIVE_ORDERS = np.arange(3)[:, None]  # the value, slope and curvature for Newton's method


def shift_ramp(shape: Shape, shift: Array) -> Array:
    """Return the phase ramp that, multiplied into a DFT, shifts its array by `shift` pixels."""
    lines = [_ramps(length, -step)[0] for length, step in zip(shape, shift, strict=True)]
    return np.asarray(functools.reduce(np.multiply.outer, lines))


def shifted(values: Array, shift: Array) -> Array:
    """Shift a complex array along its last axes by a possibly fractional number of pixels."""
    axes = tuple(range(values.ndim - len(shift), values.ndim))
    spectrum = np.fft.fftn(values, axes=axes) * shift_ramp(values.shape[axes[0] :], shift)
    return np.fft.ifftn(spectrum, axes=axes).astype(values.dtype)


def radii(shape: Shape) -> Array:
    """Return the magnitude of each spatial frequency of a 2-D DFT, in cycles per pixel."""
    return np.asarray(np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])))


def smoothed(values: Array, width: float) -> Array:
    """Blur a picture with a Gaussian whose standard deviation is `width` pixels."""
    response = np.exp(-2 * (np.pi * width * radii(values.shape)) ** 2)
    return np.fft.ifft2(np.fft.fft2(values) * response)


def tilted(field: Array, frame_shape: Shape, shifts: tuple[float, ...]) -> Array:
    """Multiply a field by the phase ramp that shifts its far-field frames by `shifts` pixels."""
    for axis, (length, shift) in enumerate(zip(frame_shape, shifts, strict=True)):
        turns = np.arange(field.shape[axis]) * shift % length / length
        line = np.exp(2j * np.pi * turns).astype(field.dtype)
        line = line.real if 2 * shift % length == 0 else line
        field = field * line.reshape(-1, *[1] * (field.ndim - axis - 1))
    return field


def ramp(shape: Shape, slopes: Array) -> Array:
    """Return the phase ramp exp(i slopes . r), with r in pixels from the middle pixel."""
    lines = [
        np.exp(1j * slope * (np.arange(length) - length // 2))
        for length, slope in zip(shape, slopes, strict=True)
    ]
    return np.asarray(functools.reduce(np.multiply.outer, lines))


def typical_slopes(field: Array) -> Array:
    """Return the median phase gradient of the bright pixels on each axis, in radians per pixel.

    That is the gradient of the background, if most of the field is background.
    """
    slopes = []
    for axis in range(field.ndim):
        lines = np.moveaxis(field, axis, 0)
        lag = max(len(lines) // 16, 1)  # a longer step has less noise
        steps = lines[lag:] * lines[:-lag].conj()
        slopes.append(np.median(np.angle(steps[abs(steps) >= abs(steps).mean() / 2])) / lag)
    return np.array(slopes, float)


def strongest_ramp(values: Array) -> Array:
    """Return the slopes, in radians per pixel, of the phase ramp that best fits a 2-D array.

    This is the peak of its Fourier transform, located to a fraction of a bin by Newton's method.
    """
    shape, values = values.shape, values.astype(np.complex64)
    peak = np.unravel_index(np.argmax(squared(np.fft.fft2(values))), shape)
    slopes = np.array([2 * np.pi * np.fft.fftfreq(n)[k] for n, k in zip(shape, peak, strict=True)])
    bins, (rows, columns) = 2 * np.pi / np.array(shape), (np.arange(n) - n // 2 for n in shape)

    # Newton's method needs a start within about a quarter of a bin.
    offsets = np.arange(-3, 4) / 4
    down = np.exp(-1j * np.outer(slopes[0] + offsets * bins[0], rows))
    across = np.exp(-1j * np.outer(columns, slopes[1] + offsets * bins[1]))
    near = abs(down @ values @ across)
    slopes += offsets[list(np.unravel_index(near.argmax(), near.shape))] * bins
    for _ in range(_NEWTON_STEPS // 2):
        down = (-1j * rows) ** _DERIVATIVE_ORDERS * np.exp(-1j * slopes[0] * rows)
        across = (-1j * columns) ** _DERIVATIVE_ORDERS * np.exp(-1j * slopes[1] * columns)
        slopes += _newton_step(down @ values @ across.T).clip(-bins / 4, bins / 4)
    return slopes


def circular_moments(weights: Array) -> Array:
    """Return the first circular moment, the sum of weights × exp(2πi j / n), along each axis."""
    moments = []
    for axis, length in enumerate(weights.shape):
        profile = weights.sum(axis=tuple(other for other in range(weights.ndim) if other != axis))
        moments.append(profile @ np.exp(2j * np.pi * np.arange(length) / length))
    return np.array(moments)


def centroid(weights: Array) -> Array:
    """Return the centre of mass of a periodic array, in pixels along each axis."""
    turns = np.angle(circular_moments(weights)) / (2 * np.pi)
    return np.asarray(turns % 1 * weights.shape)


def centring_shift(field: Array) -> tuple[int, ...]:
    """Return the roll that takes the centroid of a field's intensity to index n // 2."""
    places = centroid(squared(field)).tolist()
    return tuple(length // 2 - round(at) for length, at in zip(field.shape, places, strict=True))


def registered(field: Array, reference: Array) -> Array:
    """Align a field to a reference by a subpixel shift, a global phase and, if better, its twin."""
    spectrum = registered_spectrum(
        *(np.fft.fftn(each, norm="ortho") for each in (field, reference))
    )
    return np.fft.ifftn(spectrum, norm="ortho")


def registered_spectrum(spectrum: Array, reference: Array) -> Array:
    """Align one DFT to another by a subpixel shift, a global phase and, if better, the twin.

    The twin is the field's conjugate mirror image, so its DFT is the complex conjugate.
    """
    candidates = spectrum, spectrum.conj()
    peaks = [_peak(each * reference.conj()) for each in candidates]
    best = int(peaks[1][0] > peaks[0][0])
    moved = candidates[best]
    for axis, (length, step) in enumerate(zip(moved.shape, peaks[best][1], strict=True)):
        line = _ramps(length, step).astype(moved.dtype)
        moved = moved * line.reshape(-1, *(1,) * (moved.ndim - axis - 1))
    return aligned(moved, reference)


def _peak(product: Array) -> tuple[float, Array]:
    """Return the squared height and subpixel position of a correlation's peak, from its DFT."""
    whole = np.unravel_index(np.argmax(squared(np.fft.ifftn(product))), product.shape)
    # Newton's method needs a start within about a third of a pixel.
    offsets = np.array([-1, 0, 1]) / 3
    rows = [_ramps(n, at + offsets) for n, at in zip(product.shape, whole, strict=True)]
    near = abs(_contracted(product, rows))
    place = np.add(whole, offsets[list(np.unravel_index(near.argmax(), near.shape))])
    best = -math.inf, place
    for _ in range(_NEWTON_STEPS):
        derivatives = _correlation_derivatives(product, place)
        height, step = float(abs(derivatives.flat[0]) ** 2), _newton_step(derivatives)
        if height < best[0] * (1 - 1e-6):
            break
        best, place = (height, place), place + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        if abs(step).max() < max(_SMALLEST_STEP, 100 * np.finfo(product.dtype).eps):
            break
    return best


def _correlation_derivatives(product: Array, place: Array) -> Array:
    """Return a cross-correlation's derivatives of order 0 to 2 on each axis, given its DFT."""
    rows = [
        _ramps(n, at[None]) * (2j * np.pi * np.fft.fftfreq(n)) ** _DERIVATIVE_ORDERS
        for n, at in zip(product.shape, place, strict=True)
    ]
    return _contracted(product, rows)


def _newton_step(derivatives: Array) -> Array:
    """Return Newton's step towards the maximum of a complex function's squared modulus.

    Index k along an axis of `derivatives` holds the k-th derivative along that axis.
    """
    value, units = derivatives.flat[0], np.eye(derivatives.ndim, dtype=int)
    first = np.array([derivatives[tuple(unit)] for unit in units])
    second = np.array([[derivatives[tuple(a + b)] for a in units] for b in units])
    curvature = (np.outer(first.conj(), first) + value.conjugate() * second).real
    return np.asarray(np.linalg.lstsq(-curvature, (value.conjugate() * first).real, rcond=1e-9)[0])


def _ramps(length: int, places: Array) -> Array:
    """Return the rows exp(2πi f p) that evaluate an inverse DFT at fractional positions p."""
    return np.exp(2j * np.pi * np.outer(places, np.fft.fftfreq(length)))


def _contracted(values: Array, matrices: list[Array]) -> Array:
    """Multiply an array by one matrix along each of its axes, as in a separable transform."""
    for matrix in matrices:
        values = np.tensordot(values, matrix.astype(values.dtype), (0, 1))
    return values.astype(complex)
