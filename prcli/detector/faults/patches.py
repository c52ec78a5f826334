"""Finds beamstops and gaps that no file declares, as patches that are zero in every frame.

Light fades through faint pixels before it reaches zero, so zeros that end abruptly in bright pixels
on both sides were not measured.
"""

import numpy as np

from prcli.arrays import Array

_MOST_COVERED = 0.25  # of a frame; a larger dark area belongs to the pattern itself
FEWEST_ZEROS = 6  # pixels in the smallest patch

# A pixel is bright if its sum over the frames passes both of these limits. The second serves data
# without noise, whose faint parts may have been rounded or thresholded to zero.
_BRIGHT_OVER_NOISE = 30  # times one photon, or the noise
_BRIGHT_OVER_MEDIAN = 0.1  # times the median of the pixels that are not zero
_ROUNDING = 1e-13  # of the highest value; a computed zero may be as large

# Two limits tell a dead line from a dark fringe, beside which the light fades.
_BRIGHT_BESIDE_LINE = 0.3  # the least fraction of bright pixels in each of the nearest lines
_LEVEL_BESIDE_LINE = 0.6  # the least intensity of an adjacent line, relative to the next one

# Two limits tell a detector's fault from the shadow of an opaque object, in the near field.
_LIT_RIM = 0.95  # the least fraction of the values around the patch that are above zero
_CHANGING_RIM = 0.1  # their least relative standard deviation from frame to frame


def zero_patches(frames: Array, far_field: bool) -> Array | None:
    """Return a mask of the beamstops, gaps and dead lines in a stack, or None if it has none.

    They are zero in every frame, and border on bright pixels. The frames may be 1-D or 2-D.
    """
    zero = frames[0] == 0
    for frame in frames[1:]:
        if np.count_nonzero(zero) < FEWEST_ZEROS:
            break
        zero &= frame == 0
    if np.count_nonzero(zero) < FEWEST_ZEROS or np.count_nonzero(frames[0] > 0) < 8 * FEWEST_ZEROS:
        return None
    total = np.zeros(zero.shape)
    for frame in frames:
        total += np.fmax(frame, 0)
    least = max(_least_signal(frames[0]), _ROUNDING * total.max())
    bright = total >= max(_BRIGHT_OVER_NOISE * least, _BRIGHT_OVER_MEDIAN * _median_of_lit(total))
    found = _patches(zero, bright, enclosed=False) | _dead_lines(zero, bright, total)
    if far_field and zero.flat[0]:  # zero frequency may be in the corner, where the edges meet
        shifted = _patches(np.fft.fftshift(zero), np.fft.fftshift(bright), enclosed=True)
        found |= np.fft.ifftshift(shifted)
    if not FEWEST_ZEROS <= np.count_nonzero(found) <= _MOST_COVERED * found.size:
        return None
    return found if far_field or _rim_diffracts(frames, _grown(found) & ~zero) else None


def _grown(mask: Array) -> Array:
    """Dilate a mask by one pixel, diagonals included."""
    for axis in range(mask.ndim):
        mask = mask | _moved(mask, 1, axis) | _moved(mask, -1, axis)
    return mask


