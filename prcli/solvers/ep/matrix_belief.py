"""The posterior of expectation propagation for any linear operator."""

from collections.abc import Callable

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Spectral
from prcli.solvers.ep.belief import Belief


class MatrixBelief(Belief):
    """A Gaussian posterior, diagonal in the eigenvectors of AᴴA, with one message for all rows."""

    carried = ("gammas", "prior_gamma", "mean", "believed", "message", "prior_mean")

    def __init__(self, operator: Spectral, real: bool) -> None:
        """Get the eigenvalues of AᴴA, from which all the posterior's variances follow."""
        self._operator, self.real = operator, real
        self._values, self._counts = operator.eigenvalues(real)
        self.real_waves = real and operator.is_real
        self.share = 0.5 if real and not self.real_waves else 1.0
        self.gammas = np.zeros(1)

    def grouped(self, data: Array) -> Array:
        """Reshape the data to a single row, since all measurements share one message."""
        return data.reshape(1, -1)

    def reset(self, field: Array, gamma: float, prior_gamma: float) -> None:
        """Start the message at this field's waves and the prior at zero, and solve for the mean."""
        self.gammas[0], self.prior_gamma = gamma, prior_gamma
        self.mean, self.prior_mean = field.copy(), np.zeros_like(field)
        self.believed = self._operator.forward(field).ravel()
        self.message = self.believed.copy()
        self._solve()

    def _precisions(self) -> Array:
        """Return the posterior precision along each eigenvector of AᴴA."""
        precisions: Array = self.gammas[0] * self._values + self.prior_gamma
        return precisions

    def _solve(self) -> None:
        """Recompute the posterior mean and its waves after a message has changed.

        Solving for the change of the mean, and not for the mean itself, keeps rounding errors
        small.
        """
        operator, gamma = self._operator, float(self.gammas[0])
        pull = gamma * operator.adjoint((self.message - self.believed).reshape(operator.data_shape))
        towards = self.prior_mean - self.mean
        self.mean += operator.shifted_step(pull, towards, self.real, gamma, self.prior_gamma)
        self.believed = operator.forward(self.mean).ravel()

    def wave_variance(self, frame: int) -> float:
        """Return the waves' mean posterior variance, from a sum of eigenvalue / precision."""
        total = float(np.sum(self._counts * self._values / self._precisions()))
        return self.share * total / self.believed.size

    def field_variance(self) -> float:
        """Return the field's mean posterior variance. In the null space of A it is the prior's."""
        operator = self._operator
        seen = (
            int(np.count_nonzero(operator.lighting(self.real)))
            if operator.confined
            else self.mean.size
        )
        unseen = seen - float(self._counts.sum())
        total = float(np.sum(self._counts / self._precisions())) + unseen / self.prior_gamma
        return self.share * total / seen

    def visit(
        self, frame: int, reach: float, respond: Callable[[Array, slice], tuple[float, ...]]
    ) -> tuple[float, ...]:
        """Call `respond` on the cavity mean of all the waves, and keep the shift that it leaves."""
        self._shift = self.believed + reach * (self.believed - self.message)
        return respond(self._shift, slice(None))

    def revise(self, frame: int, keep: float, weight: float, gamma: float) -> None:
        """Update the waves' message with that shift, and solve for the new posterior mean."""
        self.message = self.believed + keep * (self.message - self.believed) + weight * self._shift
        self.gammas[0] = gamma
        self._solve()

    def store_mean(self, field: Array) -> None:
        """Copy the posterior mean, which is always up to date, into `field`."""
        np.copyto(field, self.mean)

    def revise_prior(self, old: Array, new: Array, gamma: float) -> None:
        """Replace the prior's message, and solve for the new posterior mean."""
        self.prior_mean, self.prior_gamma = new.copy(), gamma
        self._solve()
