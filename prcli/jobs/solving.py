"""From intensities and an operator to a judged field."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from prcli.arrays import Array, shape_text
from prcli.detector import origin as origins
from prcli.detector.orientation import parse_orientation
from prcli.errors import InputError, Interrupted
from prcli.jobs.interruption import UNJUDGED, best_so_far
from prcli.jobs.outcome import Outcome
from prcli.jobs.padding import padded_field, padded_frames
from prcli.jobs.readings import Measurement, Reading
from prcli.jobs.settings import SolverSettings
from prcli.kernels.threads import available_cores
from prcli.operators.base import Operator
from prcli.quality.alignment import error_of
from prcli.quality.pattern_verdict import judge_pattern
from prcli.quality.verdict import Judgement, judge
from prcli.result import FAILED, RECOVERED, UNCERTAIN, Result
from prcli.solvers.auto import solve_automatically
from prcli.solvers.chain import chain_tasks, solve_by_chain
from prcli.solvers.driver import Driver, Fit
from prcli.solvers.journal import Journal
from prcli.solvers.noise import Detector
from prcli.solvers.patterns.auto import solve_pattern
from prcli.solvers.prior import Prior
from prcli.solvers.problem import Problem
from prcli.solvers.solution import Solution
from prcli.watcher import Watcher

_SINGLE_LIMIT = 5e-7  # the smallest residual that single precision is sure to reach
_SMALL = 1 << 22  # entries of the operator as a matrix


@dataclass(frozen=True, eq=False)
class Request:
    """One channel's reconstruction, as arrays. `origin` is None if it is to be found."""

    intensities: Array
    operator: Operator
    prior: Prior
    settings: SolverSettings
    origin: str | None = origins.CORNER
    start: Array | None = None
    truth: Array | None = None
    amplitudes: bool = False  # whether the stored values were squared
    # The operator as last prepared, with its plans, for requests that share the prior too.
    prepared: dict[object, Operator] = dataclasses.field(default_factory=dict)
    max_memory: int | None = None


def solve(
    request: Request, watcher: Watcher | None = None, journal: Journal | None = None
) -> Result:
    settings, request = request.settings, _padded(request)
    tolerance, dtype = _accuracy(request)
    threads = settings.threads or available_cores()
    driver = Driver(tolerance, settings.iterations, settings.seed, watcher, journal=journal)
    with threadpool_limits(threads if _uses_blas(request.operator) else 1, "blas"):
        measurement = _measurement(request, dtype, threads)
        reading, doubt = _reading(driver, request, measurement)
        problem = measurement.problem(reading)
        driver.score = _scorer(request, problem, reading)
        detector = Detector.of(problem, settings.noise, settings.gain)
        try:
            solution = _solution(driver, request, problem, detector)
            seconds = driver.seconds
            if (found := solution.problem.prior.sparsity) != problem.prior.sparsity:
                problem = replace(problem, prior=replace(problem.prior, sparsity=found))

            judgement = _experts(request)[1](driver, problem, solution, detector)
            if judgement.suspect_input:
                failed = judgement.verdict == FAILED
                with driver.aside("looking for a fault"):
                    remedy = _remedy(driver, request, measurement, reading, solution.fit, failed)
                if remedy:
                    judgement = Judgement(FAILED, f"The field does not fit, but {remedy}.")
                elif failed and not settings.automatic and "--method" not in judgement.reason:
                    reason = f"{judgement.reason[:-1]}; --method auto may do better."
                    judgement = replace(judgement, reason=reason)
        except Interrupted:
            if (best := best_so_far(driver, problem)) is None:
                raise
            solution, judgement, seconds = best, UNJUDGED, driver.seconds
        if doubt and judgement.verdict == RECOVERED:
            judgement = Judgement(UNCERTAIN, f"It fits, but {doubt}.", noise=judgement.noise)
        outcome = Outcome(settings, driver, reading, problem, solution, judgement, seconds)
        return outcome.result(origin_given=request.origin is not None)


def _padded(request: Request) -> Request:
    operator, prior = request.operator, request.prior
    return replace(
        request,
        intensities=padded_frames(request.intensities, operator),
        prior=replace(prior, support=padded_field(prior.support, operator)),
        start=padded_field(request.start, operator),
    )


def _experts(request: Request) -> tuple[Callable[..., Solution], Callable[..., Judgement]]:
    """Return the default plan and the judge for this model."""
    if request.operator.model == "pattern":
        return solve_pattern, judge_pattern
    return solve_automatically, judge


