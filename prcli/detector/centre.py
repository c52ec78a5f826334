"""Finds the beam centre of a far-field pattern, to the nearest pixel."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.faults.spots import EXAMINED_PEAKS, about, hot_spots
from prcli.detector.light import SPIKE, SYMMETRIC, Light
from prcli.detector.scans.sample import SEARCHED_FRAMES
from prcli.detector.window import Window
from prcli.files.source import Source
from prcli.files.views import mapped, taken

MOST_PIXELS = 2**19  # larger patterns are searched coarsely first, then about what was found

# The middle is kept if its asymmetry is within a factor of the least: this one for a raw frame,
# and a larger one for a frame that may have been centred.
_RAW_ALLOWANCE = 1.2
# It is also kept if a centre nearby leaves more than this fraction of the pattern's odd part.
_EXACT_SYMMETRY = 0.02
# A pattern with more asymmetry than this is centred on its maximum, if that is near the centre of
# symmetry and has a higher amplitude by this factor.
_LOPSIDED, _HIGHER_PEAK = 0.02, 1.05
_SPECKLE_MEAN_QUANTILE = 0.6  # about where the mean of speckle lies, which spikes cannot shift
# Symmetry is judged only where this fraction of the light has a measured mirror image.
_LEAST_MIRRORED = 0.02

Pixel = tuple[int, ...]


def find_centre(pattern: Array, raw: bool = False) -> Pixel | None:
    """Return the pixel of zero frequency, or None if no beam stands out. NaN is unmeasured.

    The centre is the point about which the pattern is most nearly centrosymmetric, which holds
    behind a beamstop too. A complex object's pattern is not symmetric, and a wrong shift would put
    a ramp on its phase. So the middle, or the corner (all zeros), is kept unless the data speak
    clearly against it. Less evidence is asked of a `raw` frame, which nobody has centred.
    """
    shape = np.array(pattern.shape)
    pattern = _without_spots(np.where(np.isfinite(pattern), pattern, np.nan).astype(float))
    if np.isnan(pattern).all():
        return None
    light = Light.of(pattern)
    amplitudes, measured = light.amplitudes, light.measured
    if not amplitudes.any():
        return light.usual_peak(np.ones(shape))
    asymmetry = _asymmetry(amplitudes, measured)
    least = max(asymmetry.min(), 1e-6)
    doubled = np.array(np.unravel_index(asymmetry.argmin(), pattern.shape))
    # The fewer the speckles, the more symmetric a pattern may be by chance.
    is_symmetric = least < np.median(asymmetry) * min(10 ** (-40 / light.speckles), SYMMETRIC)
    if light.has_beam(is_symmetric):
        rough, width = light.centroid()
    elif is_symmetric and (doubled != 2 * (shape // 2) % shape).any() and doubled.any():
        rough, width = shape // 2, 0 * shape  # a real object's pattern, behind a wide beamstop
    else:
        return light.usual_peak(asymmetry)
    # On a periodic grid, symmetry about c is also symmetry about c + n / 2.
    options = np.stack([doubled, doubled + shape]) / 2
    best = options[np.argmin(_distance(options, rough, shape), axis=0), range(len(shape))]
    usual = min((shape // 2, 0 * shape), key=lambda at: _distance(at, rough, shape).sum())
    allowance = _RAW_ALLOWANCE if raw else 4
    as_symmetric = asymmetry[_pixel(2 * usual % shape)] <= allowance * least
    if not raw and _distance(usual, best, shape).max() <= 2:
        # A complex object is often more nearly symmetric a pixel away, but never exactly so.
        there, here = (_lopsidedness(amplitudes, measured, at) for at in (doubled, 2 * usual))
        as_symmetric |= there > _EXACT_SYMMETRY * here
    in_beam = (_distance(usual, rough, shape) <= 1 + width).all()
    if (in_beam and as_symmetric) or _distance(usual, best, shape).max() < 1:
        return _pixel(usual)
    around = itertools.product(*zip(np.floor(best) % shape, np.ceil(best) % shape, strict=True))
    nearest = max(map(_pixel, around), key=lambda pixel: amplitudes[pixel])
    # A strained crystal's Bragg peak is lopsided, and by custom its top is the centre.
    peak = np.array(np.unravel_index(amplitudes.argmax(), pattern.shape))
    stands_out = amplitudes.max() > _HIGHER_PEAK * amplitudes[nearest] > 0
    if least > _LOPSIDED and stands_out and _distance(peak, best, shape).max() <= 2:
        return _pixel(peak)
    return nearest


def locate_centre(source: Source, ndim: int, raw: bool, coded: bool) -> Pixel | None:
    """Find the beam centre in the last `ndim` axes of a source, averaged over the others.

    Frames that are `coded` by masks are first searched for the spike of the undiffracted beam. A
    large pattern is searched in bins, and then at full resolution about the result.
    """
    shape, corner, ones = source.shape[-ndim:], (0,) * ndim, (1,) * ndim
    if coded and (spike := _undiffracted_beam(source, Window(corner, shape, ones))):
        return spike
    if math.prod(shape) <= MOST_PIXELS:
        return find_centre(_averaged(source, Window(corner, shape, ones)), raw)
    side = round(MOST_PIXELS ** (1 / ndim))
    bins = tuple(-(-length // side) for length in shape)
    # Sums of fourth roots: no hot pixel outweighs its bin.
    roots = mapped(source, lambda values: np.sqrt(np.sqrt(np.maximum(values, 0))), source.dtype)
    coarse = find_centre(_averaged(roots, Window(corner, shape, bins)) ** 4, raw)
    if coarse is None:
        return None
    rough = np.multiply(coarse, bins) + np.floor_divide(bins, 2)
    for usual in (np.array(corner), np.floor_divide(shape, 2)):
        if _distance(usual, rough, np.array(shape)).max() <= side // 8:
            rough = usual
    window = Window(corner, tuple(min(length, side) for length in shape), ones).about(_pixel(rough))
    fine = find_centre(_averaged(source, window), raw)
    return _pixel(rough if fine is None else np.add(fine, window.starts) % shape)


def _undiffracted_beam(source: Source, whole: Window) -> Pixel | None:
    """Return the pixel of the spike that amplitude masks leave at zero frequency, or None.

    Unlike a stuck pixel it changes with the mask, and the object's spectrum is a halo about it.
    """
    axis = source.ndim - len(whole.shape) - 1
    count = min(source.shape[axis], SEARCHED_FRAMES)
    first = _averaged(taken(source, axis, range(1)), whole)
    mean = np.fmax(_without_spots(_averaged(taken(source, axis, range(count)), whole)), 0)
    shape, least = np.array(mean.shape), mean.min(where=mean > 0, initial=np.inf)
    spikes = []
    for _ in range(EXAMINED_PEAKS):
        peak = _pixel(np.unravel_index(mean.argmax(), mean.shape))
        height, around = mean[peak], mean[about(peak, mean.shape, 10)]
        speckle = max(float(np.quantile(around, _SPECKLE_MEAN_QUANTILE)), count * least)
        near = mean[about(peak, mean.shape, 2)]
        core = (slice(1, 4),) * mean.ndim
        halo = (near[core].sum() - height) / (near[core].size - 1)
        near[core] = 0
        if height < SPIKE * speckle or height < 2 * near.max():
            break
        has_halo = halo > 3 * speckle
        is_inward = (_distance(np.array(peak), shape // 2, shape) <= shape / 4).all()
        changes = count == 1 or not math.isclose(first[peak], height, rel_tol=1e-9)
        if has_halo or (changes and (is_inward or not any(peak))):
            spikes.append((has_halo, height, peak))
        if has_halo:
            break
        mean[peak] = speckle
    return max(spikes)[2] if spikes else None


def _without_spots(pattern: Array) -> Array:
    """Return a pattern with NaN in its clusters of hot pixels. Only 2-D patterns are searched."""
    return np.where(hot_spots(pattern), np.nan, pattern) if pattern.ndim == 2 else pattern


def _averaged(source: Source, window: Window) -> Array:
    """Read a window of the last axes, and average its measured pixels over the other axes."""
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


def _asymmetry(amplitudes: Array, measured: Array) -> Array:
    """Map how far a pattern is from centrosymmetric about each point s / 2, indexed by s.

    The value is 1 minus the normalised correlation of the amplitudes a(x) and a(s - x), where both
    are measured: 0 for perfect symmetry, and 1 if they do not overlap.
    """
    shape, axes = amplitudes.shape, tuple(range(amplitudes.ndim))
    shared = np.fft.irfftn(np.fft.rfftn(amplitudes) ** 2, shape, axes)
    energy = np.fft.irfftn(np.fft.rfftn(amplitudes**2) * np.fft.rfftn(measured), shape, axes)
    # A bright pixel beside a beamstop equals itself, which shows no symmetry.
    own = np.zeros(shape)
    np.add.at(own, np.ix_(*(2 * np.arange(length) % length for length in shape)), amplitudes**2)
    enough = energy - own > _LEAST_MIRRORED * energy.max()
    result: Array = 1 - np.divide(shared, energy, out=np.zeros(shape), where=enough)
    return result


def _lopsidedness(amplitudes: Array, measured: Array, doubled: Array) -> float:
    """Return the energy of the odd part a(x) - a(s - x) of the amplitudes, without its noise.

    Here s is `doubled`, twice the centre. Products of neighbouring pixels are summed instead of
    squares, so that independent noise averages out.
    """
    axes = tuple(range(amplitudes.ndim))
    opposite, seen = (np.roll(np.flip(each), doubled + 1, axes) for each in (amplitudes, measured))
    odd = (amplitudes - opposite) * (measured & seen)
    return float(sum(np.sum(odd * np.roll(odd, 1, axis)) for axis in axes))


def _distance(one: Array, other: Array, shape: Array) -> Array:
    """Return the distance between two positions along each axis of a periodic grid, in pixels."""
    result: Array = np.abs((one - other + shape / 2) % shape - shape / 2)
    return result


def _pixel(position: Iterable[Any]) -> Pixel:
    """Convert a position to a tuple of Python integers, dropping any fractions."""
    return tuple(int(at) for at in position)
