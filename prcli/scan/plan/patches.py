"""Fits to a compact part of a scan, whose cost does not grow with the scan."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.fourier import smoothed
from prcli.plans.convergence import FINE
from prcli.scan.plan.stages import DECIDING_FRAMES, SCAN_ROUGH, ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import POSITIONS
from prcli.solvers.driver import Driver

# With under this fraction of the typical illumination, a blurred field tends to its mean.
_FAINT_LIGHT = 1e-3


def patch_of(problem: ScanProblem, positions: Array, size: int) -> Array:
    """Return the indices of a compact patch of `size` frames, ordered from its centre outwards.

    The patch is the one whose frames differ most from the mean frame, since those show most of the
    sample.
    """
    centres = positions[:: len(positions) // 64 + 1]
    distances = [np.hypot(*(positions - centre).T) for centre in centres]
    patches = [np.argsort(each, kind="stable")[:size] for each in distances]
    merits = [
        # A patch at the scan's edge is more spread out, and so scores lower.
        np.median(problem.scatter[patch]) / (each[patch].mean() + 1e-9)
        for patch, each in zip(patches, distances, strict=True)
    ]
    return patches[int(np.argmax(merits))]


def cut_out(fit: ScanFit, chosen: Array) -> ScanFit:
    """Return the fit of some frames, on the part of the field that they cover."""
    part = fit.of_frames(chosen)
    return part.at(part.estimate.cropped(margin=2))


def decided_on_patch(driver: Driver, fit: ScanFit, decide: Callable[[ScanFit], ScanFit]) -> ScanFit:
    """Choose the probe's modes or the background on a patch, and apply that to the whole scan.

    `decide` returns a better fit, or the one that it was given. A small scan is its own patch.
    """
    if not fit.is_large:
        return decide(fit)
    if driver.spent:
        return fit
    with driver.aside("choosing terms on a patch"):
        part = cut_out(fit, patch_of(fit.problem, fit.estimate.positions, DECIDING_FRAMES))
        part = part.converged(driver, SCAN_ROUGH)  # since fewer frames fit better by themselves
        chosen = decide(part)
    if chosen is part:
        return fit
    probe, background = chosen.estimate.probe, chosen.estimate.background
    fit = fit.freeing(*chosen.free).at(replace(fit.estimate, probe=probe, background=background))
    return fit.holding(POSITIONS).descended(driver, 3).freeing(*fit.free)


def refitted(driver: Driver, fit: ScanFit) -> ScanFit:
    """Fit the field again from a blurred copy, so that its detail comes from these frames alone."""
    start = ScanFit(fit.problem, replace(fit.estimate, field=outline(fit.estimate)))
    return (
        start.descended(driver, 3)
        .freeing(*fit.free)
        .polished(driver, 40, 3 * FINE * len(fit.estimate.probe))
    )


def outline(estimate: ScanEstimate) -> Array:
    """Return the field blurred to about the probe's width, as a start that has none of its detail.

    This keeps the low spatial frequencies, which a fit takes longest to find. Where the phase turns
    too quickly to have a meaningful mean, it is blurred less, or a fit that starts from it would
    end with phase vortices.
    """
    field, light = estimate.field, estimate.illumination / estimate.typical_light
    sizes, phasors = abs(field), np.exp(1j * np.angle(field))
    faint = _FAINT_LIGHT * field[estimate.lit].mean()
    widest = max(estimate.probe_width / 4, 1)
    for width in np.geomspace(1, widest, 1 + round(np.log2(widest))):
        mean = smoothed(field * light, width) + faint
        sizes = smoothed(abs(field) * light, width).real.clip(0) + abs(faint) + 1e-30
        trust = 1 if width == 1 else (4 * abs(mean) / sizes - 2).clip(0, 1)
        phasors += trust * (np.exp(1j * np.angle(mean)) - phasors)
    sizes /= smoothed(light, widest).real.clip(0) + _FAINT_LIGHT
    return np.asarray(sizes * np.exp(1j * np.angle(phasors)), field.dtype)
