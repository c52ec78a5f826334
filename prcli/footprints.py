"""How much memory each kind of reconstruction takes.

A run is refused only if its *least* footprint does not fit. `batch` plans by the *peak*, which is
what `auto` takes on noisy data, with a margin.
"""

import math
from typing import NamedTuple


class Footprint(NamedTuple):
    """Bytes in single precision, for each measurement and for each pixel of one frame."""

    per_measurement: int
    per_pixel: int

    def size(self, data_shape: tuple[int, ...], double: bool = False) -> int:
        """Return the bytes for data whose first axis counts the frames."""
        single = math.prod(data_shape[1:]) * (data_shape[0] * self.per_measurement + self.per_pixel)
        return 2 * single if double else single


STACK_LEAST, STACK_PEAK = Footprint(12, 48), Footprint(60, 260)
STACK_INPUTS = Footprint(8, 0)  # the masks as they were read, which --max-memory must cover too
MATRIX_PEAK = Footprint(64, 0)  # each entry of the matrix counts as a measurement

# The search for one pattern's field keeps many starts, though perhaps of a binned copy.
PATTERN_FIT, PATTERN_SEARCH, PATTERN_PEAK = Footprint(0, 176), Footprint(0, 360), Footprint(60, 500)

DASK_CLIENT = 60_000_000  # bytes
SCAN_PEAK = Footprint(12, 0)
SCAN_UNKNOWNS = Footprint(100, 0)  # for each pixel of the field, and of the probe's modes
SCAN_HISTORY, SCAN_MODES = 8, 6  # the steps that L-BFGS remembers; the most modes that `auto` fits


def scan_fit(
    data_shape: tuple[int, ...],
    field_pixels: int,
    modes: int,
    history: int,
    threads: int,
    double: bool,
) -> int:
    """Return the bytes that a scan's fit takes beside its frames."""
    frames, window = data_shape[0], math.prod(data_shape[1:])
    vectors = (field_pixels + modes * window) * (2 * history + 20)
    work = window * (100 + threads * (6 + 3 * modes))
    return (vectors + work) * (16 if double else 8) + 2000 * frames
