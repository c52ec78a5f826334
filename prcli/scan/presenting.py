"""Converts a scan's fit to a result, in the user's units and conventions."""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.detector.frames import Frames
from prcli.detector.origin import CENTER
from prcli.job import FittedTerm, NoiseLevel, Presented
from prcli.operators.scan import AXES
from prcli.quality.checks import Judgement
from prcli.result import FAILED
from prcli.scan.outcome import ScanOutcome
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import EXPOSURES, POINTING, POSITIONS, TRAVEL, UNKNOWNS, Given
from prcli.scan.verdict.causes import listed_frames
from prcli.settings import Settings

_SHOWN_FRAMES = 3  # the result stores this many frames, measured and fitted, for the report


def presented(
    outcome: ScanOutcome, judgement: Judgement, settings: Settings, frames: Frames
) -> Presented:
    """Collect the field, facts, arrays, notes and warnings of a scan's result."""
    estimate, solution, scan = outcome.estimate, outcome.solution, outcome.scan
    fit, problem = solution.fit, solution.fit.problem
    left_out = np.delete(frames.numbers, outcome.kept).tolist()
    terms = _terms(outcome)
    rotation = terms[POSITIONS].report["rotation"] if POSITIONS in terms else solution.axes.degrees
    return Presented(
        field=estimate.field,
        judgement=judgement,
        operator=scan,
        residual=_stated_residual(fit),
        corrected_residual=problem.relative(fit.misfits.sum()),
        energy=float(problem.energies.sum()) / problem.unit,
        stop=fit.stop,
        double=problem.engine.dtype == np.complex128,
        threads=problem.engine.threads,
        ambiguities=["phase", "scale", "ramp", "shift", *["twin"] * problem.far_field],
        origin=frames.origin,
        orientation=settings.solver.orientation.replace("auto", "none"),
        measurements=problem.count,
        unknowns=2 * (int(estimate.lit.sum()) + estimate.probe.size),
        unlit_pixels=int((~estimate.lit).sum()),
        hot_pixels=int(problem.faulty.sum()) + len(problem.hits.places),
        noise=_noise(outcome),
        terms=terms,
        pixel_size=list(scan.pixel_sizes) if scan.pixel_sizes else None,
        scored=np.where(estimate.lit, estimate.field, np.nan),
        guesses=frames.guesses,
        caveat=_caveat(outcome),
        facts={
            "position_axes": str(solution.axes),
            "scan_rotation": rotation,
            "frames_left_out": left_out,
            "mode_shares": estimate.shares.tolist(),
            "resolution_pixels": None,
            "resolution_kind": "half period",
            "error_over_contrast": None,
        },
        arrays=_arrays(outcome) | _left_out(problem, frames.origin == CENTER),
        notes=(*frames.notes, *_notes(outcome, judgement, rotation)),
        warnings=(*frames.warnings, *_about_lost_frames(left_out)),
    )


def _caveat(outcome: ScanOutcome) -> str:
    """Return the sentences after `recovered` that say what the frames cannot determine."""
    caveat = "No fit can check the positions' scale"
    if outcome.solution.fit.problem.far_field and not outcome.solution.twin_settled:
        caveat += " or tell the field from its twin (rotated by 180 degrees and conjugated)"
    return f"{caveat}. A steady drift of the beam along the slow axis looks like a curved phase."


def _terms(outcome: ScanOutcome) -> dict[str, FittedTerm]:
    """Return the report of each fitted calibration term. A frame left out has an exposure of 0."""
    fit = outcome.solution.fit
    degrees, sizes = outcome.solution.axes.degrees, outcome.scan.pixel_sizes
    given = Given(
        outcome.given_positions, degrees, fit.problem.unit, outcome.scan.deflection, sizes
    )
    terms = {
        each.name: FittedTerm(*each.report(outcome.estimate, given))
        for each in UNKNOWNS
        if each.name in fit.free
    }
    if EXPOSURES in terms:
        factors = np.zeros(outcome.scan.frames)
        factors[outcome.kept] = outcome.estimate.exposures
        terms[EXPOSURES] = FittedTerm({"factors": factors.tolist()}, terms[EXPOSURES].text)
    return terms


