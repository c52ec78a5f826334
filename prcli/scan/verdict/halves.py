"""Refits parts of a scan apart: two interleaved halves, and an early part and a late one."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.scan.plan.lattice import Lattice
from prcli.scan.plan.patches import cut_out, patch_of, refitted
from prcli.scan.plan.stages import NEAR, ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.unknowns import PROBE
from prcli.scan.verdict.alignment import Match, in_place
from prcli.solvers.driver import Driver

_FRAMES = (128, 256)  # the least and the most that take part; between them, a quarter of the scan
_EPOCH = 96  # frames


@dataclass(frozen=True, eq=False)
class Halves:
    """Each half finds the field's detail for itself, and refits the probe, so they share no noise.

    They do share the positions, and any fault of the model that is slow.
    """

    match: Match  # of one half to the other
    carried_over: float  # the share of the fit's gain over the mean frame, on frames not seen
    probe_difference: float

    @classmethod
    def of(cls, driver: Driver, fit: ScanFit) -> Self:
        count = int(np.clip(len(fit.problem.frames) // 4, *_FRAMES))
        whole = _part(fit, patch_of(fit.problem, fit.estimate.positions, count))
        estimate = whole.estimate
        parts, halves = _interleaved(estimate.positions), []
        unseen = np.zeros(len(estimate.positions))
        for own, other in (parts, parts[::-1]):
            half = refitted(driver, whole.of_frames(own)).estimate
            tested = whole.at(replace(estimate, field=half.field, probe=half.probe))
            unseen[other] = tested.of_frames(other).rescaled_misfits()
            halves.append(_in_gauge_of(half, whole))
        seen, plain = whole.rescaled_misfits(), whole.problem.scatter
        # Frames at the rim see parts that no other frame lights.
        inner = np.arange(len(seen)) < 0.6 * len(seen)
        gained = max(float((plain - seen)[inner].sum()), 1e-30)
        match = in_place(halves[0].field, halves[1].field, _well_lit(estimate))
        return cls(match, float((plain - unseen)[inner].sum()) / gained, _probes_apart(*halves))


@dataclass(frozen=True, eq=False)
class Epochs:
    """An early part of the scan and a late one, each refitted with a probe of its own.

    If anything has drifted, their probes part and their fields leave that of the whole scan.
    """

    move: float  # the relative difference of their fields from the whole scan's
    probe_difference: float

    @classmethod
    def of(cls, driver: Driver, fit: ScanFit) -> Self:
        frames, moves, parts = np.arange(len(fit.problem.frames)), [], []
        count = min(max(len(frames) // 4, _FRAMES[0]), len(frames) // 2)
        for times in (frames[:count], frames[-count:]):
            epoch = fit.of_frames(times)
            whole = _part(epoch, patch_of(epoch.problem, epoch.estimate.positions, _EPOCH))
            part = (
                whole.freeing(PROBE)
                .polished(driver, 30, 5 * NEAR * len(fit.estimate.probe))
                .estimate
            )
            parts.append(_in_gauge_of(part, whole.freeing(PROBE)))
            moves.append(in_place(parts[-1].field, whole.estimate.field, _well_lit(part)).error)
        return cls(math.hypot(*moves) / math.sqrt(2), _probes_apart(*parts))


def _part(fit: ScanFit, chosen: Array) -> ScanFit:
    """Cut some frames out of a fit, and hold all but the field and the probe."""
    return cut_out(replace(fit, free=(PROBE,) * (PROBE in fit.free)), chosen)


def _in_gauge_of(part: ScanEstimate, whole: ScanFit) -> ScanEstimate:
    """Undo any pattern that a part's own raster has let pass between its field and its probe."""
    return Lattice(part).smoothest(part, whole.estimate.field) if whole.free else part


def _interleaved(positions: Array) -> tuple[Array, Array]:
    """Give each frame in turn to the half that has fewer frames near it."""
    sides = np.zeros(len(positions))
    for frame, position in enumerate(positions):
        nearness = 1 / (squared(positions[:frame] - position).sum(axis=1) ** 2 + 1e-6)
        sides[frame] = -1 if nearness @ sides[:frame] > 0 else 1
    return np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)


def _well_lit(estimate: ScanEstimate) -> Array:
    inside = estimate.illumination >= 0.6 * estimate.typical_light
    return np.asarray(inside if inside.any() else estimate.lit)


def _probes_apart(first: ScanEstimate, second: ScanEstimate) -> float:
    modes = [each.probe[0] / (np.linalg.norm(each.probe[0]) + 1e-30) for each in (first, second)]
    return distance(*modes)
