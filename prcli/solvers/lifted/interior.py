"""A primal-dual interior-point method for losses of the intensities of a semidefinite matrix."""

from typing import NamedTuple, Protocol

import numpy as np

from prcli.arrays import Array, squared
from prcli.solvers.lifted.base import Cost
from prcli.solvers.lifted.dense import LiftedSize
from prcli.solvers.lifted.lifting import Lifting, dagger, hermitian

# The duality gap, relative to the data's energy, at which rounding takes over.
_CONVERGED_GAP = 1e-12
_MOST_ITERATIONS = 80  # a safeguard, in case rounding keeps the gap from closing
_USUAL_ITERATIONS = 20  # a typical run's, for the estimate of its time
_TO_BOUNDARY = 0.9  # a step goes at most this fraction of the way to the cone's boundary
_LEAST_CURVATURE = 1e-12  # a floor on the loss's curvature, which is inverted


class Loss(Protocol):
    """A convex loss that is a sum of one term for each predicted intensity."""

    def derivatives(self, intensities: Array, duals: Array) -> tuple[Array, Array]:
        """Return the loss's first and second derivatives with respect to each intensity.

        `duals` are the dual variables, which converge to the first derivatives.
        """


class AmplitudeLoss(NamedTuple):
    """The loss (b - √s)², for measured amplitudes b and predicted intensities s."""

    amplitudes: Array

    def derivatives(self, intensities: Array, duals: Array) -> tuple[Array, Array]:
        """Return the slope 1 - b / √s, and the curvature max(b / √s, 1 - dual) / (2 s)."""
        ratios = self.amplitudes / np.sqrt(intensities)
        return 1 - ratios, np.maximum(1 - duals, ratios) / (2 * intensities)


class IntensityLoss(NamedTuple):
    """The loss (s - b²)² on predicted intensities s, scaled to about the amplitude loss's size."""

    measured: Array

    def derivatives(self, intensities: Array, duals: Array) -> tuple[Array, Array]:
        """Return the slope w (s - b²) and the constant curvature w, where w = 1 / Σ b⁴."""
        weight = 1 / float(self.measured @ self.measured)
        return weight * (intensities - self.measured), np.full_like(intensities, weight)


class _Direction(NamedTuple):
    """A Newton direction for the duals, the primal matrix and the slack matrix."""

    duals: Array
    primal: Array
    slack: Array
    longest: float  # the step that reaches the boundary of the cone


class InteriorPoint:
    """A primal-dual interior-point solver for min loss(diag(Q X Qᴴ)) + Tr(C X) over X ⪰ 0.

    C + QᴴQ / 2 must be positive definite. Mehrotra's predictor and corrector follow the path X Z =
    μ I, where the slack Z is C + Qᴴ diag(duals) Q. Both matrices are kept in the scaling of
    Nesterov and Todd, in which they are equal and diagonal: X = R Λ Rᴴ and Z = R⁻ᴴ Λ R⁻¹. Their
    small eigenvalues then stay accurate.
    """

    carried = ("scaling", "spectrum", "duals", "iterations", "done")

    def __init__(self, lifting: Lifting, loss: Loss) -> None:
        self.lifting, self.loss = lifting, loss

    @staticmethod
    def cost(size: LiftedSize) -> Cost:
        """Estimate the memory and operations of a typical solve of this size."""
        m, n, parts = size.rows, min(size.columns, 2 * size.rows), 1 + size.real
        memory = 48 * m * m + 128 * m * size.columns + 16 * size.item * n * n
        each = 8 * m * m * n + m**3 / 3 + size.product * n * n * (6 * parts * m + 40 * n)
        return Cost(memory, _USUAL_ITERATIONS * each)

    def start(self, penalty: Array) -> None:
        """Choose a first point on the central path, given the matrix C and amplitudes of norm 1."""
        self.duals = np.full(self.lifting.count, 0.5)
        slack, vectors = np.linalg.eigh(penalty + self.lifting.adjoint(self.duals))
        level = np.sqrt(2 / len(slack))
        self.scaling, self.spectrum = vectors * np.sqrt(level / slack), np.full(len(slack), level)
        self.iterations, self.done = 0, False

    @property
    def factor(self) -> Array:
        """A matrix Y such that the current solution is X = Y Yᴴ."""
        return np.asarray(self.scaling * np.sqrt(self.spectrum))

    @property
    def gap(self) -> float:
        """The duality gap Tr(X Z)."""
        return float(self.spectrum @ self.spectrum)

    def step(self) -> None:
        """Make one predictor-corrector iteration, and set `done` on convergence or breakdown."""
        self.iterations += 1
        try:
            self._move(self._corrected_direction())
        except np.linalg.LinAlgError:  # rounding has made a definite matrix indefinite
            self.done = True
        self.done = self.done or self.gap < _CONVERGED_GAP or self.iterations >= _MOST_ITERATIONS

    def _corrected_direction(self) -> _Direction:
        """Return Mehrotra's search direction: an affine predictor, then a centring corrector."""
        from scipy.linalg import cho_factor, cho_solve

        scaled, spectrum = self.lifting.times(self.scaling), self.spectrum
        intensities = scaled.summed(squared(scaled.rows) @ spectrum)
        slopes, curvatures = self.loss.derivatives(intensities, self.duals)
        give = 1 / np.maximum(curvatures, _LEAST_CURVATURE)
        schur = scaled.gram()
        schur[np.diag_indices_from(schur)] += give
        factors = cho_factor(schur.T, overwrite_a=True, check_finite=False)

        def direction(total: Array, measured: Array) -> _Direction:
            """Solve for changes of X and Z with a given sum, whose intensities are `measured`."""
            duals = cho_solve(factors, measured + give * (slopes - self.duals), check_finite=False)
            slack = hermitian(scaled.adjoint(duals))
            primal = total - slack
            return _Direction(duals, primal, slack, self._longest(primal, slack))

        point = np.diag(spectrum)
        guess = direction(-point, -intensities)
        length = min(guess.longest, 1)
        gap = np.vdot(point + length * guess.primal, point + length * guess.slack).real
        target = (gap / self.gap) ** 2 * self.gap / len(spectrum)
        wanted = np.diag(target - spectrum**2) - hermitian(guess.primal @ guess.slack)
        total = 2 * wanted / np.add.outer(spectrum, spectrum)
        return direction(total, scaled.measure(total))

    def _longest(self, *changes: Array) -> float:
        """Return the longest step along these changes that keeps X and Z semidefinite."""
        roots = np.sqrt(np.outer(self.spectrum, self.spectrum))
        lowest = min(float(np.linalg.eigvalsh(change / roots)[0]) for change in changes)
        return 1 / max(-lowest, 1e-9)

    def _move(self, direction: _Direction) -> None:
        """Step along a direction, staying inside the cone, and update the Nesterov-Todd scaling."""
        length, point = min(_TO_BOUNDARY * direction.longest, 1), np.diag(self.spectrum)
        primal = np.linalg.cholesky(point + length * direction.primal)
        squares, turn = np.linalg.eigh(dagger(primal) @ (point + length * direction.slack) @ primal)
        if not squares[0] > 0:
            raise np.linalg.LinAlgError
        self.spectrum = np.sqrt(squares)
        self.scaling = self.scaling @ (primal @ turn) / np.sqrt(self.spectrum)
        self.duals = self.duals + length * direction.duals
