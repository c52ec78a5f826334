"""Checks the cleaned values for signs that data are missing or were misread."""

import itertools
from collections.abc import Sequence

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.source import Source

# Slices with this many lit pixels are not followed by an empty one by chance.
_WELL_LIT = 50
_RANGE = 1e60  # of intensities, so that their amplitudes can be stored in single precision
_PHOTONS = 0.01, 1e18  # the least and the most that a gain may give the brightest pixel


def has_signal(values: Array) -> bool:
    """Say whether any value is above zero."""
    glance = values[(slice(None, None, 7),) * values.ndim]  # a sample nearly always settles it
    return bool((glance > 0).any() or (values > 0).any())


def count_unmeasured(values: Array) -> int:
    """Count the NaN pixels, a slice at a time to save memory."""
    return sum(int(np.count_nonzero(np.isnan(part))) for part in np.atleast_2d(values))


def require_not_huge(values: Array, name: str) -> None:
    """Refuse intensities so large that their amplitudes would overflow single precision."""
    if (largest := np.fmax.reduce(abs(values), axis=None)) > _RANGE:
        raise InputError(
            f"{name} has an intensity of {largest:.2g}, and the limit is {_RANGE:g}.\n"
            "Scale the data down. If that value marks bad pixels, give it as --saturation."
        )


def require_signal(values: Array, name: str) -> None:
    """Refuse data with no intensity above zero, or too faint for single precision."""
    if has_signal(values):
        if values.dtype == np.float64 and np.fmax.reduce(values, axis=None) < 1 / _RANGE:
            raise InputError(
                f"{name} has no intensity above {1 / _RANGE:g}, which is the limit.\n"
                "Scale the data up, or check that the shutter was open."
            )
        return
    if np.isnan(values).all():
        raise InputError(
            f"No pixel of {name} is a measurement: all are marked, masked or saturated.\n"
            "Check --saturation, and that the mask is the right way round."
        )
    raise InputError(
        f"{name} has no value above zero.\n"
        "Check that the shutter was open, and any --dark, --background or --center."
    )


def require_possible_gain(values: Array, gain: float, name: str) -> None:
    """Refuse a --gain that gives the brightest pixel an absurd number of photons."""
    brightest = float(np.fmax.reduce(values, axis=None))
    if not _PHOTONS[0] <= brightest / gain <= _PHOTONS[1]:
        raise InputError(
            f"With --gain {gain:g}, the brightest pixel of {name} ({brightest:.3g}) would hold"
            f" {brightest / gain:.2g} photons.\nThe gain is the detector's units for one photon."
            " Correct it, or leave it out to have it estimated."
        )


def check_frames(
    frames: Array, numbers: Sequence[int], lit: Sequence[bool], name: str
) -> list[str]:
    """Refuse an all-zero frame whose mask passes light. Warn of frames with no measured pixel."""
    warnings = []
    for frame, number, should_be_lit in zip(frames, numbers, lit, strict=True):
        if not should_be_lit or has_signal(frame):
            continue
        if not np.isnan(frame).all():
            raise InputError(
                f"Frame {number} of {name} is all zero, though light should reach it.\n"
                "It was dropped, or the shutter was closed. Leave it out with --frames, or measure"
                " it again."
            )
        warnings.append(f"Frame {number} of {name} has no measured pixel.")
    return warnings


def check_slices(pattern: Array, centred: bool, name: str) -> None:
    """Refuse a 3-D pattern with an empty slice amid bright ones. Its edges may be empty."""
    pattern_order = np.arange(len(pattern))
    if not centred:
        pattern_order = np.fft.fftshift(pattern_order)
    lit = np.array([np.count_nonzero(pattern[index] > 0) for index in pattern_order])
    filled, middle = np.flatnonzero(lit), len(pattern) // 2
    for before, after in itertools.pairwise(filled):
        for index in range(before + 1, after):
            # A box's pattern has planes of true zeros, but in pairs about the centre.
            mirror = (2 * middle - index) % len(pattern)
            paired = mirror != index and lit[mirror] < _WELL_LIT
            bright = min(lit[before], lit[after]) >= _WELL_LIT
            if bright and not paired and not np.isnan(pattern[pattern_order[index]]).all():
                raise InputError(
                    f"The slice {index - middle:+d} from the centre of {name} is all zero, between "
                    "bright ones.\nIt was probably dropped. Mark it with --bad-pixels."
                )


def suspicions(source: Source, unmeasured: float) -> list[str]:
    """Return warnings if most pixels are masked, or if the file's compression is lossy.

    `unmeasured` is the fraction of the pixels that are left out.
    """
    warnings = []
    if unmeasured > 0.5:
        warnings.append(
            f"{unmeasured:.0%} of the pixels of {source.name} are left out. Is the mask the right "
            "way round? Nonzero is bad in --bad-pixels, and good in --good-pixels."
        )
    if source.lossy:
        warnings.append(f"{source.name} is a JPEG, whose compression changes the intensities.")
    return warnings
