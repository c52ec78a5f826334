"""What the methods for scans share: one vector of all unknowns, and its gradient."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.kernels.scan_engine import ScanPass
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import (
    BACKGROUND,
    EXPOSURES,
    POINTING,
    POSITIONS,
    PROBE,
    TERMS,
    TRAVEL,
    unknowns_of,
)
from prcli.solvers.base import Iteration
from prcli.solvers.task import AnyTask, Fit

Parts = dict[str, Array]  # views of a vector of unknowns, or of a gradient by them, by name
FIELD = "field"


class ScanSolver(Iteration[ScanProblem]):
    """A solver that holds all of a scan's unknowns in the complex vector `point`.

    `now` has a view of each unknown's part of that vector, by name.
    """

    carried: tuple[str, ...] = ("point", "corners")

    @dataclass(frozen=True, eq=False)
    class Options:
        """The estimate to start from, the unknowns to fit, and the number of passes."""

        start: ScanEstimate
        free: tuple[str, ...] = ()  # the unknowns that are fitted besides the field
        passes: int = 1  # the number of passes that are planned

    def __init__(
        self, problem: ScanProblem, start: None, options: Any, rng: np.random.Generator
    ) -> None:
        """Pack the field, the probe's spectra and the terms of `options.start` into `point`."""
        self.problem, self.options, self.rng, self.free = problem, options, rng, options.free
        first: ScanEstimate = options.start
        self.unknowns = unknowns_of(first)
        self._shapes = first.field.shape, (len(first.probe), *problem.shape[::-1])
        rows = sum(each.shape(len(first.positions))[0] for each in self.unknowns)
        self.point = np.zeros(first.field.size + first.probe.size + rows, first.field.dtype)
        self.corners = first.corners
        self.now = self.parts(self.point)
        self.field = self.now[FIELD]
        self.field[...], self.now[PROBE][...] = first.field, problem.engine.spectra(first.probe)
        for each in self.unknowns:
            self.now[each.name][...] = each.values(first)
        self._shifted = POSITIONS in self.free or bool(self.now[POSITIONS].any())
        self.prepare(given_start=True)

    def parts(self, vector: Array) -> Parts:
        """Split a vector into views of the field, the probe's spectra and the other unknowns.

        Values for each frame follow the spectra, and those of the whole scan fill the vector from
        its end. Checkpoints hold the vector, so this layout is part of their format.
        """
        field, spectra, rest = np.split(vector, np.cumsum([math.prod(s) for s in self._shapes]))
        parts = {FIELD: field.reshape(self._shapes[0]), PROBE: spectra.reshape(self._shapes[1])}
        rest = rest.view(vector.real.dtype)
        for each in self.unknowns:
            shape = each.shape(len(self.corners))
            size = math.prod(shape)
            own, rest = (
                (rest[:size], rest[size:]) if each.per_frame else (rest[-size:], rest[:-size])
            )
            parts[each.name] = own.reshape(shape)
        return parts

    def _attributes(self, at: Parts) -> dict[str, Any]:
        """Convert the calibration terms' parts of a vector to the attributes of a ScanEstimate."""
        return {each.name: each.attribute(at[each.name], self.corners) for each in self.unknowns}

    @property
    def estimate(self) -> ScanEstimate:
        """The current unknowns, as a ScanEstimate."""
        attributes = self._attributes(self.now)
        attributes[POSITIONS] = attributes[POSITIONS].clip(0, self._last_position)
        return ScanEstimate(self.field, self.problem.engine.probes(self.now[PROBE]), **attributes)

    @property
    def scored(self) -> Array:
        """The field as it is compared with --truth: NaN where the probe has not lit it."""
        return np.where(self.estimate.lit, self.field, np.nan)

    @property
    def _last_position(self) -> Array:
        """The largest (row, column) at which a window still lies inside the field."""
        return np.asarray(np.subtract(self.field.shape, self.problem.shape))

    def recentre_windows(self) -> None:
        """Start each window at the pixel nearest to its position, inside the field."""
        positions = np.nan_to_num(self.corners + self.now[POSITIONS]).clip(0, self._last_position)
        self.corners[...] = np.rint(positions)
        self.now[POSITIONS][...] = positions - self.corners

    def add_gradient(
        self, at: Parts, gradient: Parts, chosen: Array | slice, pooled: bool = False
    ) -> Array:
        """Add the chosen frames' gradient at `at` to `gradient`, and return each frame's sums.

        Gradients are Wirtinger derivatives by the conjugates. If `pooled`, all the frames use their
        mean sub-pixel shift, so that the probe is shifted only once.
        """
        shifts, attributes = at[POSITIONS][chosen], self._attributes(at)
        pointing, travel = (at[name][chosen] if name in at else None for name in (POINTING, TRAVEL))
        sweep = ScanPass(
            at[FIELD],
            at[PROBE],
            attributes[BACKGROUND],
            self.problem.frames[chosen],
            self.corners[chosen],
            shifts if self._shifted and not pooled else shifts.mean(axis=0),
            attributes[EXPOSURES][chosen].astype(shifts.dtype),
            pointing,
            travel,
            self.options.start.hops(self.corners[chosen], chosen),
        )
        by_probe = gradient[PROBE] if {PROBE, POSITIONS, TRAVEL} & {*self.free} else None
        sums = self.problem.sweep(sweep, gradient[FIELD], by_probe)
        for each in self.unknowns:
            each.add_gradient(gradient[each.name], at[each.name], chosen, sums)
        return sums

    def exact_residual(self) -> float:
        """Make a pass without gradients, and return the current estimate's residual."""
        return float(self.problem.residual(self.estimate))

    def finish(self) -> dict[str, Any]:
        """Return the fitted probe and calibration terms, by name."""
        estimate = self.estimate
        names = (PROBE, *(each.name for each in self.unknowns))
        return {name: getattr(estimate, name) for name in names}


@dataclass(frozen=True, eq=False)
class ScanTask(AnyTask[ScanProblem]):
    """One stage of a scan's fit, for the driver to run."""

    def fingerprint(self) -> str:
        """Describe the stage, so that a resumed run can tell whether a recorded one is the same."""
        start, frames = self.options.start, self.problem.frames
        sizes = (len(frames), int(frames.sum()), *start.field.shape, len(start.probe))
        places = np.rint(start.positions[[0, -1]] / 4).astype(int).ravel()
        return " ".join(map(str, (self.limit, *sizes, *places, *self.options.free)))


def estimate_of(fit: Fit, start: ScanEstimate) -> ScanEstimate:
    """Return the estimate that a stage ended on, or its start if the stage overflowed."""
    if PROBE not in fit.extras:
        return start
    names = fit.extras.keys() & {PROBE, *TERMS}
    return ScanEstimate(fit.field, **{name: fit.extras[name] for name in names})
