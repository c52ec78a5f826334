"""Whether a field is right, decided apart from how the solver stopped. See docs/verdict.md."""

import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prcli.arrays import Array, aligned, distance, squared
from prcli.quality import uncertainty
from prcli.quality.witnesses import call_witnesses
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.driver import NON_FINITE, Driver, Task
from prcli.solvers.lbfgs import LBFGS
from prcli.solvers.noise import Detector, Noise, Pairs
from prcli.solvers.problem import Problem
from prcli.solvers.refine import mended, polished
from prcli.solvers.solution import CLOSE, EXACT, Solution

LARGEST_ERROR = 0.3
# A fit to the wrong data, taken for a noisy one, gets an estimate of 0.3 or more.
_SURE_ERROR, _NO_FIT = 0.2, 0.4
_UNLIT_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Judgement:
    verdict: str
    reason: str
    estimated_error: float | None = None
    deviation: Array | None = None  # of each pixel, in the problem's units
    noise: Noise | None = None
    suspect_input: bool = False  # whether the data may have been misread
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)


def judge(driver: Driver, given: Problem, solution: Solution, detector: Detector) -> Judgement:
    if solution.fit.stop == NON_FINITE:
        return Judgement(FAILED, "The iteration overflowed; try a smaller step or --method auto.")
    if not solution.problem.is_determined:
        return _too_few(solution)
    with driver.aside("checking"):
        case = _Case(driver, given, solution, detector)
        verdict, reason = case.objection() or (RECOVERED, case.grounds())
    judgement = Judgement(verdict, reason, noise=case.noise, suspect_input=case.suspect(verdict))
    judgement.facts.update(case.facts)
    if verdict == FAILED or not case.error_holds:
        return judgement
    return replace(judgement, estimated_error=case.error, deviation=case.deviation())


def _too_few(solution: Solution) -> Judgement:
    problem, residual = solution.problem, solution.fit.residual
    counts = f"{problem.spare + problem.unknowns:,} measurements for {problem.unknowns:,} unknowns"
    more = "masks" if problem.operator.model == "masks" else "measurements"
    remedy = f"add {more}, or a prior such as {'--support' if problem.prior.real else '--real'}"
    if residual > 0.2:
        return Judgement(FAILED, f"The field does not fit, and {counts} are too few: {remedy}.")
    return Judgement(UNCERTAIN, f"With too few {more} ({counts}) wrong fields fit too: {remedy}.")


