"""The job that reconstructs one field from intensities measured through a known operator."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.detector.layout import Expected
from prcli.detector.orientation import parse_orientation
from prcli.detector.origin import CORNER, Origin
from prcli.errors import InputError
from prcli.fourier import tilted
from prcli.job import Inputs, Presented, Solve, Work
from prcli.kernels.threads import available_cores
from prcli.operators.abilities import Masked, Propagating, visible
from prcli.operators.base import Operator
from prcli.operators.frames import FrameOperator
from prcli.plans.attempts import Start
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected, held_terms, in_order
from prcli.problem.problem import Problem
from prcli.quality.alignment import error_of
from prcli.quality.checks import Judgement, at_most
from prcli.result import INTERRUPTED, RECOVERED
from prcli.settings import Settings
from prcli.solvers.driver import Driver
from prcli.solvers.task import Fit
from prcli.stack.building import requests_of
from prcli.stack.conventions import Convention, Measurement
from prcli.stack.diagnosis import diagnosed
from prcli.stack.outcome import Outcome
from prcli.stack.presenting import field_for_user, presented
from prcli.stack.recipe import PLAIN, SMOOTH, Recipe
from prcli.stack.request import Request, complex_type, measurement_of, plan_memory
from prcli.stack.shots import is_empty, with_shared_terms
from prcli.stack.smooth_advice import with_smooth_advice

_MODULATOR_TERMS = ("response", "crosstalk", "zero-order")


def stack_jobs(
    inputs: Inputs,
    operator: Operator,
    plain: Recipe = PLAIN,
    smooth: Recipe | None = SMOOTH,
    kind: "type[StackJob] | None" = None,
) -> Work:
    """Make a job for each colour channel or shot, and estimate the memory that they need.

    `plain` is the usual recipe, and `smooth` the one for --smooth, or None to refuse that option.
    """
    settings, frames = inputs.settings, inputs.frames
    recipe = smooth if settings.model.smooth else plain
    if recipe is None:
        raise InputError("--smooth needs masks, filters, distances or a matrix. Leave it out.")
    requests = [recipe.centring(each, frames) for each in requests_of(inputs, operator)]
    threads = settings.solver.threads or available_cores()
    plan_memory(inputs, requests)

    def jobs_of(requests: list[Request]) -> list[StackJob | None]:
        """Make a job for each request, with None for a shot that has no light."""
        return [None if is_empty(each) else (kind or StackJob)(each, recipe) for each in requests]

    def coordinated(solve: Solve) -> list[StackJob | None]:
        """Make the shots' jobs, after fitting the calibration terms that they share."""
        return jobs_of(with_shared_terms(requests, lambda each: solve(StackJob(each, recipe))))

    return Work(
        jobs_of(requests),
        shots=frames.shots,
        blas_threads=threads if operator.gains_from_blas_threads else 1,
        coordinated=coordinated if frames.shots and isinstance(operator, Masked) else None,
    )


def expected_by(operator: Operator) -> Expected:
    """Describe the shape and kind of intensities that an operator made in Python expects."""
    if len(operator.data_shape) == 1:
        return Expected("vector", operator.data_size, far_field=False)
    kind = "pattern" if operator.traits.needs_support else "stack"
    lit = [False] * operator.frames  # a field may well have nothing in a filter's band
    if operator.traits.diagonal_in == "pixels" or isinstance(operator, Propagating):
        lit = [bool(factor.any()) for factor in cast(FrameOperator, operator).factors]
    return Expected(kind, far_field=operator.traits.far_field, lit=lit, usual_origin=CORNER)


