"""The job for a ptychographic scan: check the input, solve, judge, and present the result."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.detector import orientation
from prcli.detector.frames import Frames
from prcli.detector.origin import Origin
from prcli.errors import InputError
from prcli.footprints import SCAN_LIBRARIES
from prcli.job import Inputs, Presented, Work
from prcli.kernels.threads import available_cores
from prcli.lengths import Lengths
from prcli.operators.scan import Scan
from prcli.quality.checks import Judgement
from prcli.result import INTERRUPTED
from prcli.scan.going_on import placement_in
from prcli.scan.outcome import ScanOutcome
from prcli.scan.packed import LEAST_FRAMES, PackedScan, packed_scan
from prcli.scan.plan.auto import solve_scan
from prcli.scan.plan.chain import solve_scan_by_chain
from prcli.scan.plan.solution import Placement, ScanRequest
from prcli.scan.presenting import presented
from prcli.scan.problem.unknowns import TERMS
from prcli.scan.room import Room
from prcli.scan.solvers.base import estimate_of
from prcli.scan.verdict.alignment import placed
from prcli.scan.verdict.evidence import Evidence
from prcli.scan.verdict.judging import judge_scan
from prcli.settings import Settings
from prcli.solvers.driver import Driver


def scan_jobs(inputs: Inputs, scan: Scan) -> Work:
    """Check that the frames and the options suit a scan, and make its one job."""
    _refuse_other_models_options(inputs)
    frames, settings = inputs.frames, inputs.settings
    if frames.reader is None:
        raise InputError(f"A scan is one stack of 2-D frames, not {shape_text(frames.shape)}.")
    turn = settings.solver.orientation.replace("auto", "none")  # the axes are searched for later
    reader = replace(frames.reader, turn=orientation.parse_orientation(turn)[0])
    intensities = orientation.turned(frames.intensities, reader.turn)
    if reader.shape != scan.data_shape:
        raise InputError(
            f"Intensities of {shape_text(reader.shape)} do not fit:"
            f" the scan gives {shape_text(scan.data_shape)}."
        )
    if scan.frames < LEAST_FRAMES:
        raise InputError(f"A scan needs {LEAST_FRAMES} frames or more, not {scan.frames}.")
    scan.require_overlap()
    room = Room.of(inputs.memory, scan, settings, settings.solver.threads or available_cores())
    room.hold_frames(intensities.nbytes + frames.decoded + SCAN_LIBRARIES)
    _require_differences(intensities, frames)
    far_field = scan.traits.far_field
    origin = Origin(frames.origin).by_nearest_beam(intensities) if far_field else Origin()
    notes = [*inputs.notes, *frames.notes, *origin.notes]
    warnings = [*frames.warnings, *Lengths.of(inputs.settings, frames, 2).warnings]
    if inputs.settings.model.na:
        warnings.append("--na was not used: a scan's field is not limited to an aperture.")
    frames = replace(
        frames,
        reader=reader,
        intensities=intensities,
        origin=origin.place,
        notes=notes,
        warnings=warnings,
    )
    loaded = inputs.fields.get("start")
    earlier = placement_in(loaded, scan, frames.numbers) if loaded else None
    placement = earlier or Placement(scan.stated_axes, scan.positions)
    start = _field(inputs, "start", scan, must_cover=earlier is None)
    truth = _field(inputs, "truth", scan)
    with contextlib.ExitStack() as held:
        packed = packed_scan(reader, frames, scan, room, settings, inputs.watcher, held)
        job = ScanJob(settings, frames, scan, packed, start, placement, truth)
        return Work([job], close=held.pop_all().close)


@dataclass(frozen=True, eq=False)
class ScanJob:
    """The reconstruction of one ptychographic scan. It follows the protocol prcli.job.Job."""

    settings: Settings
    frames: Frames  # oriented as the user asked, and with their origin decided
    scan: Scan
    packed: PackedScan
    start: Array | None
    placement: Placement  # where the frames lie in the starting field
    truth: Array | None

    def steps(self, driver: Driver, start: Array | None) -> Iterator[ScanOutcome]:
        """Solve without the lost frames, and yield the best state after each step.

        If the fit then predicts some of those frames after all, solve again with them.
        """
        if (truth := self.truth) is not None:
            twin = self.scan.traits.far_field
            driver.score = lambda field: (
                placed(np.nan_to_num(field), np.isfinite(field), truth, twin).error,
            )
        suspects = self.packed.suspects
        for outcome in self._outcomes(driver, suspects.lost):
            yield outcome
        sound = suspects.explained_by(self.packed.problem, outcome.estimate, outcome.all_positions)
        if sound.any() and not driver.spent:
            yield from self._outcomes(driver, suspects.lost & ~sound)

    def _outcomes(self, driver: Driver, lost: Array) -> Iterator[ScanOutcome]:
        """Solve by the default plan or a named method, and yield the outcome after each step.

        The frames that `lost` marks are left out.
        """
        kept, settings = np.flatnonzero(~lost), self.settings.solver
        request = self._request(kept)
        if settings.automatic:
            solutions = solve_scan(driver, request)
        else:
            solutions = solve_scan_by_chain(driver, request, settings.method)
        for solution in solutions:
            yield ScanOutcome(request, solution, self.scan, kept)

    def _request(self, kept: Array) -> ScanRequest:
        """Build the plan's input for the `kept` frames, in the solvers' units."""
        settings, scan = self.settings.solver, self.scan.of_frames(kept)
        problem = self.packed.problem.without(np.zeros(0, np.intp)).of_frames(kept)
        dtype, detector = problem.engine.dtype, self.packed.detector
        probe = None if scan.probe is None else (scan.probe * math.sqrt(problem.unit)).astype(dtype)
        return ScanRequest(
            problem,
            scan,
            settings.terms(),
            replace(detector, photon=detector.photon and detector.photon * problem.unit),
            Placement(self.placement.axes, self.placement.positions[kept]),
            probe=probe,
            field=None if self.start is None else self.start.astype(dtype),
            modes=self.settings.model.probe_modes,
        )

    def salvaged(self, driver: Driver, state: ScanOutcome) -> ScanOutcome | None:
        """After an interruption, return the state with the driver's best fit, if it has one."""
        fit = state.solution.fit
        if (best := driver.best.get(fit.estimate.field.shape)) is None:
            return None
        fit = replace(fit.at(estimate_of(best, fit.estimate)), stop=INTERRUPTED)
        return replace(state, solution=replace(state.solution, fit=fit))

    def best_start(self, state: ScanOutcome, unknowns: Iterable[Array]) -> None:
        """Return no field to restart from, since it is useless without its probe and positions."""

    def judge(self, driver: Driver, state: ScanOutcome) -> Judgement:
        """Run the verdict's checks on the fit, and estimate its error."""
        numbers = np.array(self.frames.numbers)[state.kept]
        evidence = Evidence(driver, state.request, state.solution.fit, numbers)
        return judge_scan(evidence, state.given_positions)

    def present(self, state: ScanOutcome, judgement: Judgement) -> Presented:
        """Convert the fit and its verdict to the user's units and conventions."""
        return presented(state, judgement, self.settings, self.frames)


