"""Expectation propagation, one frame at a time."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import posterior_shift, real_posterior_shift
from prcli.operators.abilities import Spectral
from prcli.operators.base import Operator
from prcli.operators.frames import FrameOperator
from prcli.operators.matrix import Matrix
from prcli.problem.regularisers import SpikeAndSlab
from prcli.solvers.base import Solver
from prcli.solvers.ep.belief import Belief
from prcli.solvers.ep.frame_belief import FrameBelief
from prcli.solvers.ep.matrix_belief import MatrixBelief
from prcli.solvers.ep.row_belief import RowBelief
from prcli.solvers.options import setting
from prcli.solvers.starts import gaussian_field
from prcli.solvers.task import Fit

# A cavity or a message keeps at least this fraction of the precision that it is subtracted from.
_LEAST_SHARE = 1e-3
_DAMPING = 0.8  # the weight of a new message, unless three or more random masks allow a full step
_MEAN_HINT = 0.6  # the mean that is added to a random start, in its standard deviations
_NO_BETTER_THAN_RANDOM = 0.55  # a field with a larger residual says nothing about the solution
# The solution counts as found once the posterior puts its relative error below this. A search that
# stalls on the way does so above a half.
_FOUND_ERROR = 0.3
# The relative change of the residual in a pass that counts as none. The limit is tighter before the
# solution is found, since the search may yet leave a plateau.
_STEADY_ONCE_FOUND = 5e-3
_STEADY_WHILE_SEARCHING = 3e-4
# Within this many times the machine epsilon, a rising residual ends the run. The messages would
# otherwise take rounding errors for information, and diverge.
_ROUNDING_FLOOR = 30

# The damping with a sparsity prior, whose search fades to zero if it is any slower, and with a
# regulariser, whose search from a single frame diverges if it is any faster.
_SPARSE_DAMPING = 0.55
_REGULARISED_DAMPING = 0.45
# From few measurements, an unbiased posterior for a sparse field fades to zero and stays there. So
# the start is given this precision, in units of the inverse power of the waves.
_SPARSE_START_PRECISION = 3.0
# With either prior, a message keeps this larger fraction of the cavity's precision while the search
# goes on. The cavity counts only up to the second number, in the same units, since later on such a
# floor would make noise pass for information.
_SEARCH_LEAST_SHARE = 0.05
_SEARCH_PRECISION = 10.0


class ExpectationPropagation(Solver):
    """Approximate the field's posterior by a Gaussian, and refine it with one frame at a time.

    Each frame contributes a Gaussian message. To update it, divide it out of the posterior (which
    leaves the *cavity* distribution), combine the cavity with the measured amplitudes, match the
    mean and variance, and divide by the cavity again. After Ueda, Katakami and Okada,
    arXiv:2408.17102. A prior that is not Gaussian gets a message of its own, updated in the same
    way.
    """

    name = "ep"
    passes = 400
    patience = 30
    regularises = True

    @dataclass(frozen=True)
    class Options(Solver.Options):
        damping: float = setting(
            0.0, "Weight of each new message against the old; 0 is automatic", at_least=0, at_most=1
        )
        learn_noise: bool = setting(True, "Estimate the noise while solving; false assumes none")

    @property
    def _sparse(self) -> bool:
        """Whether sparsity is the prior in use. With a regulariser, it only trims the result."""
        return bool(self.constraints.sparsity) and not self.problem.regulariser

    def own_start(self) -> Array:
        """Return a random Gaussian field, with a positive mean added where that helps.

        Most objects have a nonzero mean, and starting with one saves the passes needed to find it.
        """
        problem, field = self.problem, gaussian_field(self.problem, self.rng)
        hint = _MEAN_HINT * math.sqrt(problem.field_power)
        hopeful = problem.is_generic or problem.regulariser
        if self.operator.traits.far_field and hopeful and not self._sparse:
            # If the frames turn out to be centred, the mean appears as a checkerboard. A hint
            # on every other pixel suits both origins.
            for corner in itertools.product((0, 1), repeat=field.ndim):
                if sum(corner) % 2 == 0:
                    field[tuple(slice(first, None, 2) for first in corner)] += hint
        elif problem.regulariser:
            field += hint
        return field

    def prepare(self, given_start: bool) -> None:
        """Choose the damping, and initialise the messages with a precision that suits the start."""
        problem, constraints = self.problem, self.constraints
        self.belief = _belief(self.operator, constraints.real)
        self._posterior = real_posterior_shift if self.belief.real_waves else posterior_shift
        self._grouped = replace(problem, data=self.belief.grouped(problem.data))
        stable = len(self.belief.gammas) > 2 and not self.operator.redundancy
        stable = stable and not constraints.nonnegative  # that prior overshoots if undamped
        usual = _SPARSE_DAMPING if self._sparse else 1.0 if stable else _DAMPING
        usual = _REGULARISED_DAMPING if problem.regulariser else usual
        self._damping = self.options.damping or usual
        pixels, self._density = self.operator.sampling
        self._size = pixels / len(self.belief.gammas)
        self._wave_power = self._density * problem.energy / problem.count
        eps = float(np.finfo(self.operator.dtype).eps)
        self._rounding, self._floor = self._wave_power * eps**2, _ROUNDING_FLOOR * eps
        self.noise, self.last_residual, self.steady_passes = 0.0, math.inf, 0
        self.carried = ("field", "noise", "last_residual", "steady_passes")
        self.carried += tuple(f"belief.{name}" for name in self.belief.carried)

        constraints.confine(self.field)
        residual = problem.residual(self.field) if given_start else math.inf
        if residual < _NO_BETTER_THAN_RANDOM:
            gamma = 1 / (8 * residual**2 * self._wave_power + self._rounding)
        elif self._sparse:
            gamma = _SPARSE_START_PRECISION / self._wave_power
        else:
            gamma = _LEAST_SHARE / self._wave_power
            self.field *= 10  # a large start with a low precision breaks the symmetry about zero
        self.belief.reset(self.field, gamma, self.belief.share / problem.field_power)

        self.prior_message = None
        loose_support = constraints.support is not None and not self.operator.confined
        if (
            problem.regulariser
            or constraints.nonnegative
            or constraints.sparsity
            or loose_support
            or constraints.real != self.belief.real
        ):
            self.prior_message = problem.new_field()
            self.carried += ("prior_message",)

    def step(self) -> float:
        """Update all messages and the noise's variance, and return the cavities' residual."""
        misfit = unexplained = 0.0
        for frame in np.flatnonzero(self._grouped.energies):
            frame_misfit, expected = self._revise_frame(int(frame))
            misfit += frame_misfit
            unexplained += frame_misfit - expected
        self.belief.store_mean(self.field)
        if self.prior_message is not None:
            self._revise_prior(self.prior_message)
        residual = self.problem.relative(misfit)
        if self._sparse and residual > _NO_BETTER_THAN_RANDOM:
            self.noise = 0.0  # to explain the misfit as noise would let the field fade to zero
        elif self.options.learn_noise:
            noise = max(unexplained / self.problem.count, 0)
            self.noise = min((noise + self.noise) / 2, 2 * noise)  # or it may oscillate

        # The cavities are a pass behind the field, and each leaves out one more frame.
        fall = self.last_residual / residual if 0 < residual < self.last_residual < 1 else 1.0
        self.lag = fall ** (1 + 1 / len(self.belief.gammas))
        tolerance = _STEADY_ONCE_FOUND if self.found else _STEADY_WHILE_SEARCHING
        steady = abs(residual - self.last_residual) < tolerance * residual
        steady = steady or self.last_residual < residual < self._floor
        self.last_residual, self.steady_passes = residual, self.steady_passes + 1 if steady else 0
        return residual

    def _revise_frame(self, frame: int) -> tuple[float, float]:
        """Update one frame's message from its measured amplitudes.

        Returns the squared amplitude misfit of the cavity mean, and the part of it that the
        cavity's own variance explains. The rest is attributed to noise.
        """
        data, count = self._grouped.data[frame], float(self._grouped.counts[frame])
        old_gamma, noise = float(self.belief.gammas[frame]), self.noise + self._rounding
        cavity = _cavity(1 / (self.belief.wave_variance(frame) + 1e-30), old_gamma)
        reach, pixel = old_gamma / cavity, cavity * self._density
        misfit, summed_variance = self.belief.visit(
            frame, reach, lambda wave, part: self._posterior(wave, data[part], pixel, noise)
        )
        size = max(self._size, data.size)
        variance = (summed_variance + (size - count) / pixel) / size * self._density
        self.belief.revise(frame, *self._revision(cavity, variance, old_gamma))

        # Half of a small error's variance in a complex wave is radial; all of a large error's is.
        unsure = count / (pixel * self._grouped.energies[frame])
        seen = 1.0 if self.belief.real_waves else min(0.5 + unsure, 1.0)
        return misfit, seen * count / pixel

    def _revise_prior(self, message: Array) -> None:
        """Update the prior's message in place, by denoising the cavity mean of the field."""
        belief = self.belief
        old_gamma = belief.prior_gamma
        cavity = _cavity(belief.share / belief.field_variance(), old_gamma)
        guess = self.field + (old_gamma / cavity) * (self.field - message)
        guess_variance = belief.share / cavity
        regulariser = self.problem.regulariser or SpikeAndSlab()
        clean, variance = regulariser.denoise(self.problem, guess, guess_variance, belief.real)
        variance = max(variance / belief.share, _LEAST_SHARE / cavity)
        keep, weight, gamma = self._revision(cavity, variance, old_gamma)
        revised = self.field + keep * (message - self.field) + weight * (clean - guess)
        belief.revise_prior(message, revised, gamma)
        message[...] = revised
        belief.store_mean(self.field)

    def _revision(
        self, cavity: float, variance: float, old_gamma: float
    ) -> tuple[float, float, float]:
        """Return the coefficients `keep`, `weight` and `gamma` of a damped update of a message.

        `cavity` is the cavity's precision, and `variance` is the variance after the data or the
        prior have been combined with it. `Belief.revise` says how the coefficients are applied.
        """
        taken = self._damping
        least = _LEAST_SHARE * cavity
        if self._sparse or self.problem.regulariser:
            searching = min(cavity, _SEARCH_PRECISION / self._wave_power)
            least = max(least, _SEARCH_LEAST_SHARE * searching)
        gamma = max(1 / max(variance, 1e-30) - cavity, least)
        if self._sparse:  # precisions vary widely, so weight the two means by them
            damped = taken * gamma + (1 - taken) * old_gamma
            taken *= gamma / damped
        else:
            damped = (taken / math.sqrt(gamma) + (1 - taken) / math.sqrt(old_gamma)) ** -2
        keep = 1 - taken - taken * old_gamma / cavity
        return keep, taken * (gamma + cavity) / gamma, damped

    @property
    def found(self) -> bool:
        """Whether the posterior variance is small enough to show that the solution has been found.

        A constant residual is then due to noise, and is not a plateau that the search may yet
        leave.
        """
        problem = self.problem
        if problem.regulariser or self._sparse or not problem.is_generic:
            return False
        return self.belief.field_variance() < _FOUND_ERROR**2 * problem.field_power

    @property
    def finished(self) -> bool:
        """Whether the residual has been constant for a few passes in a row.

        With ample measurements it falls smoothly, so one such pass is enough once the solution is
        found.
        """
        if not self.found:
            return self.steady_passes >= 3
        return self.steady_passes >= (1 if self.problem.is_ample else 2)

    def finish(self) -> dict[str, Any]:
        """Project the field onto the constraints. With a regulariser, return error estimates."""
        self.constraints.turn(self.field)
        self.constraints.project(self.field)
        if not self.problem.regulariser:
            return {}
        # With so few measurements a field can fit any data, so its own residual says nothing.
        error = math.sqrt(self.belief.field_variance() / self.problem.field_power)
        return {"predicted_residual": min(self.last_residual, 1.0), "expected_error": error}


def predicted_residual(fit: Fit) -> float:
    """Return a fit's leave-one-out residual if `ep` gave one, or else its ordinary residual.

    In that residual, each wave is predicted from the prior and all the other measurements.
    """
    return float(fit.extras.get("predicted_residual", fit.residual))


def _cavity(total: float, own: float) -> float:
    """Return the cavity's precision: the posterior's minus one message's, kept above zero."""
    return max(total - own, _LEAST_SHARE * total)


def _belief(operator: Operator, real: bool) -> Belief:
    """Return the cheapest representation of the Gaussian posterior that suits the operator."""
    if domain := operator.traits.diagonal_in:
        return FrameBelief(cast(FrameOperator, operator), real and domain == "pixels")
    if isinstance(operator, Matrix) and operator.is_like_random:
        return RowBelief(operator, real)
    return MatrixBelief(cast(Spectral, operator), real)