@dataclass(frozen=True, eq=False)
class StackJob:
    """Reconstructs one field behind a known operator. It follows the protocol prcli.job.Job."""

    request: Request
    recipe: Recipe

    @property
    def settings(self) -> Settings:
        return self.request.settings

    def steps(self, driver: Driver, start: Array | None) -> Iterator[Outcome]:
        """Yield the posed problem, and then its solution."""
        posed = self.posed(driver)
        yield posed
        yield self.solved(driver, posed, self.start(posed.given, start))

    def posed(self, driver: Driver) -> Outcome:
        """Choose the frames' origin and orientation, and set up the problem and the driver.

        The outcome's solution is still a field of zeros.
        """
        request, settings = self.request, self.settings.solver
        threads = settings.threads or available_cores()
        measurement = measurement_of(request, complex_type(request), threads)
        origin, convention, doubt = _conventions(driver, request, measurement)
        given = measurement.problem(convention)
        given = replace(given, max_memory=self.settings.detector.max_memory)
        driver.score = _scorer(request, given, convention)
        driver.for_user = functools.partial(field_for_user, request, given, origin)
        detector = Detector.of(given, settings.noise, settings.gain)
        empty = Solution(given, Fit("", given.new_field(), 1.0, INTERRUPTED, 0, {}))
        return Outcome(request, measurement, origin, convention, doubt, detector, given, empty)

    def solved(self, driver: Driver, posed: Outcome, start: Start | Fit) -> Outcome:
        """Solve a posed problem from this start, and return the outcome with its solution."""
        given = posed.given
        solution = self._solution(driver, given, posed.detector, start)
        sparsity = solution.problem.constraints.sparsity  # which a method may have found
        given = replace(given, constraints=replace(given.constraints, sparsity=sparsity))
        return replace(posed, given=given, solution=solution)

    def start(self, problem: Problem, kept: Array | None) -> Start:
        """Return the start: a checkpoint's `kept` field, the user's, a named one, or None."""
        if kept is not None and kept.shape == problem.operator.field_shape:
            return kept
        if self.request.start is not None:
            return _scaled(problem, self.request.start)
        return None if self.settings.solver.init == "auto" else self.settings.solver.init

    def _solution(
        self, driver: Driver, problem: Problem, detector: Detector, start: Start | Fit
    ) -> Solution:
        """Run the recipe's plan, or else the named methods after any calibration they need."""
        settings, plan = self.settings.solver, self.recipe.plan
        if problem.calibration.asked or problem.calibration.held:
            _require_terms(problem, self.recipe.terms(problem))
        for prepared in self.recipe.preparations:
            problem = prepared(driver, problem)
        if settings.automatic:
            return plan(driver, problem, detector, start, settings.starts or 1)
        from prcli.plans.chain import chain_tasks, solve_by_chain

        assert not isinstance(start, Fit), "only auto goes on from a first fit"
        terms, field = held_terms(problem), None
        needs_field = not all(term.removable for term in terms)
        if problem.calibration.tried or problem.calibration.asked or needs_field:
            with driver.aside("calibrating"):  # so that the method itself only steps as published
                found = plan(driver, problem, detector, start)
            terms, field = found.terms, found.fit.field
        tasks = chain_tasks(
            corrected(problem, terms, field), settings.method, settings.set, settings.iterations
        )
        solution = solve_by_chain(driver, tasks, start, settings.starts or 1)
        return replace(solution, terms=in_order([*terms, *solution.terms]))

    def salvaged(self, driver: Driver, state: Outcome) -> Outcome | None:
        """After an interruption, return the state with the best fit so far, or None."""
        given = state.given
        if (best := driver.best.get(given.operator.field_shape)) is None:
            return None
        # The stage may have fitted corrected data, so its residual is taken afresh.
        field = np.asarray(best.field, given.operator.dtype)
        fit = Fit(best.method, field, given.residual(field), INTERRUPTED, best.passes, {})
        return replace(state, solution=Solution(given, fit))

    def best_start(self, state: Outcome, unknowns: Iterable[Array]) -> Array | None:
        """Return the field with the least residual among those that a checkpoint recorded."""
        given, operator = state.given, state.given.operator
        fields = (
            values[: operator.field_size].reshape(operator.field_shape).astype(operator.dtype)
            for values in unknowns
            if values.size >= operator.field_size
        )
        return min(
            fields, key=lambda field: np.nan_to_num(given.residual(field), nan=np.inf), default=None
        )

    def judge(self, driver: Driver, state: Outcome) -> Judgement:
        """Give the verdict, and add advice on misread data or on --smooth where that helps."""
        judgement = self.recipe.judge(driver, state.given, state.solution, state.detector)
        if judgement.suspect_residual and not self.request.shot:
            judgement = diagnosed(driver, state, judgement, judgement.suspect_residual)
        if state.doubt and judgement.verdict == RECOVERED:
            return judgement.overruled(
                at_most("other_orientations", 1, 0, f"It fits, but {state.doubt}.")
            )
        return with_smooth_advice(driver, state, judgement)

    def present(self, state: Outcome, judgement: Judgement) -> Presented:
        """Convert the field and the facts about it to the user's units and conventions."""
        return presented(state, judgement)


def _conventions(
    driver: Driver, request: Request, measurement: Measurement
) -> tuple[Origin, Convention, str | None]:
    """Find the frames' origin and orientation; also return any doubt about them as a clause."""
    orientation, traits = request.settings.solver.orientation, request.operator.traits
    turning = orientation == "auto"
    if turning and traits.needs_support:
        raise InputError("--orientation auto needs masks: a single pattern fits any way round.")
    turn = ("none", False) if turning else parse_orientation(orientation)
    origin = Origin(request.origin if traits.far_field else CORNER).by_peak(request.intensities)
    if (start := request.start) is not None and not turning:

        def residual_for(place: str) -> float:
            """Return the residual of the user's start, with zero frequency at this place."""
            problem = measurement.problem(Convention(place, *turn))
            return problem.residual(_scaled(problem, start))

        origin = origin.by_start(residual_for)
    convention, doubt = measurement.choose(driver, Convention(origin.place, *turn), turning)
    return origin.by_trial_fits(convention.origin), convention, doubt


def _scaled(problem: Problem, field: Array) -> Array:
    """Convert a field from the user's units to the solvers' units and type."""
    return np.asarray(field / problem.field_unit, problem.operator.dtype)


def _scorer(
    request: Request, problem: Problem, convention: Convention
) -> Callable[[Array], tuple[float, ...]] | None:
    """Return a function that gives a field's error against --truth, for the log, or None.

    While the origin is unknown, the function gives one error for each of its two places.
    """
    if request.truth is None:
        return None
    operator, truths = problem.operator, [np.asarray(request.truth, complex) / problem.field_unit]
    if convention.origin is None:
        shape = operator.data_shape[1:]
        truths.append(tilted(truths[0], shape, tuple(n // 2 for n in shape)))
    return lambda field: tuple(
        error_of(visible(operator, field), truth, operator.ambiguities) for truth in truths
    )


def _require_terms(problem: Problem, possible: list[str]) -> None:
    """Raise InputError if the user names a calibration term that this set-up does not have."""
    wishes = problem.calibration
    for option, names in (("--calibrate", wishes.asked), ("--calibration", wishes.held)):
        if lacking := [name for name in names if name not in possible]:
            offer = f"It has {', '.join(possible)}." if possible else "It has none."
            if lacking[0] in _MODULATOR_TERMS:
                offer += " That term needs masks that are phases: see --phase-levels."
            raise InputError(
                f"{option} has the term {lacking[0]}, which this set-up lacks. {offer}"
            )
