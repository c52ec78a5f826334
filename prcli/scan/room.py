"""Refuses a scan whose field or probe would not fit in memory, before either is made."""

import math

from prcli.arrays import shape_text
from prcli.footprints import SCAN_UNKNOWNS
from prcli.memory import require_memory
from prcli.operators.scan import Scan
from prcli.settings import Settings


def require_room(scan: Scan, settings: Settings) -> None:
    limit, modes = settings.detector.max_memory, settings.model.probe_modes or 1
    what = f"The field that these positions span ({shape_text(scan.field_shape)})"
    remedy = "Check the positions and their unit, or take a part of the scan with --frames."
    require_memory(SCAN_UNKNOWNS.size((math.prod(scan.field_shape),)), what, remedy, limit)
    what, remedy = f"A probe of {modes} modes", "Give fewer --probe-modes, or leave that out."
    require_memory(SCAN_UNKNOWNS.size((modes, *scan.shape)), what, remedy, limit)
