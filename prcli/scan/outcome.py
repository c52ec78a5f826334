"""The state of a scan's job."""

import functools
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.problem.estimate import Estimate


@dataclass(frozen=True, eq=False)
class ScanOutcome:
    request: ScanRequest
    solution: ScanSolution

    @functools.cached_property
    def estimate(self) -> Estimate:
        """The fit, on the part of the field that the windows cover."""
        return self.solution.fit.estimate.cropped()

    @functools.cached_property
    def given_positions(self) -> Array:
        """The user's positions, along the axes that were found and on that part of the field."""
        given = self.request.scan.along(self.solution.axes)
        return np.asarray(given + (self.estimate.positions - given).mean(axis=0))
