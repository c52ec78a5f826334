"""L-BFGS for the near field, where a slowly varying phase barely shows in the data."""

from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.engine import FrameEngine
from prcli.kernels.propagation import filter_between
from prcli.operators.abilities import Propagating, is_defocused
from prcli.operators.frames import copy_from
from prcli.problem.penalties import margin_penalty
from prcli.problem.problem import Problem
from prcli.solvers.lbfgs.solver import LBFGS


class SmoothPhase(LBFGS):
    """Write the field as u * exp(i G s), and fit both u and the real s.

    G is a filter that makes every frequency of s count as much as a pixel of u, as the
    transport of intensity equation does. The exponential matters as much: a straight step of a
    radian would ruin the amplitudes, so plain L-BFGS creeps there, or winds up vortices.
    """

    name = "smooth-phase"
    patience = 15
    carried = (*LBFGS.carried, "field")

    def prepare(self, given_start: bool) -> None:
        self.constraints.confine(self.field)
        self._engine = FrameEngine(self.field.shape, self.field.dtype, self.operator.threads)
        assert isinstance(self.operator, Propagating)
        boosts, intensities = self.operator.phase_boosts(self.problem.data), squared(self.field)
        boosts.flat[0] = 0  # the global phase shows nowhere
        brightness = float(np.sum(intensities**2) / max(intensities.sum(), 1e-30)) or 1.0
        self._gains = np.sqrt(boosts / brightness).T.astype(self.field.dtype).ravel()
        # The real s takes the room of half as many complex values.
        self._begin(self.field, np.zeros((self.field.size + 1) // 2, self.field.dtype))
        if given_start:  # a start of the solver's own does not yet have the field's spectrum
            self._penalty = self._penalty or margin_penalty(self.problem, self.field)
        self._slope, self._trial_field = self.problem.new_field(), self.problem.new_field()
        self._turn = np.empty(self.field.size, self.field.dtype)

    def _parts(self, vector: Array) -> tuple[Array, Array]:
        """View u and s, both flat."""
        size = self.field.size
        return vector[:size], vector[size : self._first_value].view(vector.real.dtype)[:size]

    def step(self) -> float:
        self._make_trial_field()
        sums = self._evaluate(self._trial_field, self._slope)
        self.constraints.confine(self._slope)
        self._split_slope()
        if self._report(sums):
            np.copyto(self.field, self._trial_field)
        return self.problem.relative(self.best_misfit)

    def _make_trial_field(self) -> None:
        rough, smooth = self._parts(self.search.trial)

        def turn(phase: Array, part: slice) -> None:
            factor, angles = self._turn[part], phase.real.copy()
            factor.real, factor.imag = np.cos(angles), np.sin(angles)
            np.multiply(rough[part], factor, out=self._trial_field.ravel()[part])

        filter_between(self._engine, copy_from(smooth), self._gains, turn)

    def _split_slope(self) -> None:
        """Turn the gradient by the field into those by u and by s."""
        rough = self._parts(self.search.trial)[0]
        by_rough, by_smooth = self._parts(self.search.trial_gradient)

        def fill(wave: Array, part: slice) -> None:
            np.conjugate(self._turn[part], out=wave)
            np.multiply(wave, self._slope.ravel()[part], out=by_rough[part])
            np.conjugate(rough[part], out=wave)
            wave *= by_rough[part]

        # The filter is real, so the imaginary part may be taken after it.
        filter_between(
            self._engine, fill, self._gains, lambda wave, at: np.copyto(by_smooth[at], wave.imag)
        )

    def _precondition(self, vector: Array) -> None:
        rough, smooth = self._field_of(vector), self._parts(vector)[1]
        self.operator.precondition(rough)
        self.constraints.confine(rough)
        smooth *= 1 / self.operator.mean_weight
        vector[self._first_value :] /= self._curvatures

    def finish(self) -> dict[str, Any]:
        self.field = self.operator.within_aperture(self.field)
        if self.problem.unlit:  # the exponential spills into what nothing measures
            self.field = self.operator.least_squares(self.operator.forward(self.field))
            self.constraints.confine(self.field)
        return super().finish()

    def exact_residual(self) -> float:
        return super().exact_residual() if self.terms else self.problem.residual(self.field)


class PosteriorDraw(SmoothPhase):
    """Fit a padded field with its prior centred on a random field (perturb-and-MAP).

    The fit moves by about as much as the prior, and not the data, has decided.
    """

    name = "posterior-draw"

    def prepare(self, given_start: bool) -> None:
        super().prepare(given_start)
        self._penalty = margin_penalty(self.problem, self.field, self.rng)


def descent(problem: Problem) -> type[LBFGS]:
    """Choose the form of L-BFGS that reaches this problem's optimum soonest."""
    constraints = problem.constraints
    plain = constraints.real or constraints.sparsity or problem.is_generic
    return LBFGS if plain or not is_defocused(problem.operator) else SmoothPhase
