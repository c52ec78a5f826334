"""The peak memory that `batch` plans by, from the shape in which the intensities are stored."""

import math

from prcli.arrays import Shape
from prcli.footprints import CALIBRATION, MASKS, Footprint
from prcli.settings import Settings


def peak_memory(footprint: Footprint, settings: Settings, frames: int, frame: Shape) -> int:
    """Estimate the peak bytes for this many frames of this shape, after cropping and binning."""
    detector, pixels = settings.detector, math.prod(frame)
    if detector.crop:
        pixels = min(pixels, _volume(detector.crop, len(frame)))
    pixels //= _volume(detector.bin or (1,), len(frame))
    return footprint.size((frames, pixels), settings.solver.is_double())


def stack_memory(settings: Settings, stored: Shape) -> int:
    """Estimate a stack's peak bytes from its stored shape, taking the shortest axis as frames."""
    frames, *frame = sorted(stored) if len(stored) > 1 else (1, *stored)
    return peak_memory(MASKS.plus(CALIBRATION), settings, frames, tuple(frame))


def _volume(sides: tuple[int, ...], axes: int) -> int:
    """Count the pixels in a box with these sides. A single side applies to all the axes."""
    return math.prod(sides * axes if len(sides) == 1 else sides)
