"""Maximum likelihood by a quasi-Newton method."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import amplitude_gradient, intensity_gradient, poisson_gradient
from prcli.operators.base import Respond
from prcli.problem.penalties import rim_penalty
from prcli.problem.prediction import Instrument, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.exposures import Exposures
from prcli.solvers.base import Solver
from prcli.solvers.lbfgs.quasi_newton import QuasiNewton
from prcli.solvers.options import setting
from prcli.stopping import abortable


class LBFGS(Solver):
    """Maximise the likelihood by L-BFGS, preconditioned by the inverse of AᴴA.

    The unknowns are the field and the values of any calibration terms. A sparse field keeps the set
    of nonzero coefficients that it starts with.
    """

    name = "lbfgs"
    carried = ("point", *(f"search.{name}" for name in QuasiNewton.carried), "best_misfit")

    @dataclass(frozen=True)
    class Options(Solver.Options):
        likelihood: str = setting(
            "amplitude",
            "Least squares on amplitudes, Poisson counts, or least squares on intensities",
            choices=("amplitude", "poisson", "gaussian"),
        )
        offset: float = setting(
            1e-4, "Poisson only: read noise variance over gain, in mean intensities", above=0
        )
        exposures: bool = setting(False, "Fit a factor for each frame's exposure too")
        memory: int = setting(5, "Past steps that L-BFGS keeps in its history", at_least=1)

    def prepare(self, given_start: bool) -> None:
        """Impose the constraints on the start, fix any sparse support, and set up L-BFGS."""
        self.constraints.turn(self.field)
        self.constraints.project(self.field)
        self._kept = None
        if self.constraints.sparsity:
            self._kept = self.constraints.largest(self.constraints.coefficients(self.field))
        self._begin(self.field)
        self.field = self._field_of(self.point)

    def _begin(self, *unknowns: Array) -> None:
        """Pack the unknowns and the calibration terms' values into a vector, and start L-BFGS."""
        self.terms, self._respond = self.problem.terms, loss_loop(self.problem, self.options)
        if self.options.exposures and not self.terms:
            self.terms = tuple(Exposures.starts(self.problem))
        self._penalty = rim_penalty(self.problem)
        self._first_value = sum(each.size for each in unknowns)
        parts = *(each.ravel() for each in unknowns), *(term.values for term in self.terms)
        self.point = np.concatenate(parts, dtype=self.field.dtype)
        self._curvatures = np.ones(1)
        if self.terms:
            instrument = Instrument(self.operator, self.terms)
            self._curvatures = instrument.curvatures(self.field, self.problem.data) + 1e-12
        self.search = QuasiNewton(self.point, self.options.memory, self._precondition)
        self.best_misfit = math.inf

    def _field_of(self, vector: Array) -> Array:
        """Return a view of the field within a vector of unknowns."""
        return vector[: self.operator.field_size].reshape(self.operator.field_shape)

    def _values_of(self, vector: Array) -> Array:
        """Return a view of the calibration terms' real values within a vector of unknowns."""
        return vector[self._first_value :].real

    def step(self) -> float:
        """Evaluate the loss and gradient at one trial point, and return the best residual."""
        trial, gradient = self.search.trial, self.search.trial_gradient
        field, slope = self._field_of(trial), self._field_of(gradient)
        if self.constraints.nonnegative:
            np.maximum(field.real, 0, out=field.real)
        sums = self._evaluate(field, slope)
        self._keep_feasible(slope, at=field, outwards=1)
        self._report(sums)
        return self.problem.relative(self.best_misfit)

    def _evaluate(self, field: Array, slope: Array) -> Array:
        """Compute the loss and its gradient at the trial point, including any penalty.

        The field's gradient goes into `slope`, and the calibration terms' into the search. Returns
        one row per frame, which begins with the squared amplitude misfit and the loss.
        """
        with abortable():
            sums = self._compare(field, slope)
        if self._penalty is not None:
            penalty, pull = self._penalty.at(field)
            factor = math.exp(min(penalty, 50))
            slope += float(sums[:, 1].sum()) * pull
            slope *= factor
            self.search.trial_gradient[self._first_value :] *= factor
            sums[:, 1] *= factor
        return sums

    def _compare(self, field: Array, slope: Array) -> Array:
        """Compute the gradients without the penalty, and return each frame's misfit and loss."""
        if not self.terms:
            return self.operator.sweep(field, self.problem.data, self._respond, slope)
        terms = with_values(self.terms, self._values_of(self.search.trial))
        instrument = Instrument(self.operator, terms)
        sums, by_values = instrument.sweep(field, self.problem.data, self._respond, slope)
        self.search.trial_gradient[self._first_value :] = by_values
        return sums

    def _report(self, sums: Array) -> bool:
        """Pass the trial point's loss to the line search, and say whether it was accepted."""
        # The preconditioner suits the amplitude loss; another one is steeper by about this ratio.
        misfit, loss = float(sums[:, 0].sum()), float(sums[:, 1].sum())
        better = self.search.report(self.point, loss, first_step=misfit / (loss or 1))
        self.best_misfit = misfit if better else self.best_misfit
        return better

    def _keep_feasible(self, vector: Array, at: Array, outwards: int) -> None:
        """Zero the parts of a gradient that would lead the field `at` out of the constraints."""
        if self._kept is not None:
            vector[...] = self.constraints.synthesise(
                self.constraints.coefficients(vector) * self._kept
            )
        self.constraints.confine(vector)
        if self.constraints.nonnegative:
            np.copyto(vector, 0, where=(at.real <= 0) & (outwards * vector.real > 0))

    def _precondition(self, vector: Array) -> None:
        """Divide a gradient in place by the approximate curvatures of the field and the terms."""
        field = self._field_of(vector)
        if self._kept is None:
            self.operator.precondition(field, self.constraints.real)
        else:
            field /= self.operator.mean_weight
        self._keep_feasible(field, at=self.field, outwards=1)
        vector[self._first_value :] /= self._curvatures

    def objective(self, residual: float) -> float:
        """Return the square root of the loss, whose fall counts as progress."""
        return math.sqrt(max(self.search.loss, 0))

    def exact_residual(self) -> float:
        """Return the residual at the best point so far, with its calibration terms applied."""
        return (
            self.problem.relative(self.best_misfit)
            if self.search.begun
            else super().exact_residual()
        )

    @property
    def finished(self) -> bool:
        """Whether the loss has stopped changing, or the line search keeps failing."""
        return self.search.settled

    def finish(self) -> dict[str, Any]:
        """Return the fitted values of the calibration terms, if there are any."""
        return {"terms": self._values_of(self.point).astype(float)} if self.terms else {}


def loss_loop(problem: Problem, options: LBFGS.Options) -> Respond:
    """Return the compiled function that computes the chosen likelihood's loss and gradient."""
    if options.likelihood == "poisson":
        offset = options.offset * problem.energy / problem.count
        return lambda wave, data: poisson_gradient(wave, data, offset)
    return amplitude_gradient if options.likelihood == "amplitude" else intensity_gradient
