"""Places a scan's frames in the field of an earlier result, from which a run is to go on."""

from collections.abc import Sequence

import numpy as np

from prcli.files.output.result import read_scan_positions
from prcli.files.reading import Loaded
from prcli.operators.scan import Scan
from prcli.scan.plan.solution import Placement

_SAME = 0.01  # pixels


def placement_in(start: Loaded, scan: Scan, numbers: Sequence[int]) -> Placement | None:
    """Take the axes and the fitted positions of a result that was made from the same positions.

    A result's field is cut to its windows and may be turned, so the given positions do not lie in
    it. Return None for any other field. `numbers` are those of the frames in their file.
    """
    stored = read_scan_positions(start.files[0]) if start.files else []
    for earlier in stored:
        rows = list(range(scan.frames) if len(earlier) == scan.frames else numbers)
        if max(rows) >= len(earlier):
            continue
        nearest = scan.axes_towards(earlier[rows])
        for axes in (scan.stated_axes, nearest.unturned, nearest):
            if np.ptp(earlier[rows] - scan.along(axes), axis=0).max() < _SAME:
                return Placement(axes, stored[0][rows])
    return None
