"""The state of a scan's job: the solution so far, and the frames that it was fitted to."""

import functools
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.operators.scan import Scan
from prcli.scan.plan.solution import ScanRequest, ScanSolution
from prcli.scan.problem.estimate import ScanEstimate


@dataclass(frozen=True, eq=False)
class ScanOutcome:
    """A scan's solution so far, with the frames that it was fitted to and their positions."""

    request: ScanRequest
    solution: ScanSolution
    scan: Scan  # with all the frames that were read
    kept: Array  # the indices of the frames that are fitted

    @functools.cached_property
    def estimate(self) -> ScanEstimate:
        """The fitted estimate, with its field cropped to the part that the windows cover."""
        return self.solution.fit.estimate.cropped()

    @functools.cached_property
    def given_positions(self) -> Array:
        """The user's positions of the fitted frames, in the pixels of the cropped field."""
        return np.asarray(self.all_given_positions[self.kept])

    @functools.cached_property
    def all_given_positions(self) -> Array:
        """The user's positions of all frames in the cropped field, along the axes found."""
        given = self.scan.along(self.solution.axes)
        return np.asarray(given + (self.estimate.positions - given[self.kept]).mean(axis=0))

    @property
    def all_positions(self) -> Array:
        """The positions of all frames: as fitted, or as given for a frame that was left out."""
        positions = self.all_given_positions.copy()
        positions[self.kept] = self.estimate.positions
        return positions
