"""The state of a stack's job."""

import functools
from dataclasses import dataclass

from prcli.arrays import Array
from prcli.detector.origin import Origin
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.problem import Problem
from prcli.stack.conventions import Convention, Measurement
from prcli.stack.request import Request


@dataclass(frozen=True, eq=False)
class Outcome:
    """The state of a stack's job: one channel's solution, with the problem and its conventions."""

    request: Request
    measurement: Measurement
    origin: Origin  # as far as it was known before the fit
    convention: Convention
    doubt: str | None  # a clause for the verdict, if the convention is in doubt
    detector: Detector
    given: Problem
    solution: Solution

    @functools.cached_property
    def field(self) -> Array:
        """The fitted field, with barely lit values damped unless the run only judges a field."""
        if self.request.settings.solver.only_judging:
            return self.solution.fit.field
        return self.solution.damped(self.solution.fit.field)
