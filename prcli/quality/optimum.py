"""Refines a field to the nearest maximum of the likelihood, and estimates its error there."""

import functools
import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, aligned, distance, squared
from prcli.operators.abilities import Propagating, coverage, padding
from prcli.plans.calibration.contrast import lost_contrast
from prcli.plans.calibration.estimate import is_large
from prcli.plans.hologram import is_unmasked
from prcli.plans.polish import likelihood, polished, without_faults
from prcli.plans.solution import EXACT, Solution
from prcli.problem.noise import Detector, Noise, Pairs, is_white
from prcli.problem.problem import Problem
from prcli.quality import thresholds as limits
from prcli.quality import uncertainty
from prcli.quality.hidden_terms import with_all_terms
from prcli.quality.jackknife import jackknife_variances
from prcli.quality.restarts import Restarts
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.smooth_phase import PosteriorDraw, SmoothPhase, descent
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.task import Task

# The relative error for each unit of speckle contrast that the fit has lost. Simulated backgrounds,
# blurs and ghost images gave 1 to 5.
_ERROR_PER_LOST_CONTRAST = 2.5
# Only a few slow ripples of the phase are in doubt, so one draw may show half of the typical error.
_POSTERIOR_DRAWS = 4
# A misfit comes from a fault if the jackknife finds this many times the error that noise gives.
_FAULT_OVER_NOISE = 2


