"""The verdict on a scan. It looks at the fit and the frames, and not at how the fit was found."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from prcli.arrays import Array
from prcli.quality.checks import Check, Judgement, at_least, at_most, percent
from prcli.quality.thresholds import LARGEST_ERROR, SHORT_RESIDUALS, STOPPED_SHORT
from prcli.result import FAILED, RECOVERED
from prcli.scan.verdict import causes, overlap, thresholds
from prcli.scan.verdict.evidence import NOISE, Evidence
from prcli.solvers.task import AS_GIVEN


def judge_scan(evidence: Evidence, given: Array) -> Judgement:
    """Run the checks on a scan's fit, and return the verdict with its error and resolution.

    `given` has the scan positions that the fit started from.
    """
    with evidence.driver.aside("checking"):
        of_picture = Judgement.of(_checks_of_picture(evidence, given))
        if of_picture.verdict != RECOVERED:  # without a picture, no error can be estimated
            return of_picture
        judgement = Judgement.of(_checks_of_accuracy(evidence))
        judgement = replace(
            judgement,
            checks=of_picture.checks + judgement.checks,
            estimated_error=evidence.error,
            facts={"error_over_contrast": evidence.error_over_contrast},
            arrays={"ring_correlation": evidence.rings},
        )
    if judgement.verdict != RECOVERED:
        return judgement
    return replace(
        judgement,
        reason="Two halves of the scan give one field, and each predicts the other's frames.",
        facts=judgement.facts | {"resolution_pixels": evidence.resolution},
        warnings=(causes.about_odd_frames(evidence),) if len(evidence.odd_frames) else (),
    )


def _checks_of_picture(evidence: Evidence, given: Array) -> Iterator[Check]:
    """Yield the checks that the fit is an image of the sample at all, the cheapest first."""
    fit, unexplained = evidence.fit, evidence.misfit.unexplained

    def explained(check: Check) -> Check:
        """Add the likely cause of a poor fit to a check that has failed."""
        return _with_cause(check, causes.cause_of_misfit, evidence)

    reason = f"The fit leaves {unexplained:.0%} of the variance between frames unexplained."
    yield explained(at_most("unexplained", unexplained, thresholds.NO_FIT, reason, FAILED))
    is_given = fit.stop == AS_GIVEN
    if is_given and fit.residual > SHORT_RESIDUALS * evidence.further.residual:
        move = evidence.shortfall
        reason = f"The field does not fit: one that differs by {percent(move)} fits far better."
        yield explained(at_most("shortfall", move, STOPPED_SHORT, reason, FAILED))
    tear = overlap.tear(fit.estimate, given)
    reason = "Refinement has pulled neighbouring scan positions far apart, which tears the field."
    yield _with_cause(
        at_most("torn_positions", tear, thresholds.TEAR, reason),
        causes.cause_of_tear,
        evidence,
    )
    yield at_least(
        "joined_frames",
        overlap.joined_share(fit.estimate),
        1 - thresholds.ODD_FRAMES,
        "The probe lights parts of the scan that do not overlap, so nothing ties their phases"
        " together. Check the positions' units, or take each part alone with --frames.",
    )
    if evidence.request.probe is None:
        yield at_least(
            "narrow_field",
            fit.estimate.field_width / fit.estimate.probe_width,
            1,
            "The field is narrower than the probe, so the two may have been exchanged, which fits"
            " equally well. Give a rough --probe, or scan a wider area.",
        )
    if evidence.misfit.signal_to_noise < thresholds.NOISY:
        return
    carried_over = evidence.halves.carried_over
    reason = "The field fits, but a fit to half of the frames does not predict the other half."
    yield explained(at_least("held_out_frames", carried_over, thresholds.CARRIED_OVER, reason))


def _checks_of_accuracy(evidence: Evidence) -> Iterator[Check]:
    """Yield the checks that the fit has converged, explains the frames and has a small error."""
    misfit, error, share = evidence.misfit, evidence.error, evidence.error_over_contrast
    if not evidence.has_ended:
        reason = f"More passes would change the field by {percent(evidence.shortfall)}."
        check = at_most("shortfall", evidence.shortfall, STOPPED_SHORT, reason)
        yield _with_cause(check, causes.cause_of_misfit, evidence)
    yield at_most(
        "hidden_terms",
        move := evidence.move_with_all_terms,
        max(2 * evidence.errors[NOISE], STOPPED_SHORT),
        f"Fitting all calibration terms would change the field by {percent(move)}."
        f" {causes.UNFITTED_TERMS}",
    )
    reason = (
        f"The field shows the sample, but leaves {misfit.unexplained:.0%} of the variance between"
        " frames unexplained."
    )
    check = at_most("misfit", misfit.unexplained, thresholds.UNEXPLAINED, reason)
    yield _with_cause(check, causes.cause_of_misfit, evidence)
    reason = "Some frames fit far worse than the rest."
    check = at_most("odd_frames", evidence.share_of_odd_frames, thresholds.ODD_FRAMES, reason)
    yield _with_cause(check, causes.cause_of_odd_frames, evidence)
    reason = f"The field fits, but its estimated relative error is {percent(error)}."
    limit = LARGEST_ERROR if evidence.is_noise else thresholds.SURE_ERROR
    yield _with_cause(
        at_most("estimated_error", error, limit, reason), causes.cause_of_error, evidence
    )
    reason = f"The field may be little better than a blank image: its error is {share:.0%} of its"
    check = at_most("error_over_contrast", share, thresholds.BLANK, f"{reason} contrast.")
    yield _with_cause(check, causes.cause_of_error, evidence)


def _with_cause(check: Check, cause: Callable[[Evidence], str], evidence: Evidence) -> Check:
    """Add the cause to a check that has failed. Finding it may take further refits."""
    return check if check.passed else check._replace(reason=f"{check.reason} {cause(evidence)}")
