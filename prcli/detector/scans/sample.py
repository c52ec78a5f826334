"""A sample of a scan's frames, for the searches that do not need to see them all."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector.scans.reader import FrameReader

# The searches for the beam and for faults need this many frames of a stack. They read no more than
# that for themselves, and the sample of a scan has no fewer.
SEARCHED_FRAMES = 16
_VALUES = 1 << 22  # pixels in a sample, if that gives enough frames


@dataclass(frozen=True, eq=False)
class Sample:
    """A subset of a scan's frames: evenly spread ones, and the brightest, which show saturation.

    The sample of a small scan is all of it.
    """

    numbers: Array
    values: Array
    unmeasured: int  # pixels on the detector, in all frames of the scan

    @classmethod
    def of(cls, reader: FrameReader, watched: FrameReader) -> Self:
        """Read through a scan once, counting its unmeasured pixels, and keep a sample of frames.

        `watched` gives the same values as `reader`, and is used to read each frame exactly once.
        """
        count, on_detector = reader.shape[0], reader.window.on_detector(reader.source.shape)[1:]
        size, every = sample_shape(reader.shape)[0], np.arange(count)
        if size == count:
            values = watched.read(every)
            return cls(every, values, int(np.isnan(values[:, *on_detector]).sum()))
        peaks, unmeasured = np.zeros(count), 0
        for rows, values in watched.blocks(every):
            peaks[rows] = np.fmax.reduce(values.reshape(len(values), -1), axis=1, initial=0)
            unmeasured += int(np.count_nonzero(np.isnan(values[:, *on_detector])))
        brightest = np.argsort(peaks, kind="stable")[-(size // 8) :]
        spread = np.linspace(0, count - 1, size - len(brightest), dtype=int)
        numbers = np.union1d(spread, brightest)
        return cls(numbers, reader.read(numbers), unmeasured)


def sample_shape(shape: Shape) -> Shape:
    """Return the largest shape that the sample of a scan of this shape may have."""
    frames = max(_VALUES // math.prod(shape[1:]), SEARCHED_FRAMES)
    return (min(frames, shape[0]), *shape[1:])
