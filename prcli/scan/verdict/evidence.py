"""The statistics on which a scan's verdict rests, and the estimate of the field's error."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.convergence import FINE
from prcli.plans.solution import EXACT
from prcli.problem.terms.registry import Calibration
from prcli.scan.plan import modes, terms
from prcli.scan.plan.calibration import calibrated
from prcli.scan.plan.lattice import Lattice
from prcli.scan.plan.raster import Choice, choose_pattern
from prcli.scan.plan.solution import ScanRequest
from prcli.scan.plan.stages import SCAN_ROUGH, ScanFit
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.unknowns import POSITIONS, PROBE, TERMS
from prcli.scan.solvers.curvature import Curvature
from prcli.scan.verdict import thresholds
from prcli.scan.verdict.alignment import Match, in_place, placed
from prcli.scan.verdict.halves import Epochs, Halves
from prcli.scan.verdict.resolution import resolution, ring_correlation
from prcli.solvers.driver import Driver
from prcli.solvers.task import STALL, TOLERANCE

NOISE, MODEL, RASTER, DRIFT = "noise", "model", "raster", "drift"
UNFITTED, UNFINISHED = "unfitted", "unfinished"
# A fit absorbs most of a model's error into the field, where neither the misfit nor the refit of a
# patch shows it. The field's error is taken as this many times what those do show.
_ABSORBED = 3
# The usual limit of resolution for a ring correlation with a noise-free field.
_RESOLVED_CORRELATION = 0.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """Statistics of a scan's fit. Each is computed when first needed, since many take a refit."""

    driver: Driver
    request: ScanRequest
    fit: ScanFit
    numbers: Array  # the fitted frames' indices in their file

    @functools.cached_property
    def misfit(self) -> Misfit:
        """The statistics of the misfit, on a sample of the frames."""
        return Misfit.of(self.fit.problem, self.fit.estimate)

    @functools.cached_property
    def is_noise(self) -> bool:
        """Whether the misfit is white and, if the frames are counts, no more than Poisson noise."""
        photon = self.request.detector.photon
        return self.misfit.is_noise(photon) if photon else self.misfit.is_white

    @functools.cached_property
    def halves(self) -> Halves:
        """The comparison of independent refits to two interleaved halves of the frames."""
        return Halves.of(self.driver, self.fit)

    @functools.cached_property
    def epochs(self) -> Epochs | None:
        """The comparison of refits to early and late frames, which shows a drift of the probe.

        It is None if the misfit is only noise, since a drift would have added to it.
        """
        return None if self.is_noise else Epochs.of(self.driver, self.fit)

    @property
    def has_ended(self) -> bool:
        """Whether the fit's last stage converged, and did not just run out of passes."""
        return self.fit.stop in (STALL, TOLERANCE)

    @functools.cached_property
    def _raster(self) -> Choice:
        """The division of a raster's periodic pattern between field and probe, and its doubt."""
        if PROBE not in self.fit.free:
            return Choice(self.fit.estimate)
        return choose_pattern(self.fit.estimate, self.request.probe)

    @property
    def _noise_error(self) -> float:
        """The field's relative error from noise, estimated from the difference between the halves.

        It is the error of one half, and not the smaller one of their mean, since the halves share
        the positions and leave out the dim rim. If the misfit is not noise they share more, and
        their whole difference counts.
        """
        return self.halves.match.error / (math.sqrt(2) if self.is_noise else 1)

    @property
    def _drift_ratio(self) -> float:
        """The early and late probes' difference, over that which noise gives the halves'."""
        apart = self.epochs.probe_difference if self.epochs else 0.0
        return apart / (self.halves.probe_difference + 1e-30)

    @property
    def has_drifted(self) -> bool:
        """Whether the probe changed between the first frames and the last by more than noise."""
        return self._drift_ratio > terms.CHANCE

    @property
    def _probe_drift_move(self) -> float:
        """The field's relative change in the early and late refits that a drift accounts for.

        It counts as far as their probes differ by more than noise.
        """
        if not self.epochs or self._drift_ratio <= 1:
            return 0.0
        return self.epochs.move * math.sqrt(1 - self._drift_ratio**-2)

    @property
    def _pointing_error(self) -> float:
        """The error of the field's phase, in radians, from the uncertainty of a fitted pointing."""
        if self.fit.estimate.pointing is None:
            return 0.0
        curvature = Curvature(self.fit.problem, self.fit.estimate)
        deviation = math.sqrt(terms.noise_of(self.fit) / curvature.by_tilt)
        return 2 * deviation * curvature.drifts.leverage  # the field hides part of any tilt

    @functools.cached_property
    def errors(self) -> dict[str, float]:
        """The independent contributions to the field's relative error, by their cause.

        The error from a wrong model follows from the unexplained variance or from the probe's
        drift, whichever gives more.
        """
        unexplained = self.fit.estimate.contrast * math.sqrt(self.misfit.unexplained)
        return {
            NOISE: self._noise_error,
            MODEL: _ABSORBED * max(unexplained, self._probe_drift_move),
            RASTER: self._raster.ambiguity,
            DRIFT: self._pointing_error,
            UNFITTED: self.move_with_all_terms,
            UNFINISHED: 0 if self.has_ended else 2 * self.shortfall,
        }

    @property
    def error(self) -> float:
        """The estimated relative error of the field: its contributions added in quadrature."""
        return math.hypot(*self.errors.values())

    @property
    def error_over_contrast(self) -> float:
        """The estimated error over the field's contrast; at 1, a blank image would be as good.

        Noise adds to the fitted field's contrast, so it is subtracted first.
        """
        contrast = math.sqrt(max(self.fit.estimate.contrast**2 - self.errors[NOISE] ** 2, 0))
        return self.error / max(contrast, self.error, 1e-30)

    @functools.cached_property
    def rings(self) -> Array:
        """The halves' Fourier ring correlation: rows of frequency, correlation and threshold."""
        return ring_correlation(self.halves.match)

    @property
    def resolution(self) -> float | None:
        """The resolution as a half period in pixels, from the halves' Fourier ring correlation.

        It is None where an error that both halves share may spoil it: a drift of the probe, or a
        raster that leaves all the detail of some size in doubt.
        """
        found, (chosen, _, _, rival) = resolution(self.rings), self._raster
        if not found or self.has_drifted:
            return None
        if rival is None:
            return found
        frequencies, correlation, _ = ring_correlation(Match(rival, chosen.field, chosen.lit)).T
        coarser = correlation[2 * frequencies * found <= 1]
        return found if all(coarser > _RESOLVED_CORRELATION) else None

    @functools.cached_property
    def move_with_all_terms(self) -> float:
        """The field's relative change when the calibration terms that were ruled out are fitted.

        It is 0 if they do not lower the misfit significantly.
        """
        calibration, estimate = self.request.calibration, self.fit.estimate
        untried = tuple(name for name in TERMS if name not in calibration.tried + calibration.asked)
        if not untried or self.fit.residual < EXACT:
            return 0.0
        driver, request = self.driver, replace(self.request, calibration=Calibration(tried=untried))
        # Further modes may have stood in for a term, and would hide what it gains.
        fit = ScanFit(
            self.fit.problem.with_likelihood(0), modes.strongest(estimate, 1), self.fit.free
        )
        fit = fit.freeing(PROBE, *{POSITIONS} & {*untried}).descended(driver, 6)
        fit = calibrated(driver, request, fit.converged(driver, SCAN_ROUGH))
        fit = terms.with_supported_modes(driver, fit, request.detector.photon)
        if not terms.beyond_chance(self.fit.misfits.sum() - fit.misfits.sum(), fit, 1):
            return 0.0
        rival = Lattice(fit.estimate).smoothest(fit.estimate, estimate.field)
        return placed(estimate.field, estimate.lit, rival.field).error

    @functools.cached_property
    def further(self) -> ScanFit:
        """The fit after more passes, to see whether it had stopped short of the optimum."""
        fit = self.fit.freeing(POSITIONS) if PROBE in self.fit.free else self.fit
        return fit.descended(self.driver, 6).polished(self.driver, 60, FINE)

    @functools.cached_property
    def shortfall(self) -> float:
        """The relative change of the field that more passes would make."""
        before = self.fit.estimate
        return in_place(before.field, self.further.estimate.field, before.lit).error

    @functools.cached_property
    def odd_frames(self) -> Array:
        """The indices of the frames that fit far worse than the median frame, the worst first."""
        misfits, scatter = self.fit.rescaled_misfits(), self.fit.problem.scatter
        scatter = np.maximum(scatter, np.median(scatter))
        allowed = 2 * np.median(misfits) + 2 * thresholds.UNEXPLAINED * scatter
        worst_first = np.argsort(-misfits)
        return np.asarray(worst_first[(misfits > allowed)[worst_first]])

    @property
    def share_of_odd_frames(self) -> float:
        """The fraction of the frames that fit far worse than the median frame."""
        return len(self.odd_frames) / len(self.numbers)
