"""L-BFGS on all of a scan's free unknowns at once."""

import math

import numpy as np

from prcli.arrays import Array
from prcli.kernels import windows
from prcli.scan.problem.unknowns import PROBE
from prcli.scan.solvers.base import FIELD, Parts, ScanSolver
from prcli.scan.solvers.curvature import Curvature
from prcli.scan.solvers.ripples import Ripples
from prcli.solvers.lbfgs.quasi_newton import QuasiNewton

_DIM = 0.005  # this much of the typical illumination is added to all, to damp dark pixels
_RIPPLES = "ripples"


class ScanLBFGS(ScanSolver):
    """Preconditioned L-BFGS, which evaluates the misfit and its gradient once a pass.

    The field's phase also gets a coarse grid of corrections (see Ripples), which `point` ends with.
    `field` is the point's field with those corrections applied.
    """

    name = "lbfgs"
    passes = 300
    patience = 5
    carried = (
        *ScanSolver.carried,
        *("field", "misfit"),
        *(f"search.{name}" for name in QuasiNewton.carried),
    )

    def prepare(self, given_start: bool) -> None:
        """Set up the preconditioner, the coarse grid of phases and the search's history."""
        problem, start = self.problem, self.options.start
        history = problem.room.history(self.field.size, len(start.probe), start.instants)
        self._curvature = Curvature(problem, start)
        self._ripples, self._size = Ripples(problem, start), len(self.point)
        self.point = np.pad(self.point, (0, math.ceil(math.prod(self._ripples.shape) / 2)))
        self.now, self.field = self._parts(self.point), self.field.copy()
        self._weights = 1 / (start.illumination + _DIM * start.typical_light)
        self._spectra = self.now[PROBE].copy()
        # Visiting neighbouring frames in turn keeps their part of the field in the cache.
        rows, columns = start.corners.T
        self._order = np.lexsort((columns, rows // (problem.shape[0] // 2)))
        self.search, self.misfit = QuasiNewton(self.point, history, self._precondition), math.inf

    def step(self) -> float:
        """Evaluate the trial point, move there if it is better, and return the residual."""
        search = self.search
        search.trial_gradient.fill(0)
        at, gradient = self._parts(search.trial), self._parts(search.trial_gradient)
        phasors = self._ripples.phasors(at[_RIPPLES])
        field = at[FIELD] * phasors
        sums = self.add_gradient(at | {FIELD: field}, gradient, self._order).sum(axis=0)
        gradient[_RIPPLES][...] = self._ripples.gradient(gradient[FIELD], field)
        gradient[FIELD] *= np.conjugate(phasors, out=phasors)
        if search.report(self.point, float(sums[windows.LOSS]), 0.7):
            self.field[...], self.misfit = field, float(sums[windows.MISFIT])
        return float(self.problem.relative(self.misfit))

    def exact_residual(self) -> float:
        """Return the current point's residual, which the pass that accepted it has computed."""
        return self.problem.relative(self.misfit) if self.search.begun else super().exact_residual()

    def objective(self, residual: float) -> float:
        """Return the root of the loss, by whose fall the driver measures progress."""
        return math.sqrt(max(self.search.loss, 0))

    @property
    def finished(self) -> bool:
        """Whether the search can find no lower loss."""
        return self.search.settled

    def _parts(self, vector: Array) -> Parts:
        """Split a vector into views of the unknowns, and of the coarse grid of phases."""
        shape = self._ripples.shape
        grid = vector[self._size :].view(vector.real.dtype)[: math.prod(shape)].reshape(shape)
        return self.parts(vector[: self._size]) | {_RIPPLES: grid}

    def _precondition(self, vector: Array) -> None:
        """Multiply a gradient in place by the approximate inverse Hessian of the free unknowns."""
        gradient, curvature = self._parts(vector), self._curvature
        gradient[FIELD] *= self._weights
        gradient[_RIPPLES][...] = self._ripples.newton_step(gradient[_RIPPLES])
        curvature.scale_probe(gradient[PROBE], self._spectra, len(self.corners))
        for each in self.unknowns:
            part = gradient[each.name]
            part[...] = each.newton_step(part, curvature, self.free)
        for name, part in gradient.items():
            if name not in (FIELD, _RIPPLES, *self.free):
                part.fill(0)
