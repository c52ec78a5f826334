"""The posterior of expectation propagation for a large random matrix, with no factorisation."""

import math
from collections.abc import Callable

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import UNMEASURED
from prcli.operators.matrix import Matrix
from prcli.solvers.ep.belief import Belief

_BLOCK_ROWS = 256  # rows that share one message, and are updated together


class RowBelief(Belief):
    """A Gaussian posterior with one precision for all pixels, updated a block of rows at a time.

    For a matrix of independent entries the posterior's correlations average out, which makes this
    approximate message passing (Rangan, 2011). Each row stores its *score*, the derivative of its
    log-likelihood with respect to its wave. Each block stores its contribution to the field's
    precision, and to the precision-weighted mean (its `pull`). A block is still in cache when its
    adjoint is applied, so a pass reads the matrix once.
    """

    carried = ("gammas", "prior_gamma", "prior_mean", "scores", "precisions", "pulls", "pull")

    def __init__(self, operator: Matrix, real: bool) -> None:
        """Split the matrix into blocks of rows, and allocate each block's message."""
        self.real, self.real_waves = real, real and operator.is_real
        self.share = 0.5 if real and not self.real_waves else 1.0
        matrix, self._lit = operator.matrix, operator.weights > 0
        count = math.ceil(len(matrix) / _BLOCK_ROWS)
        self._length = math.ceil(len(matrix) / count)
        self._blocks = [
            matrix[at : at + self._length] for at in range(0, len(matrix), self._length)
        ]
        self._row_norm = float(operator.weights.sum(dtype=float)) / len(matrix)  # squared
        self.scores = np.zeros((len(self._blocks), self._length), operator.dtype)
        self.gammas, self.precisions = np.zeros((2, len(self._blocks)))
        self.pulls = np.zeros((len(self._blocks), operator.field_size), complex)
        self._block_weight = self._length * self._row_norm / int(self._lit.sum())

    def grouped(self, data: Array) -> Array:
        """Reshape the data to one row per block, filling up the last with unmeasured values."""
        padded = np.full(self.scores.size, UNMEASURED, data.dtype)
        padded[: data.size] = data.ravel()
        return padded.reshape(self.scores.shape)

    def reset(self, field: Array, gamma: float, prior_gamma: float) -> None:
        """Start every block's message at this field with the same precision, and the prior at 0."""
        self.gammas[:], self.prior_gamma = gamma, prior_gamma
        self.precisions[:] = gamma * self._block_weight
        self.pulls[:] = self.precisions[:, None] * field.ravel()
        self.pull, self.prior_mean = self.pulls.sum(axis=0), np.zeros(field.size, complex)

    @property
    def _precision(self) -> float:
        """The posterior precision of every pixel: the sum over the blocks and the prior."""
        return float(self.precisions.sum()) + self.prior_gamma

    def _mean(self) -> Array:
        """Return the posterior mean of the field, flat, with zeros at pixels that no row sees."""
        mean: Array = (self.pull + self.prior_gamma * self.prior_mean) / self._precision
        return np.where(self._lit, mean.real if self.real else mean, 0)

    @property
    def _cavity(self) -> float:
        """The precision with which all the other rows predict one row's wave."""
        return self._precision / (self.share * self._row_norm)

    def wave_variance(self, frame: int) -> float:
        """Return a block's waves' posterior variance: 1 / (cavity's + message's precision)."""
        return 1 / (self._cavity + float(self.gammas[frame]))

    def field_variance(self) -> float:
        """Return the field's posterior variance, which is the same at every pixel."""
        return self.share / self._precision

    def visit(
        self, frame: int, reach: float, respond: Callable[[Array, slice], tuple[float, ...]]
    ) -> tuple[float, ...]:
        """Call `respond` on a block's predicted waves, after subtracting the Onsager correction."""
        block, self._reach = self._blocks[frame], reach
        self._shown = self._mean().astype(block.dtype)
        self._shift = self.scores[frame] / -self._cavity
        self._shift[: len(block)] += block @ self._shown
        return respond(self._shift, slice(None))

    def revise(self, frame: int, keep: float, weight: float, gamma: float) -> None:
        """Make a damped update of a block's scores, and of its contribution to the posterior."""
        block, cavity, taken = self._blocks[frame], self._cavity, (1 - keep) / (1 + self._reach)
        scores = cavity * self._shift
        precision = self._block_weight / (1 / cavity + 1 / gamma)
        force = (scores[: len(block)].conj() @ block).conj()
        change = taken * (force + precision * self._shown.astype(complex) - self.pulls[frame])
        self.pulls[frame] += change
        self.pull += change
        self.scores[frame] += taken * (scores - self.scores[frame])
        self.precisions[frame] += taken * (precision - self.precisions[frame])
        self.gammas[frame] = gamma

    def store_mean(self, field: Array) -> None:
        """Compute the posterior mean from the blocks and the prior, and write it into `field`."""
        field[...] = self._mean().reshape(field.shape)

    def revise_prior(self, old: Array, new: Array, gamma: float) -> None:
        """Replace the mean and the precision of the prior's message."""
        self.prior_mean, self.prior_gamma = new.ravel().astype(complex), gamma