def _accuracy(request: Request) -> tuple[float, Any]:
    settings, operator = request.settings, request.operator
    tolerance = settings.tol
    if tolerance is None:
        tolerance = 1e-10 if settings.precision == "double" else 1e-6
    # Small matrices and filter banks may be ill-conditioned, and cost nothing in any precision.
    small = not operator.far_field and operator.data_size * operator.field_size <= _SMALL
    double = 0 < tolerance < _SINGLE_LIMIT or small
    if settings.precision != "auto":
        double = settings.precision == "double"
    return tolerance, np.complex128 if double else np.complex64


def _uses_blas(operator: Operator) -> bool:
    """Idle BLAS threads spin on the frame engine's cores, and small products wait for them."""
    return operator.model == "matrix" and operator.data_size * operator.field_size > _SMALL // 4


def _measurement(request: Request, dtype: Any, threads: int) -> Measurement:
    operator, prior = request.operator, request.prior
    for name, values in (("support", prior.support), ("start", request.start)):
        if values is not None and values.shape != operator.field_shape:
            raise InputError(
                f"The {name} is {shape_text(values.shape)}, but the field is"
                f" {shape_text(operator.field_shape)}. They must have one shape."
            )
    if (prior.sparsity or 0) > operator.field_size:
        raise InputError(f"--sparsity is more than the field's {operator.field_size} values.")
    if (key := (operator, dtype, threads)) not in request.prepared:
        request.prepared.clear()
        if prior.support is not None:
            operator = operator.restricted(prior.support)
        request.prepared[key] = operator.prepared(dtype, threads)
    return Measurement(request.intensities, request.prepared[key], prior)


def _reading(
    driver: Driver, request: Request, measurement: Measurement
) -> tuple[Reading, str | None]:
    turning = request.settings.orientation == "auto"
    if turning and request.operator.model == "pattern":
        raise InputError("--orientation auto needs masks: a single pattern fits any way round.")
    turn = ("none", False) if turning else parse_orientation(request.settings.orientation)
    origin = request.origin if request.operator.far_field else origins.CORNER
    reading = Reading(origin or origins.origin_from_peak(request.intensities), *turn)
    if reading.origin is None and request.start is not None and not turning:
        readings = [replace(reading, origin=place) for place in (origins.CORNER, origins.CENTER)]
        misfits = [_misfit_of_start(measurement.problem(each), request.start) for each in readings]
        if min(misfits) < 0.9 * max(misfits):
            reading = readings[int(np.argmin(misfits))]
    return measurement.choose(driver, reading, turning)


def _scaled_start(problem: Problem, start: Array) -> Array:
    return np.asarray(start / problem.field_unit, problem.operator.dtype)


def _misfit_of_start(problem: Problem, start: Array) -> float:
    return problem.residual(_scaled_start(problem, start))


def _scorer(
    request: Request, problem: Problem, reading: Reading
) -> Callable[[Array], tuple[float, ...]] | None:
    """While the origin is open, the log needs the error for each."""
    if request.truth is None:
        return None
    truths = [np.asarray(request.truth, complex) / problem.field_unit]
    visible = problem.operator.visible
    error_of(visible(problem.new_field()), truths[0])  # refuses a wrong shape before the run
    if reading.origin is None:
        shape = problem.operator.data_shape[1:]
        truth = truths[0].reshape(problem.operator.field_shape)
        truths.append(origins.shifted_spectrum(truth, shape, tuple(n // 2 for n in shape)))
    ambiguities = problem.operator.ambiguities
    return lambda field: tuple(error_of(visible(field), truth, ambiguities) for truth in truths)


def _solution(driver: Driver, request: Request, problem: Problem, detector: Detector) -> Solution:
    settings = request.settings
    start: Array | str | None = None if settings.init == "auto" else settings.init
    if request.start is not None:
        start = _scaled_start(problem, request.start)
    if settings.automatic:
        return _experts(request)[0](driver, problem, detector, start, settings.starts or 1)
    problem = replace(problem, max_memory=request.max_memory)
    tasks = chain_tasks(problem, settings.method, settings.set, settings.iterations)
    return solve_by_chain(driver, tasks, start, settings.starts or 1)


def _remedy(
    driver: Driver,
    request: Request,
    measured: Measurement,
    reading: Reading,
    fit: Fit,
    failed: bool,
) -> str | None:
    """Name the option that would fit, if a few passes find one."""
    if failed and (better := measured.better_orientation(driver, reading)):
        near = better.conjugate and request.operator.phase_curvature() is not None
        other = ", or with the signs of --distances reversed" * near
        return f"the frames fit with --orientation {better.orientation}{other}"
    power = measured.better_power(driver, reading, fit.residual)
    if power == 2:
        remedy = "square them" if request.amplitudes else "add --amplitudes"
        return f"the data look like amplitudes: {remedy}"
    if power and request.amplitudes:
        return "the data look like intensities: leave out --amplitudes"
    return "the data look like squared intensities: take their root" if power else None