def _median_of_lit(total: Array) -> float:
    """Return the median of the values above zero, estimated from about 10,000 of them."""
    lit = total[total > 0]
    return float(np.median(lit[:: lit.size // 10_000 | 1]))


def _least_signal(frame: Array) -> float:
    """Estimate the intensity at which a pixel may read zero by chance: a photon, or the noise.

    Isolated zeros between lit pixels show that level. Without any, it is 1 for whole counts and 0
    for other values.
    """
    lit = frame > 0
    lone = np.count_nonzero((frame[..., 1:-1] == 0) & lit[..., :-2] & lit[..., 2:])
    values = frame[lit]
    if lone >= 3:
        return float(np.partition(values, lone // 2)[lone // 2])
    return 1.0 if (values[:1000] % 1 == 0).all() else 0.0


def _dead_lines(zero: Array, bright: Array, total: Array) -> Array:
    """Return a mask of the single rows and columns of zeros that run through bright pixels.

    A line whose mirror image about the origin is dark too is taken for a symmetric object's fringe.
    """
    found = np.zeros(zero.shape, bool)
    for axis in range(2) if zero.ndim == 2 else ():
        light, lit = total.sum(axis), bright.mean(axis)
        for at in np.flatnonzero(zero.all(axis)):
            beside = (at + np.array([[-1, 1], [-2, 2], [-3, 3]])) % len(light)
            mirrors = np.array([-at, len(light) // 2 * 2 - at]) % len(light)  # for either origin
            is_lone = lit[beside].min() > _BRIGHT_BESIDE_LINE and lit[mirrors].min() > 0
            if is_lone and (light[beside[0]] > _LEVEL_BESIDE_LINE * light[beside[1]]).all():
                np.moveaxis(found, axis, 0)[:, at] = True
    return found


def _patches(zero: Array, bright: Array, enclosed: bool) -> Array:
    """Return a mask of the connected patches of zeros that lie between bright pixels.

    They must do so along one axis, or along every axis if they are to be `enclosed`.
    """
    runs = [_bounded_runs(zero, bright, axis) for axis in range(zero.ndim)]
    seeds = np.logical_and.reduce(runs) if enclosed else np.logical_or.reduce(runs)
    if not seeds.any():
        return np.zeros(zero.shape, bool)
    from scipy import ndimage

    labels, _ = ndimage.label(zero)
    boxes, found = ndimage.find_objects(labels), np.zeros(zero.shape, bool)
    for label in np.unique(labels[seeds]):
        box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in boxes[label - 1])
        patch = labels[box] == label
        # A gap may run on into a part of the pattern that is truly dark.
        is_amid_light = bright[box][_grown(patch) & ~patch].mean() >= 0.5
        is_small = patch.sum() <= _MOST_COVERED * zero.size
        if is_amid_light and is_small and patch.sum() >= FEWEST_ZEROS:
            found[box] |= patch
        elif (patch & seeds[box]).sum() >= 8 * FEWEST_ZEROS:
            found[box] |= patch & seeds[box]
    return found


def _bounded_runs(zero: Array, bright: Array, axis: int) -> Array:
    """Mark runs of two zeros or more along an axis, with two bright pixels at each end."""
    ends = []
    for step in (1, -1):
        opens = zero & _moved(zero, -step, axis) & _moved(bright, step, axis)
        ends.append(opens & _moved(bright, 2 * step, axis))
    if min(map(np.count_nonzero, ends)) < (3 if zero.ndim > 1 else 1):
        return np.zeros(zero.shape, bool)
    opened = _continued(ends[0], zero, axis)
    runs = opened & np.flip(_continued(np.flip(ends[1], axis), np.flip(zero, axis), axis), axis)
    for other in set(range(zero.ndim)) - {axis}:  # chance makes single runs, not three abreast
        middle = runs & _moved(runs, 1, other) & _moved(runs, -1, other)
        runs = middle | _moved(middle, 1, other) | _moved(middle, -1, other)
    return runs


def _continued(starts: Array, zero: Array, axis: int) -> Array:
    """Extend each marked start forwards along an axis, to the end of its run of zeros."""
    places: Array = np.indices(zero.shape, np.int32, sparse=True)[axis]
    last_start = np.maximum.accumulate(np.where(starts, places, -1), axis)
    last_lit = np.maximum.accumulate(np.where(zero, -1, places), axis)
    result: Array = last_start > last_lit
    return result


def _moved(mask: Array, step: int, axis: int) -> Array:
    """Shift a mask by `step` pixels along an axis, filling in False at the edge."""
    result = np.roll(mask, step, axis)
    np.moveaxis(result, axis, 0)[slice(step) if step > 0 else slice(step, None)] = False
    return result


def _rim_diffracts(frames: Array, rim: Array) -> bool:
    """Say whether the pixels around a patch are lit, and change between frames beyond noise.

    Then light diffracts there, and would leak into the shadow of an opaque object. So a patch that
    stays zero is the detector's fault.
    """
    values = frames[:, rim].astype(float)
    values = values[:, np.isfinite(values).all(axis=0)]
    if len(values) < 2 or not values.size or (values > 0).mean() < _LIT_RIM:
        return False
    means = values.mean(axis=1, keepdims=True)
    if not (means > 0).all():
        return False
    noise = 1 / np.sqrt(means.mean()) if (values % 1 == 0).all() else 0
    return bool((values / means).std(axis=0).mean() > max(_CHANGING_RIM, 3 * noise))
