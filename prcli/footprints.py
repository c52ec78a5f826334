"""How much memory each kind of reconstruction takes, on top of the process itself.

The figures are measured peaks with a margin. `python -m benchmarks.memory` checks that no peak is
above the estimate that they give, or below half of it.
"""

import math
from typing import NamedTuple


class Footprint(NamedTuple):
    """A memory need in single precision: bytes per measurement, and per pixel of one frame."""

    per_measurement: int
    per_pixel: int

    def size(self, data_shape: tuple[int, ...], double: bool = False) -> int:
        """Return the bytes for data whose first axis counts the frames."""
        single = math.prod(data_shape[1:]) * (data_shape[0] * self.per_measurement + self.per_pixel)
        return 2 * single if double else single

    def plus(self, other: "Footprint") -> "Footprint":
        """Return the sum of two footprints."""
        return Footprint(*map(sum, zip(self, other, strict=True)))


# Without --max-memory, a run is refused only if the least that it is sure to need does not fit.
STACK_LEAST = Footprint(12, 48)
STACK_INPUTS = Footprint(8, 0)  # the masks as they were read, which --max-memory must cover too
PATTERN_FIT, PATTERN_SEARCH = Footprint(0, 176), Footprint(0, 360)
SCAN_UNKNOWNS = Footprint(100, 0)  # for each pixel of the field, and of the probe's modes

# The peak of a first fit.
MASKS = Footprint(24, 160)
FILTERS = Footprint(36, 260)  # also for the planes of a defocus stack
GRAM, MATRIX_COPY = Footprint(24, 0), Footprint(10, 0)  # per entry of the matrix
PATTERN = Footprint(0, 400)

# What a run may come to need on top of that. It needs only one of them at a time.
NOTHING = Footprint(0, 0)
SECOND_FIT = Footprint(18, 110)  # to check the first fit, or to start a named method
CALIBRATION = Footprint(52, 160)
DIAGNOSIS = Footprint(72, 240)  # trying other masks and orientations, with calibration terms
SIDE_BY_SIDE = Footprint(0, 100)  # for each further start that runs on a thread of its own

RESULT = Footprint(0, 48)  # for each channel or shot: the field, its uncertainty and their copies
FACTS = 40_000  # bytes for each channel or shot: the log and the checks

SCAN_LIBRARIES, DASK_CLIENT = 30_000_000, 60_000_000  # bytes, of modules that other runs never load
SCAN_PEAK = Footprint(12, 0)  # for `batch`, which plans before it knows the field's size
SCAN_CHUNK = 1 << 21  # the most bytes of the windows that a thread takes at a time
SCAN_HISTORY, SCAN_MODES = 8, 6  # the steps that L-BFGS remembers; the most modes that `auto` fits


def scan_fit(
    data_shape: tuple[int, ...],
    field_pixels: int,
    modes: int,
    history: int,
    threads: int,
    double: bool,
    instants: int = 1,
) -> int:
    """Return the bytes that a scan's fit takes, not counting its frames.

    A fly scan's frame is the mean over several `instants`, and the waves of each are kept.
    """
    frames, window = data_shape[0], math.prod(data_shape[1:])
    vectors = (field_pixels + modes * window) * (2 * history + 20)
    work = window * (100 + threads * (3 + 2 * modes + instants * (2 + 3 * modes)))
    return (vectors + work) * (16 if double else 8) + threads * SCAN_CHUNK + 2000 * frames