class _Case:
    """The questions that a field must survive, from the cheapest to the dearest.

    They are put to the best fit near the field; how far the field is from that adds to its error.
    """

    def __init__(
        self, driver: Driver, given: Problem, solution: Solution, detector: Detector
    ) -> None:
        self.driver, self.written = driver, solution.fit
        if solution.fit.residual >= EXACT and solution.noise is None:
            nearby = driver.run(Task(LBFGS, solution.problem, solution.fit.field, limit=300))
            solution = mended(driver, given, replace(solution, fit=nearby), detector)
            solution = polished(driver, solution, detector)
        self.best, self.problem, self.noise = solution, solution.problem, solution.noise
        self.field, self.residual = solution.fit.field, solution.fit.residual
        self.shortfall = 0.0
        if self.field is not self.written.field:
            self.shortfall = distance(self.written.field, self.field)

        if self.noise is None:
            precisions = uncertainty.rounding_precisions(self.problem, self.residual)
        else:
            self.moduli = self.problem.operator.moduli(self.field)
            self.pairs = Pairs.of(self.problem, self.moduli)
            precisions = uncertainty.amplitude_precisions(self.pairs, self.noise)
        self.variances = uncertainty.pixel_variances(self.problem, precisions)
        self.size = max(float(np.linalg.norm(self.field)), 1e-30)
        linear = math.sqrt(self.variances.sum(dtype=float)) / self.size
        self.variances *= uncertainty.beyond_linear(linear) ** 2
        self.noise_error = linear * uncertainty.beyond_linear(linear)
        self.bias = self._bias() if self.unexplained else 0.0
        self.error_holds = True
        self.facts: dict[str, Any] = {}

    @property
    def unexplained(self) -> bool:
        """Whether there is a misfit that no known noise accounts for."""
        return self.noise is not None and not self.noise.explains

    @property
    def unlit_error(self) -> float:
        problem = self.problem
        lit = problem.unknowns / (1 if problem.prior.real else 2)
        return 0.0 if problem.prior.sparsity else math.sqrt(problem.unlit / (problem.unlit + lit))

    @property
    def error(self) -> float:
        return math.hypot(self.noise_error, self.bias, self.shortfall, self.unlit_error)

    def objection(self) -> tuple[str, str] | None:
        first = (self._misfit, self._stopped_short, self._twin, self._unlit)
        for question in (*first, self._alone, self._noisy):
            if objection := question():
                return objection
        return None

    def grounds(self) -> str:
        ratio = 1 + self.problem.spare / self.problem.unknowns
        if agreeing := self.facts.get("starts_agreeing"):
            starts = f"{agreeing + 1} independent starts reach this field"
            return f"{starts}, with {ratio:.2g} measurements for each unknown."
        fit = "fits the data to the photon noise" if self.noise else "fits the data exactly"
        if self.unexplained:
            fit = "fits the data closely"
        if self.shortfall > max(self.noise_error, 10 * EXACT):
            fit = f"is within {self.shortfall:.2g} of one that {fit}"
        return f"The field {fit}, with {ratio:.2g} measurements for each unknown."

    def suspect(self, verdict: str) -> bool:
        if self.noise is None or self.residual < CLOSE:
            return False
        # Roots of intensities vary less than intensities do, whatever the noise.
        measured, fitted = (np.std(values) / np.mean(values) for values in self.pairs)
        return verdict == FAILED or self.unexplained or bool(measured < 0.9 * fitted)

    def deviation(self) -> Array | None:
        if not self.problem.is_generic or self.problem.prior.sparsity:
            return None
        variances = self.variances
        if self.shortfall or self.bias:
            gap = aligned(self.field, self.written.field) - self.written.field
            variances = variances + squared(gap) + self.bias**2 * squared(self.field)
        if self.problem.unlit and not self.problem.operator.confined:
            variances = np.where(self.variances > 0, variances, np.nan)
        return np.asarray(np.sqrt(variances))

    def _bias(self) -> float:
        """A background or a nonlinear detector scales the field, and tilts data against fit."""
        measured, fitted = self.pairs
        slope = np.mean((fitted - fitted.mean()) * measured) / max(fitted.var(), 1e-30)
        return abs(math.sqrt(max(slope, 0)) - 1) * (1 + self.problem.unknowns / self.problem.spare)

    def _misfit(self) -> tuple[str, str] | None:
        if not self.unexplained or self.residual < CLOSE:
            return None
        problem = self.problem
        misfits = problem.misfits(self.field)[:, 0] * (1 + problem.unknowns / problem.spare)
        shares = misfits / np.maximum(problem.scatter, 1e-30)
        lit = problem.energies > 0
        worst = np.flatnonzero(lit & (shares > max(0.5, 2.5 * float(np.median(shares[lit])))))
        if len(worst) and not (self.noise and self.noise.structured):
            frames = ", ".join(map(str, worst[:8]))
            return FAILED, f"Frames {frames} (from 0) fit far worse than the rest: check the order."
        if misfits.sum() > 0.6 * problem.scatter.sum() or (
            problem.is_generic and self.noise_error > _NO_FIT
        ):
            return FAILED, f"A residual of {self.written.residual:.2g} is too large for noise."
        return None

    def _stopped_short(self) -> tuple[str, str] | None:
        if self.shortfall > 0.05 and self.written.residual > 3 * self.residual:
            return FAILED, (
                f"The run stopped at a residual of {self.written.residual:.2g}, though"
                f" {self.residual:.2g} is within reach: use more --iterations or --method auto."
            )
        return None

    def _twin(self) -> tuple[str, str] | None:
        problem = self.problem
        if problem.is_generic and not problem.operator.is_real:
            return None
        for twin in problem.operator.twins(self.field):
            problem.prior.turn(twin)
            problem.prior.project(twin)
            differs = distance(twin, self.field) > max(0.02, 2 * self.noise_error)
            if differs and problem.residual(twin) < max(1.15 * self.residual, EXACT):
                self.error_holds = False
                return UNCERTAIN, "The field's conjugate twin fits the data just as well."
        return None

    def _unlit(self) -> tuple[str, str] | None:
        if self.unlit_error <= _UNLIT_ERROR:
            return None
        self.error_holds = False
        return UNCERTAIN, (
            f"It fits, but {self.unlit_error**2:.1%} of the field is unlit and left at zero;"
            " if nothing is there, say so with --support."
        )

    def _noisy(self) -> tuple[str, str] | None:
        if self.unexplained and self.error > _SURE_ERROR:
            self.error_holds = False
            return UNCERTAIN, f"A residual of {self.residual:.2g} is heavy noise, or a wrong model."
        if self.error <= LARGEST_ERROR:
            return None
        self.error_holds = self.error < 1
        return UNCERTAIN, f"It fits, but the noise leaves an error of about {self.error:.2g}."

    def _alone(self) -> tuple[str, str] | None:
        """Counting settles it for a random operator at the noise level. Otherwise, ask others."""
        problem = self.problem
        self._resample()
        if self.error > LARGEST_ERROR and not self.unexplained:
            return None
        at_noise = not self.unexplained and self.noise_error < _SURE_ERROR
        ample = problem.spare > 100 and (self.residual < CLOSE or at_noise)
        if problem.is_generic and (self.noise is None or ample) and not self.best.others:
            return None
        witnesses = call_witnesses(self.driver, self.best, math.hypot(self.noise_error, self.bias))
        self.facts = {"starts_tried": witnesses.asked, "starts_agreeing": witnesses.agreeing}
        if witnesses.unpredicted is not None:
            self.facts["held_out_misfit"] = witnesses.unpredicted
        if not problem.is_generic:
            self.noise_error = max(self.noise_error, witnesses.spread / math.sqrt(2))
        self.error_holds = False
        if witnesses.better is not None:
            return FAILED, f"Another start reaches a residual of {witnesses.better:.2g}."
        if (
            not witnesses.agreeing
            and self.unexplained
            and problem.is_generic
            and self.residual > 0.1
        ):
            return (
                FAILED,
                f"Independent starts disagree, so a residual of {self.residual:.2g} is no noise.",
            )
        if witnesses.rival is not None:
            return UNCERTAIN, f"A field that differs by {witnesses.rival:.2g} fits as well."
        if not witnesses.heard_enough and not (problem.is_generic and (ample or not self.noise)):
            return UNCERTAIN, "It fits, but independent starts do not reach the same field."
        if (witnesses.unpredicted or 0) > 0.9:
            return UNCERTAIN, "It fits, but does not predict pixels that were held out."
        self.error_holds = True
        return None

    def _resample(self) -> None:
        if self.noise is None or self.problem.is_generic:
            return
        ways = (False, True) if self.noise.structured and len(self.moduli) > 1 else (False,)
        self.noise_error = max(
            uncertainty.resampled_error(self.driver, self.problem, self.field, self.moduli, way)
            for way in ways
        )
