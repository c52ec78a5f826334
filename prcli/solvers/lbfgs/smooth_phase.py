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
    """L-BFGS with a preconditioner for the slowly varying phase of a near field.

    The field is written as u * exp(i G s), and both u and the real array s are fitted. The filter G
    amplifies the frequencies of s that the data barely show, as solving the transport of intensity
    equation does. The exponential is needed too: adding a phase change of a radian linearly would
    spoil the amplitudes, so plain L-BFGS converges slowly or creates phase vortices.
    """

    name = "smooth-phase"
    patience = 15
    carried = (*LBFGS.carried, "field")

    def prepare(self, given_start: bool) -> None:
        """Compute the filter G, and start with u equal to the field and s equal to zero."""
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
        """Return flat views of the complex u and the real s within a vector of unknowns."""
        size = self.field.size
        return vector[:size], vector[size : self._first_value].view(vector.real.dtype)[:size]

    def step(self) -> float:
        """Evaluate the loss and gradient at one trial point, and return the best residual."""
        self._make_trial_field()
        sums = self._evaluate(self._trial_field, self._slope)
        self.constraints.confine(self._slope)
        self._split_slope()
        if self._report(sums):
            np.copyto(self.field, self._trial_field)
        return self.problem.relative(self.best_misfit)

    def _make_trial_field(self) -> None:
        """Compute the field u * exp(i G s) at the trial point, and keep its phase factor."""
        rough, smooth = self._parts(self.search.trial)

        def turn(phase: Array, part: slice) -> None:
            """Multiply part of u by the exponential of the filtered phase."""
            factor, angles = self._turn[part], phase.real.copy()
            factor.real, factor.imag = np.cos(angles), np.sin(angles)
            np.multiply(rough[part], factor, out=self._trial_field.ravel()[part])

        filter_between(self._engine, copy_from(smooth), self._gains, turn)

    def _split_slope(self) -> None:
        """Convert the field's gradient into those for u and s, by the chain rule."""
        rough = self._parts(self.search.trial)[0]
        by_rough, by_smooth = self._parts(self.search.trial_gradient)

        def fill(wave: Array, part: slice) -> None:
            """Store part of the gradient for u, and fill the wave with what G filters for s."""
            np.conjugate(self._turn[part], out=wave)
            np.multiply(wave, self._slope.ravel()[part], out=by_rough[part])
            np.conjugate(rough[part], out=wave)
            wave *= by_rough[part]

        # The filter is real, so the imaginary part may be taken after it.
        filter_between(
            self._engine, fill, self._gains, lambda wave, at: np.copyto(by_smooth[at], wave.imag)
        )

    def _precondition(self, vector: Array) -> None:
        """Divide a gradient in place by the approximate curvatures of u, s and the terms."""
        rough, smooth = self._field_of(vector), self._parts(vector)[1]
        self.operator.precondition(rough)
        self.constraints.confine(rough)
        smooth *= 1 / self.operator.mean_weight
        vector[self._first_value :] /= self._curvatures

    def finish(self) -> dict[str, Any]:
        """Remove the components that no frame measures, and return the fitted terms' values."""
        self.field = self.operator.within_aperture(self.field)
        if self.problem.unlit:  # the exponential spills into what nothing measures
            self.field = self.operator.least_squares(self.operator.forward(self.field))
            self.constraints.confine(self.field)
        return super().finish()

    def exact_residual(self) -> float:
        """Return the field's residual: computed afresh, or with terms that of the best point."""
        return super().exact_residual() if self.terms else self.problem.residual(self.field)


class PosteriorDraw(SmoothPhase):
    """Draw an approximate posterior sample of a padded field, by perturb-and-MAP.

    The field is refitted with its prior centred on a random field. How far the fit moves shows how
    much of it was decided by the prior and not by the data.
    """

    name = "posterior-draw"

    def prepare(self, given_start: bool) -> None:
        """Set up the fit with its Gaussian prior centred on a newly drawn random field."""
        super().prepare(given_start)
        self._penalty = margin_penalty(self.problem, self.field, self.rng)


def descent(problem: Problem) -> type[LBFGS]:
    """Return the form of L-BFGS that converges faster on a problem.

    That is SmoothPhase for a complex, dense field behind a defocus without random masks, and plain
    LBFGS for all else.
    """
    constraints = problem.constraints
    plain = constraints.real or constraints.sparsity or problem.is_generic
    return LBFGS if plain or not is_defocused(problem.operator) else SmoothPhase
