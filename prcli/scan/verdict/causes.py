"""Names the likeliest cause of a scan's poor fit or large error, and what to do about it."""

import math

from prcli.scan.problem.unknowns import PROBE
from prcli.scan.verdict import thresholds
from prcli.scan.verdict.evidence import DRIFT, MODEL, RASTER, UNFINISHED, UNFITTED, Evidence
from prcli.solvers.task import AS_GIVEN

_BLANK = 0.02  # the relative difference between frames, noise aside, that a blank sample leaves
_HIDDEN = 0.1  # the share of the fitted light that a beamstop takes

POSITIONS = "Check the positions' order and units (--position-unit), and the distances."
UNFITTED_TERMS = "Leave out --method and --calibrate, so that the probe and all terms are fitted."
_MORE_PASSES = "It had not ended: allow more --iterations."
_DRIFT = (
    "The probe of the first frames differs from that of the last, so the beam or the focus has"
    " drifted. Reconstruct a shorter stretch of the scan with --frames."
)
_OF_ERRORS = {
    RASTER: "A pattern with the raster's period may be the sample's or the probe's. Give a known"
    " --probe, or scan with a step that is not the sample's period.",
    DRIFT: "The beam's drift is known only roughly, and the rest looks like a bend of the phase."
    " Take more light, or scan along a path that returns to earlier places.",
    UNFITTED: UNFITTED_TERMS,
    UNFINISHED: _MORE_PASSES,
}


def cause_of_misfit(evidence: Evidence) -> str:
    """Return a sentence or two on why the frames are not explained, or not predicted."""
    fit, misfit, driver = evidence.fit, evidence.misfit, evidence.driver
    if fit.stop == AS_GIVEN:
        return "Check that the field, the probe and the positions belong together."
    # The default plan gives up on a hopeless fit, however many passes it is allowed.
    spent = len(driver.rows) >= (driver.budget or math.inf)
    if not evidence.has_ended and (spent or PROBE not in fit.free):
        return _MORE_PASSES
    if cause := _lack_of_signal(evidence):
        return cause
    if misfit.unexplained > thresholds.NO_FIT:
        return POSITIONS
    if evidence.is_noise or evidence.halves.carried_over < thresholds.CARRIED_OVER:
        return f"The frames may overlap too little, or be too few. {POSITIONS}"
    if evidence.has_drifted:
        return _DRIFT
    if evidence.move_with_all_terms > evidence.halves.match.error:
        return UNFITTED_TERMS
    if evidence.share_of_odd_frames > thresholds.ODD_FRAMES:
        return about_odd_frames(evidence)
    return (
        "The positions fit and nothing drifts, so the sample may be thicker than the probe's depth"
        " of field: use a thinner one, or a beam with a smaller aperture. Or the detector may not"
        " be linear: dim the beam, or leave its brightest values out with --saturation."
    )


def cause_of_odd_frames(evidence: Evidence) -> str:
    """A drift shows most in the first frames and the last."""
    return _DRIFT if evidence.has_drifted else about_odd_frames(evidence)


def about_odd_frames(evidence: Evidence) -> str:
    numbers = evidence.numbers[evidence.odd_frames].tolist()
    more = f" and {len(numbers) - 8:,} more" if len(numbers) > 8 else ""
    return (
        f"The frames that fit worst, counting from 0, are {', '.join(map(str, numbers[:8]))}{more}."
        " Check their positions, or leave them out with --frames."
    )


def cause_of_tear(evidence: Evidence) -> str:
    return _lack_of_signal(evidence) or POSITIONS


def cause_of_error(evidence: Evidence) -> str:
    """Return a sentence or two on the largest part of the estimated error."""
    largest = max(evidence.errors, key=evidence.errors.__getitem__)
    if largest == MODEL:
        return cause_of_misfit(evidence)
    noise = "Noise limits it: take more light for each frame, or smaller steps."
    return _OF_ERRORS.get(largest) or _lack_of_signal(evidence) or noise


def _lack_of_signal(evidence: Evidence) -> str | None:
    misfit = evidence.misfit
    if (hidden := misfit.hidden_light) > _HIDDEN:
        return (
            f"{hidden:.0%} of the light falls on pixels that see none, as behind a beamstop, and"
            " the coarse detail is lost with it. Mark them with --bad-pixels if they are not"
            " marked, or dim the beam and take the stop out."
        )
    if misfit.signal_to_noise >= 1:
        return None
    if misfit.frame_contrast < _BLANK:
        return (
            "The frames hardly differ, so the sample is blank here, or too weak for this light."
            " Check that it was in the beam and that the stage moved, or take more light."
        )
    return "There are too few photons: take more light for each frame, or more frames."
