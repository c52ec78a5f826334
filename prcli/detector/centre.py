"""Finding the beam centre of a far-field pattern."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.detector.window import Window
from prcli.files.source import Region, Source

MOST_PIXELS = 2**19  # larger patterns are searched coarsely first, then about what was found


def find_centre(pattern: Array) -> tuple[int, ...]:
    """Return the pixel of zero frequency: all zeros if it is in the corner. NaN is unmeasured.

    The centre is the point about which the pattern is most nearly centrosymmetric, which holds
    behind a beamstop too. The middle and the corner are kept unless the data speak against them:
    a complex object's pattern is not symmetric, and a wrong shift would put a ramp on its phase.
    """
    shape = np.array(pattern.shape)
    amplitudes = _without_spikes(pattern)
    if not amplitudes.any():
        return _pixel(shape // 2)
    rough, width = _centroid(amplitudes**2)
    asymmetry = _asymmetry(amplitudes, np.isfinite(pattern))
    doubled = np.array(np.unravel_index(np.argmin(asymmetry), pattern.shape))
    # On a periodic grid, symmetry about c is also symmetry about c + n / 2.
    options = np.stack([doubled, doubled + shape]) / 2
    best = options[np.argmin(_distance(options, rough, shape), axis=0), range(len(shape))]
    usual = min((shape // 2, 0 * shape), key=lambda at: _distance(at, rough, shape).sum())
    near = (_distance(usual, rough, shape) <= 1 + width).all()
    if near and asymmetry[_pixel(2 * usual % shape)] <= 4 * asymmetry.min() + 1e-6:
        return _pixel(usual)
    # Between two pixels, take the one towards the centroid.
    return _pixel(np.round(best + 0.01 * np.sign(rough - best)) % shape)


def locate_centre(source: Source, ndim: int) -> tuple[int, ...]:
    """Find the centre in the last `ndim` axes of a source, summed over the others."""
    shape = source.shape[-ndim:]
    if math.prod(shape) <= MOST_PIXELS:
        return find_centre(_summed(source, Window((0,) * ndim, shape, (1,) * ndim)))
    side = round(MOST_PIXELS ** (1 / ndim))
    bins = tuple(-(-length // side) for length in shape)
    overview = _summed(_compressed(source), Window((0,) * ndim, shape, bins))
    coarse = find_centre(overview**4)
    rough = tuple(at * size + size // 2 for at, size in zip(coarse, bins, strict=True))
    middle = tuple(length // 2 for length in shape)
    for usual in ((0,) * ndim, middle):
        if (_distance(np.array(usual), np.array(rough), np.array(shape)) <= 2 * max(bins)).all():
            rough = usual
    lengths = tuple(min(length, side) for length in shape)
    window = Window((0,) * ndim, lengths, (1,) * ndim).about(rough)
    return _pixel(np.add(find_centre(_summed(source, window)), window.starts) % shape)


def _summed(source: Source, window: Window) -> Array:
    """Read a window of the last axes, averaged over the leading ones."""
    leading = source.shape[: source.ndim - len(window.starts)]
    ones = (1,) * len(leading)
    total, count = np.zeros(window.shape), np.zeros(window.shape)
    for index in np.ndindex(leading):
        starts, lengths, bins = index + window.starts, ones + window.lengths, ones + window.bins
        frame = Window(starts, lengths, bins, window.periodic).read(source).reshape(window.shape)
        measured = np.isfinite(frame)
        total += np.where(measured, frame, 0)
        count += measured
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _compressed(source: Source) -> Source:
    """Take fourth roots, so that no hot pixel outweighs its bin."""

    def read(region: Region) -> Array:
        roots: Array = np.sqrt(np.sqrt(np.maximum(source.read(region), 0)))
        return roots

    return replace(source, read=read)


def _without_spikes(pattern: Array) -> Array:
    """Return amplitudes above the background, with features under three pixels wide cut down."""
    measured = np.isfinite(pattern)
    if not measured.any():
        return np.zeros(pattern.shape)
    above = np.where(measured, pattern, np.nan).astype(float) - np.median(pattern[measured])
    amplitudes = np.sqrt(np.maximum(above, 0))
    ceiling = amplitudes
    for extreme in (np.fmin, np.fmax):  # a morphological opening
        for axis in range(pattern.ndim):
            ceiling = extreme(
                ceiling, extreme(np.roll(ceiling, 1, axis), np.roll(ceiling, -1, axis))
            )
    cut = np.nan_to_num(np.minimum(amplitudes, 4 * ceiling))
    result: Array = cut if cut.any() else np.nan_to_num(amplitudes)
    return result


def _centroid(weights: Array) -> tuple[Array, Array]:
    """Return the mean position and its spread along each axis, taking the axes as periodic."""
    moments = []
    for axis, length in enumerate(weights.shape):
        profile = weights.sum(axis=tuple(other for other in range(weights.ndim) if other != axis))
        moments.append(profile @ np.exp(2j * np.pi * np.arange(length) / length) / profile.sum())
    per_radian = np.array(weights.shape) / (2 * np.pi)
    spread = np.sqrt(-2 * np.log(np.clip(np.abs(moments), 1e-9, 1)))
    return np.angle(moments) % (2 * np.pi) * per_radian, spread * per_radian


def _asymmetry(amplitudes: Array, measured: Array) -> Array:
    """For each s, compare a(x) with a(s - x) where both are measured: 0 if equal, 1 if disjoint."""
    shape, axes = amplitudes.shape, tuple(range(amplitudes.ndim))
    shared = np.fft.irfftn(np.fft.rfftn(amplitudes) ** 2, shape, axes)
    energy = np.fft.irfftn(np.fft.rfftn(amplitudes**2) * np.fft.rfftn(measured), shape, axes)
    enough = energy > 0.02 * energy.max()
    result: Array = 1 - np.divide(shared, energy, out=np.zeros(shape), where=enough)
    return result


def _distance(one: Array, other: Array, shape: Array) -> Array:
    result: Array = np.abs((one - other + shape / 2) % shape - shape / 2)
    return result


def _pixel(position: Array) -> tuple[int, ...]:
    return tuple(int(at) for at in position)
