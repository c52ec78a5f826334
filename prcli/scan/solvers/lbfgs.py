"""L-BFGS on all of a scan's free unknowns at once."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels import windows
from prcli.scan.problem.unknowns import PROBE
from prcli.scan.solvers.base import FIELD, ScanSolver
from prcli.scan.solvers.curvature import Curvature, Ripples
from prcli.solvers.lbfgs.quasi_newton import QuasiNewton

_LONGEST_PROBE_STEP = 4  # times a plain one
_DIM = 0.005  # of the typical illumination: darker pixels get no longer steps


class ScanLBFGS(ScanSolver):
    name = "lbfgs"
    passes = 300
    patience = 5
    carried = (*ScanSolver.carried, "misfit", *(f"search.{name}" for name in QuasiNewton.carried))

    def prepare(self, given_start: bool) -> None:
        problem, start = self.problem, self.options.start
        self._curvature, self._ripples = (
            Curvature(problem, start, _LONGEST_PROBE_STEP),
            Ripples(problem, start),
        )
        self._weights = 1 / (start.illumination + _DIM * start.typical_light)
        self._spectra, self._step = self.now[PROBE].copy(), np.zeros_like(self.field)
        # Neighbours in turn find their part of the field in the cache.
        rows, columns = start.corners.T
        self._order = np.lexsort((columns, rows // (problem.shape[0] // 2)))
        history = problem.room.history(self.field.size, len(start.probe))
        self.search, self.misfit = QuasiNewton(self.point, history, self._precondition), math.inf

    def step(self) -> float:
        search = self.search
        search.trial_gradient.fill(0)
        at, gradient = self.parts(search.trial), self.parts(search.trial_gradient)
        sums = self.add_gradient(at, gradient, self._order).sum(axis=0)
        if search.report(self.point, float(sums[windows.LOSS]), 0.7):
            self.misfit = float(sums[windows.MISFIT])
        return float(self.problem.relative(self.misfit))

    def objective(self, residual: float) -> float:
        return math.sqrt(max(self.search.loss, 0))

    @property
    def finished(self) -> bool:
        return self.search.settled

    def _precondition(self, vector: Array) -> None:
        gradient, curvature = self.parts(vector), self._curvature
        np.multiply(gradient[FIELD], self._weights, out=self._step)
        self._ripples.add_step(gradient[FIELD], self._step)
        gradient[FIELD][...] = self._step
        curvature.scale_probe(gradient[PROBE], self._spectra, len(self.corners))
        for each in self.unknowns:
            part = gradient[each.name]
            part[...] = each.newton_step(part, curvature, self.free)
        for name, part in gradient.items():
            if name != FIELD and name not in self.free:
                part.fill(0)
