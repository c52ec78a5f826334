"""Phase unwrapping, which removes the jumps of 2π from a field's phase."""

import numpy as np

from prcli.arrays import Array
from prcli.result import Result

_DARK = 0.1  # below this fraction of the bright amplitudes, noise would mislead the unwrapping
_STEEP = 0.05  # in a smooth phase, at most this fraction of neighbours differ by over π/2


def bright_pixels(field: Array) -> Array:
    """Return a mask of the pixels that are bright enough for their phase to be meaningful."""
    amplitudes = np.where(np.isfinite(field), abs(field), 0)
    filled = amplitudes[amplitudes > 0]
    return np.asarray(amplitudes > _DARK * (np.quantile(filled, 0.9) if filled.size else 0))


def is_smooth(field: Array) -> bool:
    """Return whether the phase changes slowly enough between bright neighbours to be unwrapped."""
    values = np.where(bright_pixels(field), field, 0).astype(complex)
    lines = (np.moveaxis(values, axis, 0) for axis in range(values.ndim))
    steps = np.concatenate([(line[1:] * line[:-1].conj()).ravel() for line in lines])
    return bool(np.count_nonzero(steps.real < 0) < _STEEP * np.count_nonzero(steps))


def unwrapped_result(result: Result) -> Array:
    """Return a result's unwrapped phase: each colour channel or shot alone, a scan where lit."""
    if result.facts.get("colour") or "shots" in result.facts:
        return np.stack([unwrapped(each) for each in result.field])
    lit = result.arrays.get("lit")
    return unwrapped(result.field, None if lit is None else lit != 0)


def unwrapped(field: Array, bright: Array | None = None) -> Array:
    """Return the unwrapped phase of a field of one to three axes, NaN where it is not `bright`.

    Nothing ties one bright island to another, so each is shifted by the multiple of 2π that brings
    its median nearest to zero.
    """
    bright = bright_pixels(field) if bright is None else bright & np.isfinite(field)
    phase = np.where(bright, np.angle(field), np.nan).astype(float)
    if bright.any() and np.ptp(phase[bright]) > np.pi:
        box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(bright))
        phase[box] = _without_jumps(np.nan_to_num(phase[box]), bright[box])
    return phase


def _without_jumps(phase: Array, bright: Array) -> Array:
    """Unwrap a phase within the mask `bright`, and bring each connected island's median near 0."""
    from scipy import ndimage
    from skimage.restoration import unwrap_phase

    if phase.squeeze().ndim < 2:
        phase[bright] = np.unwrap(phase[bright])
    else:
        masked = np.ma.masked_array(phase, ~bright).squeeze()
        phase = np.ma.filled(unwrap_phase(masked, rng=0), 0).reshape(phase.shape)
    islands, count = ndimage.label(bright)
    medians = ndimage.median(phase[bright], islands[bright], np.arange(1, count + 1))
    turns = np.round(np.asarray(medians) / (2 * np.pi))
    return np.where(bright, phase - 2 * np.pi * turns[islands - 1], np.nan)
