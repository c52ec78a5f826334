"""Divides a scan's memory budget between its frames and its unknowns.

If memory is short, the frames move to a scratch file first, since that changes no result. If the
unknowns still do not fit, the history of L-BFGS is shortened. The scan is refused only if even the
shortest history does not fit.
"""

import math
from dataclasses import dataclass
from typing import Self

from prcli.arrays import Shape, shape_text
from prcli.footprints import SCAN_HISTORY, SCAN_MODES, SCAN_UNKNOWNS, scan_fit
from prcli.memory import require_memory
from prcli.memory_plan import MemoryPlan
from prcli.operators.scan import Scan
from prcli.scan.frames.store import block_length
from prcli.settings import Settings

_LEAST_HISTORY = 2  # the fewest steps that L-BFGS remembers
_MOST_CACHED = 512  # frames; more than in the patch on which the plan makes its choices
_SMALLER = "Take a part of the scan with --frames, or crop its frames with --crop."


@dataclass(frozen=True, eq=False)
class Room:
    """The memory budget of one scan, with the sizes that decide how much its fit needs."""

    plan: MemoryPlan
    data_shape: Shape
    field_pixels: int
    modes: int  # the most that the probe may get
    threads: int
    double: bool

    @classmethod
    def of(cls, plan: MemoryPlan, scan: Scan, settings: Settings, threads: int) -> Self:
        """Make a scan's budget. Refuse a field or probe that is too large, before it is made."""
        limit, asked = settings.detector.max_memory, settings.model.probe_modes
        modes = asked or (1 if scan.probe is None else len(scan.probe))
        pixels = math.prod(scan.field_shape)
        what = f"The field that these positions span ({shape_text(scan.field_shape)})"
        remedy = "Check the positions and their unit, or take a part of the scan with --frames."
        require_memory(SCAN_UNKNOWNS.size((pixels,)), what, remedy, limit)
        what, remedy = f"A probe of {modes} modes", "Give fewer --probe-modes, or leave that out."
        require_memory(SCAN_UNKNOWNS.size((modes, *scan.shape)), what, remedy, limit)
        most = max(modes, SCAN_MODES) if settings.solver.automatic and not asked else modes
        room = cls(plan, scan.data_shape, pixels, most, threads, settings.solver.is_double())
        room._expect(pixels, modes, _LEAST_HISTORY)
        return room

    @classmethod
    def unbounded(cls, data_shape: Shape) -> Self:
        """Return a placeholder budget, for use outside a run that keeps account of its memory."""
        return cls(MemoryPlan(), data_shape, 0, 1, 1, False)

    def fits(self, frame_bytes: int) -> bool:
        """Say whether frames of this total size fit in memory beside the fit at its largest.

        They also fit if streaming them from a scratch file would take no less memory.
        """
        return frame_bytes <= max(self._spare, self._blocks(frame_bytes // self.data_shape[0]))

    def hold_frames(self, size: int) -> None:
        """Count this many bytes of frames as held until the run ends."""
        self.plan.hold(size, f"A scan of {shape_text(self.data_shape)}", _SMALLER)

    def expect_reading(self, size: int) -> None:
        """Count this many bytes as needed only while the frames are read."""
        self.plan.expect(size, f"Reading a scan of {shape_text(self.data_shape)}", _SMALLER)

    def hold_blocks(self, frame_bytes: int) -> None:
        """Count the buffers for streaming frames of this size as held until the run ends."""
        self.hold_frames(self._blocks(frame_bytes))

    def hold_cache(self, frame_bytes: int) -> int:
        """Reserve memory for a cache of recently used frames, and return how many it can hold."""
        count = min(max(self._spare, 0) // frame_bytes, _MOST_CACHED, self.data_shape[0] // 2)
        self.hold_frames(count * frame_bytes)
        return count

    def history(self, field_pixels: int, modes: int, instants: int) -> int:
        """Return how many steps L-BFGS may remember, and revise the estimate of the peak."""
        steps = SCAN_HISTORY
        if not self.plan.allows(self._fit_bytes(field_pixels, modes, steps, instants)):
            while (
                steps > _LEAST_HISTORY
                and self._fit_bytes(field_pixels, modes, steps, instants) > self.plan.free
            ):
                steps -= 1
        self._expect(field_pixels, modes, steps, instants)
        if steps < SCAN_HISTORY:
            self.plan.note(
                "history",
                f"To fit in memory, L-BFGS remembers fewer than its usual {SCAN_HISTORY} steps,"
                " so it may need more passes.",
            )
        return steps

    @property
    def _spare(self) -> int:
        """The bytes left for frames, beside a fit with the most modes and the full history."""
        return self.plan.free - self._fit_bytes(self.field_pixels, self.modes, SCAN_HISTORY)

    def _blocks(self, frame_bytes: int) -> int:
        """Return the bytes of the block in use and of the one that is read ahead."""
        return min(2 * block_length(self.data_shape[1:]), self.data_shape[0]) * frame_bytes

    def _fit_bytes(self, field_pixels: int, modes: int, history: int, instants: int = 1) -> int:
        """Return the bytes that a fit with these sizes takes, not counting the frames."""
        return scan_fit(
            self.data_shape, field_pixels, modes, history, self.threads, self.double, instants
        )

    def _expect(self, field_pixels: int, modes: int, history: int, instants: int = 1) -> None:
        """Add a fit with these sizes to the estimate of the peak memory, and check the limit."""
        what = f"Fitting a field of {field_pixels:,} pixels and a probe of {modes} mode(s)"
        self.plan.expect(self._fit_bytes(field_pixels, modes, history, instants), what, _SMALLER)
