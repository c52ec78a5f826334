"""Simulated probes and scan positions for ptychography."""

import math

import numpy as np

from prcli.arrays import Array, Shape, squared

KINDS = ("defocused", "focused", "pinhole", "near")
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def probe_width(kind: str, shape: Shape) -> float:
    """Return the approximate diameter of a probe of this kind, in pixels."""
    return min(shape) * {"defocused": 0.45, "focused": 0.2, "pinhole": 0.4, "near": 0.6}[kind]


def aberrated_probe(
    kind: str, shape: Shape, rng: np.random.Generator, aberration: float = 0.5
) -> Array:
    """Return a centred probe of mean intensity 1. `aberration` is in radians, root mean square.

    The kinds "focused" and "defocused" come from a lens. A "pinhole" probe has propagated a short
    way from its aperture. A "near" probe, for the near field, is wide and has a finely mottled
    phase.
    """
    width = probe_width(kind, shape)
    frequencies = _radial(*map(np.fft.fftfreq, shape))
    if kind != "near":  # a far-field detector's pixels are square, and so the field's may not be
        frequencies = _radial(*(np.fft.fftfreq(n, min(shape) / n) for n in shape))
    if kind in ("focused", "defocused"):
        aperture = 0.2 if kind == "defocused" else 1.22 / width  # a radius, in cycles a pixel
        defocus = width / (2 * aperture) if kind == "defocused" else 0
        pupil = _aberrated_disc(frequencies / aperture, aperture * min(shape), aberration, rng)
        spectrum = pupil * np.exp(-1j * np.pi * defocus * squared(frequencies))
    else:
        places = _radial(*(np.fft.fftfreq(n, 1 / n) for n in shape))
        wave = _aberrated_disc(2 * places / width, width / 2, aberration, rng)
        if kind == "near":
            mottle = np.fft.fft2(rng.normal(size=shape)) * np.exp(-squared(frequencies / 0.12))
            phase = np.fft.ifft2(mottle).real
            wave = wave * np.exp(0.8j * phase / phase.std())
        spectrum = np.fft.fft2(wave) * np.exp(-(1j * np.pi * 4 + 8) * squared(frequencies))
    # A real probe does not wrap round its window, so its tails fade before the edges.
    down, across = (
        np.sin(np.pi / 2 * (4 - 8 * abs(np.fft.fftfreq(n))).clip(0, 1)) ** 2 for n in shape
    )
    probe = np.fft.fftshift(np.fft.ifft2(spectrum) * np.outer(down, across))
    return np.asarray(probe / math.sqrt(squared(probe).mean()))


def on_a_film(field: Array, rng: np.random.Generator) -> Array:
    """Multiply a field by the transmission of a thin, grainy film.

    That gives every frame some structure. No fit can find the scan position of an empty frame.
    """
    frequencies = _radial(*map(np.fft.fftfreq, field.shape))
    grains = np.fft.fft2(rng.normal(size=field.shape)) * np.exp(-squared(frequencies / 0.15))
    thickness = np.fft.ifft2(grains).real
    return np.asarray(field * np.exp((0.25j - 0.03) * thickness / thickness.std()))


def spiral(count: int, step: float) -> Array:
    """Return positions on Fermat's spiral: evenly spread, but free of raster grid pathology."""
    number = np.arange(count) + 0.5
    points = step * np.sqrt(number / np.pi) * np.exp(1j * _GOLDEN_ANGLE * number)
    return np.stack([points.imag, points.real], axis=1)


def covering(field_shape: Shape, frame_shape: Shape, step: float, margin: float) -> Array:
    """Return the positions of a spiral whose windows stay `margin` pixels inside the field."""
    room = np.subtract(field_shape, frame_shape) / 2
    points = spiral(math.ceil(np.pi * (room @ room) / step**2) + 1, step)
    return np.asarray(points[(abs(points) <= room - margin).all(axis=1)] + room)


def lines(field_shape: Shape, frame_shape: Shape, step: float, along: int = 1) -> Array:
    """Return the positions of a serpentine raster, as in a fly scan. `along` is its fast axis."""
    counts = (np.subtract(field_shape, frame_shape) / step).astype(int) + 1
    slow, fast = np.indices((counts[1 - along], counts[along]))
    fast[1::2] = fast[1::2, ::-1]
    places = np.column_stack([slow.ravel(), fast.ravel()])
    return np.asarray(float(step) * (places if along else places[:, ::-1]))


def _radial(rows: Array, columns: Array) -> Array:
    """Return a grid of complex coordinates, column + i row, whose modulus is the radius."""
    return columns + 1j * rows[:, None]


def _aberrated_disc(
    place: Array, sharpness: float, aberration: float, rng: np.random.Generator
) -> Array:
    """Return a disc of radius 1 with astigmatism, coma, trefoil and spherical aberration."""
    radial = squared(place)
    a, b, c = rng.normal(size=3) + 1j * rng.normal(size=3)
    phase = (a * place**2 + b * (3 * radial - 2) * place + c * place**3).real
    phase += rng.normal() * (3 * radial**2 - 3 * radial)
    amplitude = (0.5 + 0.5 * np.tanh(2 * sharpness * (1 - abs(place)))) * np.exp(-0.3 * radial)
    return np.asarray(amplitude * np.exp(1j * aberration * phase / phase[radial < 1].std()))
