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
    """One channel's solution, and all that it was found from."""

    request: Request
    measurement: Measurement
    origin: Origin  # as far as it was known before the fit
    convention: Convention
    doubt: str | None  # about the convention
    detector: Detector
    given: Problem
    solution: Solution

    @functools.cached_property
    def field(self) -> Array:
        """The fit's field, with its barely lit values damped, unless it is only judged."""
        if self.request.settings.solver.only_judging:
            return self.solution.fit.field
        return self.solution.damped(self.solution.fit.field)