def _require_differences(intensities: Array, frames: Frames) -> None:
    """Refuse frames whose measured pixels all have one value, as in a detector's gaps."""
    if np.fmin.reduce(intensities, axis=None) == np.fmax.reduce(intensities, axis=None):
        raise InputError(
            f"All the measured pixels of {frames.name} have one value, so they show no sample.\n"
            "Check that the shutter was open, and that any mask is the right way round:"
            " --good-pixels takes one with 1 for good."
        )


def _refuse_other_models_options(inputs: Inputs) -> None:
    """Raise an InputError for any option or calibration term that does not apply to a scan."""
    model, solver = inputs.settings.model, inputs.settings.solver
    given = {
        "--real": model.real,
        "--nonnegative": model.nonnegative,
        "--support": "support" in inputs.fields,
        "--equal-phases": "equal phases" in inputs.fields,
        "--sparsity": model.sparsity,
        "--smooth": model.smooth,
        "--starts": (solver.starts or 1) > 1,
        "--set": solver.set,
        f"--init {solver.init}": solver.init in ("spectral", "random"),
    }
    if names := [name for name, value in given.items() if value]:
        raise InputError(f"A scan has no use for {names[0]}. Leave it out.")
    if inputs.earlier:
        raise InputError("A scan cannot reuse a --calibration. Give the earlier result as --probe.")
    if solver.orientation != "auto" and orientation.parse_orientation(solver.orientation)[1]:
        raise InputError(
            "A scan has no masks for --orientation to conjugate."
            " To choose between the field and its twin, give --focus-distance."
        )
    if lacking := [name for name in solver.terms().asked if name not in TERMS]:
        raise InputError(
            f"--calibrate has the term {lacking[0]}, which a scan lacks. It has {', '.join(TERMS)}."
        )


def _field(inputs: Inputs, role: str, scan: Scan, must_cover: bool = False) -> Array | None:
    """Return the field that was given as the "start" or the "truth", if any, checking its shape."""
    if (loaded := inputs.fields.get(role)) is None:
        return None
    shape = loaded.values.shape
    if len(shape) != 2 or (must_cover and min(np.subtract(shape, scan.field_shape)) < 0):
        raise InputError(
            f"{loaded.name} is {shape_text(shape)}, but the scan's windows cover"
            f" {shape_text(scan.field_shape)}."
        )
    if role == "start" and scan.probe is None:
        raise InputError("A field to start from needs the probe that goes with it. Give --probe.")
    return loaded.values
