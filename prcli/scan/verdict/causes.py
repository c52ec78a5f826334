"""Names the likeliest cause of a scan's poor fit or large error, and what to do about it."""

import math

from prcli.scan.problem.unknowns import PROBE
from prcli.scan.verdict import thresholds
from prcli.scan.verdict.evidence import DRIFT, MODEL, RASTER, UNFINISHED, UNFITTED, Evidence
from prcli.solvers.task import AS_GIVEN

# The sample is called blank if the frames differ by less than this, noise aside.
_BLANK_CONTRAST = 0.02
# A beamstop is blamed if the detector misses this fraction of the fitted light.
_BEAMSTOP_FRACTION = 0.1

POSITIONS = "Check the positions' order and units (--position-unit), and the distances."
UNFITTED_TERMS = "Leave out --method and --calibrate, so that the probe and all terms are fitted."
_MORE_PASSES = "The fit had not converged: allow more --iterations."
_DRIFT = (
    "The probe of the first frames differs from that of the last, so the beam or the focus has"
    " drifted. Reconstruct a shorter stretch of the scan with --frames."
)
_ADVICE_BY_CAUSE = {
    RASTER: "A pattern with the raster's period may be the sample's or the probe's. Give a known"
    " --probe, or scan with a step that is not the sample's period.",
    DRIFT: "The beam's drift could be fitted only roughly, and its error curves the field's phase."
    " Collect more photons, or scan along a path that returns to earlier places.",
    UNFITTED: UNFITTED_TERMS,
    UNFINISHED: _MORE_PASSES,
}


def cause_of_misfit(evidence: Evidence) -> str:
    """Return advice on why the fit does not explain the frames, or predict held-out ones."""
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
    """Return advice on frames that fit badly: blame a drift if there is one, or else list them.

    A drift shows most in the first frames and the last.
    """
    return _DRIFT if evidence.has_drifted else about_odd_frames(evidence)


def about_odd_frames(evidence: Evidence) -> str:
    """Return sentences that list the frames which fit far worse than the rest, with advice."""
    numbers = evidence.numbers[evidence.odd_frames].tolist()
    return (
        f"The frames that fit worst, counting from 0, are {listed_frames(numbers)}."
        " Check their scan positions, or leave them out with --frames."
    )


def listed_frames(numbers: list[int]) -> str:
    """Write the first few frame numbers for a message, and how many more there are."""
    more = f" and {len(numbers) - 8:,} more" if len(numbers) > 8 else ""
    return ", ".join(map(str, numbers[:8])) + more


def cause_of_tear(evidence: Evidence) -> str:
    """Return advice on why position refinement has pulled neighbouring frames apart."""
    return _lack_of_signal(evidence) or POSITIONS


def cause_of_error(evidence: Evidence) -> str:
    """Return advice on the largest contribution to the estimated relative error."""
    largest = max(evidence.errors, key=evidence.errors.__getitem__)
    if largest == MODEL:
        return cause_of_misfit(evidence)
    noise = "Most of it is noise: collect more photons in each frame, or take smaller steps."
    return _ADVICE_BY_CAUSE.get(largest) or _lack_of_signal(evidence) or noise


def _lack_of_signal(evidence: Evidence) -> str | None:
    """Return advice if a beamstop, a blank sample or a low dose leaves too little signal."""
    misfit = evidence.misfit
    if (hidden := misfit.hidden_light) > _BEAMSTOP_FRACTION:
        return (
            f"{hidden:.0%} of the light falls on pixels that record none, as behind a beamstop, so"
            " the field's coarse detail is lost. Mark those pixels with --bad-pixels if you have"
            " not, or attenuate the beam and remove the beamstop."
        )
    if misfit.signal_to_noise >= 1:
        return None
    if misfit.frame_contrast < _BLANK_CONTRAST:
        return (
            "The frames hardly differ, so the sample is blank here, or too weak for this dose."
            " Check that it was in the beam and that the stage moved, or collect more photons."
        )
    return "There are too few photons: collect more in each frame, or record more frames."
