"""Alternating minimisation for a scan whose probe is known.

Each wave takes the measured amplitudes, and the field is then fitted to all of them by least
squares. That is one step down the gradient, divided by the illumination.
"""

import numpy as np

from prcli.kernels import windows
from prcli.operators.scan import illumination
from prcli.scan.solvers.base import FIELD, ScanSolver


class ScanAltMin(ScanSolver):
    """Alternating minimisation of the field alone."""

    name = "altmin"

    def prepare(self, given_start: bool) -> None:
        """Compute the inverse of the illumination, which is zero where no light falls."""
        start = self.options.start
        light = illumination(start.field.shape, start.probe, start.positions, start.exposures)
        self._weights = 1 / np.where(light > 1e-12 * light.max(), light, np.inf)
        self._vector = np.zeros_like(self.point)

    def step(self) -> float:
        """Replace the field by its least-squares fit, and return the residual before that."""
        self._vector.fill(0)
        gradient = self.parts(self._vector)
        sums = self.add_gradient(self.now, gradient, slice(None))
        self.field -= gradient[FIELD] * self._weights
        return float(self.problem.relative(sums[:, windows.MISFIT].sum()))