def _about_lost_frames(numbers: list[int]) -> list[str]:
    """Return a warning that lists the frames that were left out, if there are any."""
    if not numbers:
        return []
    return [
        f"Left out frame{'s' * (len(numbers) > 1)} {listed_frames(numbers)}, counting from 0: no"
        " beam, or no resemblance to the frames at neighbouring scan positions."
    ]


def _stated_residual(fit: ScanFit) -> float:
    """Return the residual with the refined positions, but without any other calibration term."""
    estimate = fit.estimate
    if estimate.background or estimate.pointing is not None or estimate.travel is not None:
        fit = fit.at(replace(estimate, background=0.0, pointing=None, travel=None))
    return fit.problem.relative(fit.rescaled_misfits(fit.estimate.exposures**-0.5).sum())


def _noise(outcome: ScanOutcome) -> NoiseLevel:
    """Return the noise model that was fitted or stated, in the user's units."""
    detector, problem = outcome.request.detector, outcome.solution.fit.problem
    if noise := outcome.solution.noise:
        return NoiseLevel.of(noise, problem.energies.sum() / problem.count, 1 / problem.unit)
    if detector.model == "auto":
        return NoiseLevel()
    return NoiseLevel(detector.model, detector.photon and detector.photon / problem.unit)


def _notes(outcome: ScanOutcome, judgement: Judgement, rotation: float) -> list[str]:
    """Return notes on the pixels that were left out, and on the fitted axes and rotation."""
    notes, axes = list(outcome.solution.notes), outcome.solution.axes
    if faulty := int(outcome.solution.fit.problem.faulty.sum()):
        notes.append(f"Left out {faulty:,} dead or hot pixel{'s' * (faulty > 1)} in each frame.")
    if hits := len(outcome.solution.fit.problem.hits.places):
        pixels = f"{hits:,} hot pixel{'s' * (hits > 1)}"
        notes.append(f"Left out {pixels} in single frames, far brighter than the fit.")
    if axes.unturned != AXES[0] and judgement.verdict != FAILED:
        notes.append(f"The scan positions fit when read as ({axes}), and not as (row,column).")
    if axes.degrees and outcome.scan.rotation is None and judgement.verdict != FAILED:
        notes.append(f"The scan is turned against the camera: --scan-rotation {rotation:.2f}")
    return notes


def _arrays(outcome: ScanOutcome) -> dict[str, Array]:
    """Return the result's further arrays: the probe, positions, motions and some frames."""
    problem, estimate = outcome.solution.fit.problem, outcome.estimate
    root = math.sqrt(problem.unit)
    shown = Misfit.of(problem, estimate, _SHOWN_FRAMES)
    frames = np.stack([shown.measured, shown.fitted]).astype(float) / root
    frames = np.fft.fftshift(frames, (2, 3)) if problem.far_field else frames
    probe = estimate.probe if 1e-15 < root < 1e15 else estimate.probe.astype(complex)
    motions = {}
    for name, unit in ((POINTING, outcome.scan.deflection), (TRAVEL, 1)):
        if (values := getattr(estimate, name)) is not None:
            motions[name] = np.zeros((outcome.scan.frames, 2))
            motions[name][outcome.kept] = values * unit
    return motions | {
        "probe": probe / root,
        "positions": outcome.all_positions,
        "given_positions": outcome.all_given_positions,
        "lit": estimate.lit,
        "measured_amplitudes": frames[0],
        "fitted_amplitudes": frames[1],
        "shown_frames": outcome.kept[shown.chosen],
    }


def _left_out(problem: ScanProblem, centred: bool) -> dict[str, Array]:
    """Return the indices of the pixels left out of every frame, and out of single frames."""
    arrays = {}
    if problem.faulty.any():
        arrays["faulty_pixels"] = np.argwhere(problem.faulty)
    if len(problem.hits.places):
        packed = (problem.store.count, *problem.store.packing.frame_shape)
        frames, *pixels = np.unravel_index(problem.hits.places, packed)
        places = np.column_stack(pixels[::-1] if problem.far_field else pixels)
        if centred:
            places = (places + np.array(problem.shape) // 2) % problem.shape
        arrays["hot_pixels"] = np.column_stack([frames, places])
    return arrays
