"""Colour maps for phase, built in the Oklab colour space so that they are perceptually even."""

import functools

import numpy as np

from prcli.arrays import Array

_HUES, _LEVELS = 256, 64  # the colour tables' steps of phase and of lightness
# Oklab's two matrices: to the cube roots of the cone responses, and from those to linear sRGB.
_TO_CONES = [
    [1, 0.39633778, 0.21580376],
    [1, -0.10556135, -0.06385417],
    [1, -0.08948418, -1.29148555],
]
_TO_RGB = [
    [4.07674166, -3.30771159, 0.23096993],
    [-1.26843800, 2.60975740, -0.34131940],
    [-0.00419609, -0.70341861, 1.70761470],
]


@functools.cache
def phase_wheel() -> Array:
    """Return the cyclic colour table for a phase that wraps, with all hues equally light.

    It holds sRGB bytes, indexed by lightness and then by phase from -π to π.
    """
    hue = np.linspace(-np.pi, np.pi, _HUES, endpoint=False) + 0.5
    brightest = np.stack([np.full(_HUES, 0.75), 0.127 * np.cos(hue), 0.127 * np.sin(hue)], axis=-1)
    return _shades(brightest)


@functools.cache
def phase_ramp() -> Array:
    """Return the colour table for a phase that does not wrap, from dark blue to light yellow.

    It holds sRGB bytes, indexed by lightness and then by the place in the phase's range.
    """
    along = np.linspace(0, 1, _HUES)
    hue, chroma = 3.3 * along - 1.6, 0.05 + 0.09 * np.sin(np.pi * (0.2 + 0.7 * along))
    return _shades(np.stack([0.32 + 0.64 * along, chroma * np.cos(hue), chroma * np.sin(hue)], -1))


def _shades(brightest: Array) -> Array:
    """Return sRGB bytes for each of the Oklab colours `brightest`, in steps from black upwards."""
    lab = np.linspace(0, 1, _LEVELS)[:, None, None] * brightest
    linear = ((lab @ np.transpose(_TO_CONES)) ** 3 @ np.transpose(_TO_RGB)).clip(0, 1)
    encoded = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    return np.asarray((255 * encoded).round(), np.uint8)


def phase_colours(
    phase: Array, brightness: Array, span: tuple[float, float] | None = None
) -> Array:
    """Return an RGB image of a phase in radians, dimmed by `brightness` from 0 to 1.

    The phase is shown as hue or, if its lowest and highest values are given as `span`, on the ramp
    from blue to yellow.
    """
    phase, levels = np.nan_to_num(phase), (brightness * (_LEVELS - 1)).round().astype(int)
    if span:
        places = np.interp(phase, span, (0, _HUES - 1)).round().astype(int)
        return np.asarray(phase_ramp()[levels, places])
    hues = ((phase / (2 * np.pi) + 0.5) * _HUES).round().astype(int) % _HUES
    return np.asarray(phase_wheel()[levels, hues])
