"""The verdict on a scan. It looks at the fit and the frames, and not at how the fit was found."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.quality import thresholds
from prcli.quality.checks import Check, Judgement, at_least, at_most
from prcli.result import FAILED, RECOVERED
from prcli.scan.plan.lattice import lattice_error
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.unknowns import POSITIONS, PROBE
from prcli.scan.verdict import overlap
from prcli.scan.verdict.alignment import in_place
from prcli.scan.verdict.halves import Halves, resolution
from prcli.solvers.driver import Driver
from prcli.solvers.task import AS_GIVEN, STALL, TOLERANCE

_CAUSES = "Check the positions' order and units (--position-unit), and the distances."


def judge_scan(driver: Driver, fit: ScanFit, given: Array, numbers: Array) -> Judgement:
    """`given` has the positions that the fit started from, and `numbers` names the frames."""
    evidence = _Evidence(driver, fit, given, numbers)
    with driver.aside("checking"):
        judgement = Judgement.of(evidence.checks())
    if judgement.verdict != RECOVERED:
        return judgement
    rings = evidence.halves.ring_correlation()
    return replace(
        judgement,
        reason="Two halves of the scan give one field, and each predicts the other's frames.",
        estimated_error=evidence.error,
        facts={"resolution_pixels": resolution(rings)},
        arrays={"ring_correlation": rings},
        warnings=tuple(filter(None, [evidence.about_odd_frames])),
    )


class _Evidence:
    def __init__(self, driver: Driver, fit: ScanFit, given: Array, numbers: Array) -> None:
        self._driver, self._fit, self._given, self._numbers = driver, fit, given, numbers

    def checks(self) -> Iterator[Check]:
        ended = self._fit.stop in (STALL, TOLERANCE)
        # The default plan gives up on a hopeless fit, however many passes it is allowed.
        spent = len(self._driver.rows) >= (self._driver.budget or math.inf)
        cut_short = not ended and (spent or PROBE not in self._fit.free)
        advice = "It had not ended: allow more --iterations." if cut_short else _CAUSES
        if as_given := self._fit.stop == AS_GIVEN:
            advice = "Check that the field, the probe and the positions belong together."
        yield at_most(
            "unexplained",
            self._misfit.unexplained,
            thresholds.SCAN_NO_FIT,
            f"{self._misfit.unexplained:.0%} of the frames' variation is unexplained. {advice}",
            FAILED,
        )
        if as_given and self._fit.residual > thresholds.SHORT_RESIDUALS * self._further.residual:
            reason = f"The field does not fit: one that differs by {self._shortfall:.2g} fits far"
            reason += f" better. {advice}"
            yield at_most("shortfall", self._shortfall, thresholds.STOPPED_SHORT, reason, FAILED)
        yield at_most(
            "torn_positions",
            overlap.tear(self._fit.estimate, self._given),
            thresholds.SCAN_TEAR,
            f"To fit, parts of the scan have moved far apart. {advice}",
        )
        yield at_least(
            "joined_frames",
            overlap.joined_share(self._fit.estimate),
            thresholds.SCAN_JOINED,
            "The probe lights parts of the scan that do not overlap, so nothing ties their phases"
            " together. Check the positions' units, or take each part alone with --frames.",
        )
        yield at_least(
            "held_out_frames",
            self.halves.carried_over,
            thresholds.SCAN_CARRIED_OVER,
            "It fits, but half of the frames do not predict the others. They may overlap too"
            f" little, or be too few. {advice}",
        )
        yield at_most(
            "halves_differ",
            self.halves.difference,
            thresholds.SCAN_HALVES,
            "Two halves of the scan give different fields, so noise or too little overlap"
            " outweighs the picture.",
        )
        yield at_most(
            "misfit",
            self._misfit.unexplained,
            thresholds.SCAN_UNEXPLAINED,
            f"There is a picture, but {self._misfit.unexplained:.0%} of the frames' variation is"
            f" unexplained. {advice}",
        )
        yield at_most(
            "odd_frames",
            len(self._odd_frames) / len(self._fit.problem.frames),
            thresholds.SCAN_ODD_FRAMES,
            self.about_odd_frames,
        )
        if not ended:
            yield at_most(
                "shortfall",
                self._shortfall,
                thresholds.STOPPED_SHORT,
                f"More passes move the field by {self._shortfall:.2g}. {advice}",
            )
        yield at_most(
            "estimated_error",
            self.error,
            thresholds.LARGEST_ERROR if self._misfit.is_white else thresholds.SURE_ERROR,
            f"It fits, but the field's error may be {self.error:.2g}.",
        )

    @functools.cached_property
    def halves(self) -> Halves:
        return Halves.of(self._driver, self._fit)

    @functools.cached_property
    def error(self) -> float:
        """Add up what noise, the misfit, a raster and an early stop leave.

        Noise would leave half of the halves' difference, but they share the probe's and the
        positions' errors, and leave out the dim rim. The field absorbs about half of any misfit.
        """
        values = self._fit.estimate.field[self._fit.estimate.lit]
        contrast = float(values.std() / np.sqrt(np.mean(abs(values) ** 2)))
        ended = self._fit.stop in (STALL, TOLERANCE)
        parts = self.halves.match.error, 2 * contrast * math.sqrt(self._misfit.unexplained)
        lattice = lattice_error(self._fit.estimate) if PROBE in self._fit.free else 0.0
        return math.hypot(*parts, lattice, 0 if ended else 2 * self._shortfall)

    @functools.cached_property
    def _misfit(self) -> Misfit:
        return Misfit.of(self._fit.problem, self._fit.estimate)

    @property
    def about_odd_frames(self) -> str:
        if not (odd := self._odd_frames):
            return ""
        listed = ", ".join(map(str, odd[:8])) + f" and {len(odd) - 8:,} more" * (len(odd) > 8)
        return (
            f"These frames, counting from 0, fit far worse than the rest: {listed}."
            " Check their positions, or leave them out with --frames."
        )

    @functools.cached_property
    def _odd_frames(self) -> list[int]:
        """Those whose misfit is beyond the usual one by much of what there is to explain."""
        problem = self._fit.problem
        misfits = self._fit.rescaled_misfits()
        usual = np.median(misfits)
        scatter = np.maximum(problem.scatter, np.median(problem.scatter))
        allowed = 2 * usual + 2 * thresholds.SCAN_UNEXPLAINED * scatter
        return [int(self._numbers[at]) for at in np.argsort(-misfits) if misfits[at] > allowed[at]]

    @functools.cached_property
    def _further(self) -> ScanFit:
        """The fit that more passes would have reached."""
        fit = self._fit.freeing(POSITIONS) if PROBE in self._fit.free else self._fit
        return fit.descended(self._driver, 6).polished(self._driver, 60, 1e-4)

    @functools.cached_property
    def _shortfall(self) -> float:
        before = self._fit.estimate
        return in_place(before.field, self._further.estimate.field, before.lit).error
