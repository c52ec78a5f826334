"""Values that detectors write where they have no measurement."""

from collections.abc import Iterator

import numpy as np

from prcli.arrays import Array
from prcli.files.source import Header

# If more than this fraction of the negative values are -1 or -2, they are marks and not noise.
_MARKS_AMONG_NEGATIVES = 0.99
# Eiger's marks in 32 bits. They are still marks in a file that was converted to a wider type.
_EIGER_MARKS = (2**32 - 2, 2**32 - 1)


def marked_pixels(values: Array, header: Header) -> Iterator[tuple[str, Array]]:
    """Yield (description, mask) for each kind of value that marks a pixel as unmeasured."""
    if values.dtype.kind == "b":
        return
    # Two quick passes settle most blocks. NaN fails every comparison below.
    lowest, highest = values.min() if values.dtype.kind != "u" else 0, values.max()
    if values.dtype.kind == "f":
        if not (np.isfinite(lowest) and np.isfinite(highest)):
            yield "NaN or infinity", ~np.isfinite(values)
    elif highest == np.iinfo(values.dtype).max:
        yield f"the type's maximum, {highest}", values == highest
    if values.dtype.itemsize >= 4 and not highest < _EIGER_MARKS[0]:
        marks = _EIGER_MARKS[:1] if values.dtype == np.uint32 else _EIGER_MARKS
        yield "Eiger's marks, 2**32 - 1 and - 2", np.isin(values, np.array(marks, values.dtype))
    if not lowest >= 0:
        yield from _negative_marks(values, header)
    if header.lowest_valid is not None and not lowest >= header.lowest_valid:
        level = np.float64(header.lowest_valid)
        yield f"values below the file's least valid one, {level:.10g}", values < level
    for dummy in header.dummies:
        yield f"the file's mark, {dummy:.10g}", _equal(values, dummy, header.dummy_tolerance)


def _equal(values: Array, mark: float, tolerance: float) -> Array:
    """Mark the values that equal a header's bad-pixel value, to within its tolerance.

    The comparison is in the stored type, since a header's -1.1 is not single precision's -1.1.
    """
    with np.errstate(all="ignore"):
        stored = np.float64(values.dtype.type(mark) if values.dtype.kind == "f" else mark)
        found: Array = np.abs(values - stored) <= tolerance if tolerance else values == stored
    return found


def _negative_marks(values: Array, header: Header) -> Iterator[tuple[str, Array]]:
    """Yield masks of the negative values that mark bad pixels, as Pilatus's -1 and -2 do."""
    if values.dtype.itemsize == 1:  # no counting detector writes signed bytes
        return
    negative = values < 0
    if values.dtype.kind == "i":
        floor = values == np.iinfo(values.dtype).min
        negative &= ~floor
        yield "the type's minimum", floor
    found = values[negative]
    # Noise about zero, as after dark subtraction, takes other negative values too.
    marks = np.count_nonzero((found == -1) | (found == -2))
    if header.counts_photons or marks > _MARKS_AMONG_NEGATIVES * found.size:
        yield "negative marks, as Pilatus writes", negative
