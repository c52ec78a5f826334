"""Places a scan's frames in the field of an earlier result, so that a run can continue from it."""

from collections.abc import Sequence

import numpy as np

from prcli.files.output.result import read_scan_positions
from prcli.files.reading import Loaded
from prcli.operators.scan import Scan
from prcli.scan.plan.solution import Placement

# In pixels. Two lists of positions are the same if they agree this well, up to a common shift.
_POSITION_TOLERANCE = 0.01


def placement_in(start: Loaded, scan: Scan, numbers: Sequence[int]) -> Placement | None:
    """Return the axes and refined positions of an earlier result, if it is of the same scan.

    A result's field is cropped to its windows and may be rotated, so the given positions do not
    apply to it. Return None if `start` is any other field. `numbers` are the frames' indices in
    their file.
    """
    stored = read_scan_positions(start.files[0]) if start.files else []
    for earlier in stored:
        rows = list(range(scan.frames) if len(earlier) == scan.frames else numbers)
        if max(rows) >= len(earlier):
            continue
        nearest = scan.axes_towards(earlier[rows])
        for axes in (scan.stated_axes, nearest.unturned, nearest):
            if np.ptp(earlier[rows] - scan.along(axes), axis=0).max() < _POSITION_TOLERANCE:
                return Placement(axes, stored[0][rows])
    return None