class Optimum:
    """The maximum-likelihood fit nearest to a run's field, and the parts of that field's error.

    Error estimates hold only at the optimum, so a copy of the `written` fit is refined to it. The
    copy also gets any calibration terms that the run left out, which are listed in `hidden`. `gap`
    is the copy's distance from the written field, and `shortfall` is that distance before those
    terms were added. `noise` is None where the fit is exact.

    All errors are relative to the field's norm, and add in quadrature. `noise_error` is the error
    that the misfit would cause if it were all noise. `scatter` starts at that value, and
    `measure_scatter` raises it to what the jackknife finds.
    """

    def __init__(
        self, driver: Driver, given: Problem, solution: Solution, detector: Detector
    ) -> None:
        """Refine the fit, add missing calibration terms, and propagate the noise to the field."""
        self.driver, self.written, self._detector = driver, solution.fit, detector
        self.restarts: Restarts | None = None
        self._has_scatter = False
        finished = solution.fit.residual < EXACT or solution.noise is not None
        if not finished:
            task = Task(descent(given), solution.problem, solution.fit.field, limit=300)
            nearby = driver.run(task)
            solution = without_faults(driver, given, replace(solution, fit=nearby), detector)
            solution = polished(driver, solution, detector)
        self.reached = solution.fit.residual  # with the run's own terms
        self.shortfall = self._distance_from_written(solution)
        own = {term.name for term in solution.terms}
        solution = with_all_terms(driver, given, solution, detector, finished)
        self.hidden = [term for term in solution.terms if term.name not in own]
        self.stated_residual = solution.stated_residual or solution.fit.residual
        self.gap = self._distance_from_written(solution) if self.hidden else self.shortfall
        self.given = given
        self.solution, self.problem, self.noise = solution, solution.problem, solution.noise
        self.field, self.residual = solution.fit.field, solution.fit.residual

        if self.noise is None:
            precisions = uncertainty.rounding_precisions(self.problem, self.residual)
        else:
            precisions = uncertainty.amplitude_precisions(self.pairs, self.noise)
        self._variances = uncertainty.pixel_variances(self.problem, precisions)
        size = max(float(np.linalg.norm(solution.faded(self.field))), 1e-30)
        left = solution.damping.variance_left if solution.damping else 1
        linear = math.sqrt(left * self._variances.sum(dtype=float)) / size
        self._variances *= uncertainty.beyond_linear(linear) ** 2
        self.noise_error = self.scatter = linear * uncertainty.beyond_linear(linear)
        self._rival_error = (
            0 if solution.rival is None else distance(solution.rival, self.field) / 2
        )

    def _distance_from_written(self, solution: Solution) -> float:
        """Return the relative distance of the written field from this solution's field."""
        same = solution.fit is self.written
        return 0.0 if same else solution.distance(self.written.field, solution.fit.field)

    @functools.cached_property
    def pairs(self) -> Pairs:
        """A sample of the measured intensities, and of those fitted at the optimum."""
        return Pairs.of(self.problem, self.problem.operator.moduli(self.field))

    @property
    def unexplained(self) -> bool:
        """Whether there is a misfit that no known noise accounts for."""
        return self.noise is not None and not self.noise.explains

    @property
    def noise_shown(self) -> Noise | None:
        """The noise model to report: marked `confounded` if the jackknife shows a fault instead."""
        is_fault = self.problem.is_generic and self.scatter > _FAULT_OVER_NOISE * self.noise_error
        if not self.noise or not is_fault:
            return self.noise
        noise = replace(self.noise, confounded=True, counting=False)
        return noise if self._detector.is_sure else replace(noise, photon=None, over_known=None)

    @property
    def error(self) -> float:
        """The estimated relative error of the written field."""
        return math.hypot(self._optimum_error, self.gap)

    @property
    def calibrated_error(self) -> float:
        """The estimated relative error if the run had fitted the hidden calibration terms."""
        return math.hypot(self._optimum_error, self.shortfall)

    @property
    def _optimum_error(self) -> float:
        """The estimated relative error of the optimum itself: its parts, added in quadrature."""
        parts = (
            self.scatter,
            self._absorbed_fault_error,
            self._rival_error,
            self.prior_error,
            self.unlit_error,
            self._sparse_support_error,
        )
        return math.hypot(*parts)

    @property
    def _sparse_support_error(self) -> float:
        """The relative error from a sparse field's having chosen some wrong coefficients.

        A coefficient so small that noise alone could give it may have displaced a true one of about
        that size.
        """
        constraints = self.problem.constraints
        if not constraints.sparsity or self.noise is None:
            return 0.0
        shares = squared(constraints.coefficients(self.field)).ravel()
        shares = shares / max(float(shares.sum()), 1e-30)
        by_chance = 4 * math.log(shares.size) * self.noise_error**2 / constraints.sparsity
        missed = constraints.sparsity - int(np.count_nonzero(shares >= by_chance))
        return math.sqrt(max(missed, 0) * by_chance / 2)

    @functools.cached_property
    def _absorbed_fault_error(self) -> float:
        """The relative error from a fault that the field has absorbed without leaving a misfit.

        That happens with few spare measurements or much noise. The fitted speckles then have too
        little contrast, and the error is estimated from that loss.
        """
        problem, noise = self.problem, self.noise
        if noise is None or (problem.spare > 2 * problem.unknowns and not noise.quiet):
            return 0.0
        leverage = (problem.spare + problem.unknowns) / math.sqrt(problem.spare * problem.unknowns)
        return _ERROR_PER_LOST_CONTRAST * leverage * lost_contrast(problem, self.field)

    @functools.cached_property
    def prior_error(self) -> float:
        """The relative error from a constraint (real, support or sparsity) that may not hold.

        Light from a part of the field that the constraint forbids looks like noise, but is all
        error. So the whole unexplained misfit is counted, unless a complex field fits no better
        than the real one.
        """
        problem, constraints = self.problem, self.problem.constraints
        confined = constraints.support is not None or constraints.sparsity
        if not self.unexplained or not (confined or constraints.real):
            return 0.0
        free = replace(problem, constraints=replace(constraints, real=False, nonnegative=False))
        if not confined and free.is_determined and not problem.operator.is_real:
            fit = self.driver.run(Task(LBFGS, free, self.field, limit=100))
            real = problem.unexplained(self.residual)
            if real < limits.AS_GOOD**2 * free.unexplained(fit.residual):
                return 0.0
        return self.residual * math.sqrt(2 * problem.overfit)

    @property
    def unlit_error(self) -> float:
        """The relative error from the pixels of the field on which no measurement depends."""
        problem = self.problem
        lit = problem.unknowns / (1 if problem.constraints.real else 2)
        if problem.constraints.sparsity or not problem.unlit:
            return 0.0
        unlit = float(problem.unlit)
        if isinstance(problem.operator, Propagating):
            unlit *= problem.operator.unlit_brightness(self.field)
        return math.sqrt(unlit / (unlit + lit))

    def measure_scatter(self) -> None:
        """Raise `scatter` and the error map to the jackknife's estimate, if that is larger.

        The refits are made only once. They are skipped where noise alone explains the misfit,
        because the Fisher information then gives the error.
        """
        problem, noise = self.problem, self.noise
        plain = (
            problem.is_generic and not self.solution.terms and coverage(problem.operator) is None
        )
        if self._has_scatter or noise is None or (plain and noise.quiet):
            return
        self._has_scatter = True
        if plain and is_large(problem) and is_white(problem, self.field):
            return  # refits are costly, and the formula holds for white noise of any level
        loss = likelihood(problem, noise, self._detector)
        variances = jackknife_variances(self.driver, self.given, self.solution, loss)
        power = float(squared(self.solution.counted(self.field)).sum(dtype=float))
        error = math.sqrt(variances.sum(dtype=float) / max(power, 1e-30))
        if padding(problem.operator) and is_unmasked(problem) and descent(problem) is SmoothPhase:
            error = math.hypot(error, self._slow_phase_error())
        if error > self.scatter:
            self.scatter = error
            if variances.shape == self.field.shape and not self.solution.damping:
                self._variances = np.where(self._variances > 0, variances, 0)
            else:
                self._variances *= (error / self.noise_error) ** 2

    def _slow_phase_error(self) -> float:
        """Estimate the error of a padded field's slowly varying phase, from posterior samples.

        The data barely constrain that phase, and all refits take it from the same prior, so the
        jackknife cannot see its error.
        """
        task = Task(PosteriorDraw, self.problem, self.field, limit=200)
        draws = (self.driver.run(task).field for _ in range(_POSTERIOR_DRAWS))
        distances = [self.solution.distance(draw, self.field) for draw in draws]
        return math.hypot(*distances) / math.sqrt(_POSTERIOR_DRAWS)

    def deviation(self) -> Array | None:
        """Return the map of each pixel's standard deviation, or None if it cannot be estimated.

        The map needs random measurements, and a field that is not sparse. Unlit pixels are NaN.
        """
        problem = self.problem
        if not problem.is_generic or problem.constraints.sparsity or self.prior_error:
            return None
        variances = self._variances
        if self.gap:
            gap = aligned(self.field, self.written.field) - self.written.field
            variances = variances + squared(gap)
        if self.solution.damping:  # a damped pixel is off by its own size at most
            variances = np.minimum(variances, problem.field_power)
        if problem.unlit:
            inside = True if problem.constraints.support is None else problem.constraints.support
            variances = np.where((self._variances == 0) & inside, np.nan, variances)
        return np.asarray(np.sqrt(variances))
