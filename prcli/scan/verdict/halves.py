"""Refits parts of a scan separately: two interleaved halves, and an early and a late part."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.plans.convergence import FINE
from prcli.scan.plan.lattice import Lattice
from prcli.scan.plan.patches import cut_out, patch_of, refitted
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.nearby import PATCH_FRAMES
from prcli.scan.problem.unknowns import PROBE
from prcli.scan.verdict.alignment import Match, in_place
from prcli.solvers.driver import Driver

_WELL_LIT = 0.6  # refits are compared where the illumination is this fraction of the typical one


@dataclass(frozen=True, eq=False)
class Halves:
    """The comparison of separate refits to two interleaved halves of a patch of the scan.

    Each half finds the field's detail for itself and refits the probe, so they share no noise. They
    do share the positions, and any fault of the model that varies slowly.
    """

    match: Match  # the alignment of one half's field with the other's
    # The variance that each half explains in the other's frames, over what the whole fit explains.
    carried_over: float
    probe_difference: float  # the relative difference of their main modes

    @classmethod
    def of(cls, driver: Driver, fit: ScanFit) -> Self:
        """Refit each half from a blurred field, and compare the fields, probes and predictions."""
        patch = patch_of(fit.problem, fit.estimate.positions, 2 * PATCH_FRAMES)  # one for each half
        whole = _with_terms_held(fit, patch)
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
    """The comparison of an early and a late part of the scan, each refitted with its own probe.

    If anything has drifted, their probes differ, and their fields move away from that of the whole
    scan.
    """

    move: float  # the relative difference of their fields from the whole scan's
    probe_difference: float

    @classmethod
    def of(cls, driver: Driver, fit: ScanFit) -> Self:
        """Refit a patch of the first frames and one of the last, and measure how they differ."""
        frames, moves, parts = np.arange(len(fit.problem.frames)), [], []
        count = min(max(len(frames) // 4, 2 * PATCH_FRAMES), len(frames) // 2)
        for times in (frames[:count], frames[-count:]):
            epoch = fit.of_frames(times)
            patch = patch_of(epoch.problem, epoch.estimate.positions, PATCH_FRAMES)
            whole = _with_terms_held(epoch, patch)
            part = (
                whole.freeing(PROBE)
                .polished(driver, 30, 5 * FINE * len(fit.estimate.probe))
                .estimate
            )
            parts.append(_in_gauge_of(part, whole.freeing(PROBE)))
            moves.append(in_place(parts[-1].field, whole.estimate.field, _well_lit(part)).error)
        return cls(math.hypot(*moves) / math.sqrt(2), _probes_apart(*parts))


def _with_terms_held(fit: ScanFit, chosen: Array) -> ScanFit:
    """Return the fit of the chosen frames on a cropped field, with all calibration terms held."""
    return cut_out(replace(fit, free=(PROBE,) * (PROBE in fit.free)), chosen)


def _in_gauge_of(part: ScanEstimate, whole: ScanFit) -> ScanEstimate:
    """Remove from a part's field any raster pattern by which it differs from the whole fit's.

    A part's positions may form a coarser lattice, which lets more patterns pass between its field
    and its probe.
    """
    return Lattice(part).smoothest(part, whole.estimate.field) if whole.free else part


def _interleaved(positions: Array) -> tuple[Array, Array]:
    """Split the frames into two halves that each cover the area evenly, and return their indices.

    Each frame in turn goes to the half that has fewer frames near it.
    """
    sides = np.zeros(len(positions))
    for frame, position in enumerate(positions):
        nearness = 1 / (squared(positions[:frame] - position).sum(axis=1) ** 2 + 1e-6)
        sides[frame] = -1 if nearness @ sides[:frame] > 0 else 1
    return np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)


def _well_lit(estimate: ScanEstimate) -> Array:
    """Mark the field's pixels that get enough light for half of the frames to determine them."""
    inside = estimate.illumination >= _WELL_LIT * estimate.typical_light
    return np.asarray(inside if inside.any() else estimate.lit)


def _probes_apart(first: ScanEstimate, second: ScanEstimate) -> float:
    """Return the relative difference of two estimates' main modes, ignoring scale and phase."""
    modes = [each.probe[0] / (np.linalg.norm(each.probe[0]) + 1e-30) for each in (first, second)]
    return distance(*modes)
