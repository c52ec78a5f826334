"""Runs one trial of a study with the command's own solvers, but without the cost of a verdict."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.base import Operator
from prcli.pipeline.preparing import clean, from_array
from prcli.pipeline.setup import Setup
from prcli.plans.auto import solve_automatically
from prcli.plans.chain import chain_tasks, solve_by_chain
from prcli.problem.constraints import Constraints
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.quality.alignment import error_of
from prcli.settings import Settings
from prcli.solvers.driver import Driver
from prcli.solvers.registry import AUTO
from prcli.solvers.starts import STARTS
from prcli.stack.building import requests_of
from prcli.stack.conventions import Convention
from prcli.stack.request import measurement_of


@dataclass(frozen=True, eq=False)
class Attempt:
    """The outcome of one method on one trial. `seconds` is processor time, not wall time."""

    field: Array
    error: float
    residual: float
    passes: int
    seconds: float
    residuals: Array  # one a pass
    errors: Array  # one a pass, if they were asked for
    extras: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Trial:
    """A known field and its data, which are exact unless `intensities` are given."""

    operator: Operator
    truth: Array
    constraints: Constraints = field(default_factory=Constraints)
    intensities: Array | None = None
    seed: int = 0

    def problem(self) -> Problem:
        """Build the trial's Problem in double precision.

        It is built anew for each method, so that none gains from a factorisation made for another.
        """
        operator, intensities = self.operator, self.intensities
        if intensities is None:
            exact = operator.prepared(complex, 1)
            intensities = squared(exact.forward(self.truth) * exact.scale)
        known, support = vars(self.constraints) | {"support": None}, self.constraints.support
        settings = Settings.from_options(known | {"origin": "corner", "frame_axis": 0})
        setup = Setup(settings, operator, {} if support is None else {"support": support})
        frames = clean(setup, from_array(setup, intensities, operator))
        request = requests_of(setup.inputs(frames), operator)[0]
        return measurement_of(request, complex, 1).problem(Convention())

    def start(self, name: str) -> Array:
        """Compute the named initial guess, such as "spectral", for several methods to share."""
        problem = self.problem()
        start: Array = STARTS[name](problem, np.random.default_rng(self.seed))
        return start * problem.field_unit

    def solve(
        self,
        method: str = AUTO,
        *,
        init: Array | str | None = None,
        options: Mapping[str, Any] | None = None,
        iterations: int | None = None,
        tol: float = 1e-6,
        log_errors: bool = False,
    ) -> Attempt:
        """Run a method or a chain, and score it. The keywords are those of prcli.reconstruct."""
        problem = self.problem()
        truth, ambiguities = self.truth / problem.field_unit, problem.operator.ambiguities
        start = init / problem.field_unit if isinstance(init, np.ndarray) else init
        driver = Driver(tol, iterations, self.seed)
        if log_errors:
            driver.score = lambda guess: (error_of(guess, truth, ambiguities),)

        began = time.process_time()
        if method == AUTO:
            fit = solve_automatically(driver, problem, Detector.of(problem), start).fit
        else:
            tasks = chain_tasks(problem, method, options or {}, iterations)
            fit = solve_by_chain(driver, tasks, start).fit
        seconds = time.process_time() - began

        return Attempt(
            fit.field * problem.field_unit,
            error_of(fit.field, truth, ambiguities),
            fit.residual,
            len(driver.rows),
            seconds,
            np.array([row.residual for row in driver.rows]),
            np.array([error for row in driver.rows for error in row.errors]),
            fit.extras,
        )


def median_curve(logs: Sequence[Array], passes: int) -> list[float]:
    """Return the median of several runs' logs at each pass. A short log keeps its last value."""
    padded = [np.pad(log, (0, passes - len(log)), "edge") for log in logs]
    return [float(value) for value in np.median(padded, axis=0)]
