"""Estimates properties of AᴴA from its products with random vectors, for matrix-free operators."""

import functools
import math
import weakref

import numpy as np

from prcli.arrays import Array, Shape, real_type, squared
from prcli.operators.base import Operator
from prcli.operators.gram import conjugate_gradients, eigenvalue_shares

_DIAGONAL_VECTORS = 8  # random vectors for the estimate of the diagonal
# A trace averages over all pixels, so it takes only enough vectors to hold this many values.
_TRACE_SAMPLES = 1 << 12
# The relative residual allowed in a solve that later steps will correct, and the power that a test
# vector may lose in a solve without showing a null space.
_LOOSE_TOLERANCE = 0.01


def random_values(rng: np.random.Generator, shape: Shape) -> Array:
    """Return complex values of modulus 1, with random phases."""
    return np.asarray(np.exp(2j * np.pi * rng.random(shape)))


class GramProbe:
    """Estimates the diagonal, inverse and eigenvalues of AᴴA from products with random vectors.

    The vectors are seeded, so that a run is repeatable.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = weakref.proxy(operator)  # weak, since the operator holds this object
        self._unseen, self._variances = dict[bool, int](), dict[bool, Array]()
        self._eigenvalues: dict[bool, tuple[Array, Array]] = {}

    def _times(self, field: Array, real: bool) -> Array:
        """Return AᴴA times a field, or the real part of that."""
        image: Array = self._operator.adjoint(self._operator.forward(field))
        if real:
            image.imag = 0
        return image

    def _probes(self, shape: Shape, count: int | None = None) -> list[Array]:
        """Return seeded test vectors of random unit phasors: by default, enough for a trace."""
        count = count or min(
            max(_TRACE_SAMPLES // self._operator.field_size, 2), 4 * _DIAGONAL_VECTORS
        )
        rng = np.random.default_rng(0)
        return [random_values(rng, shape).astype(self._operator.dtype) for _ in range(count)]

    def _field_probes(self, real: bool) -> list[Array]:
        """Return test fields of random phasors (signs, if `real`) with zeros at unseen pixels."""
        probes = self._probes(self._operator.field_shape)
        signs = [np.sign(each.real).astype(each.dtype) for each in probes] if real else probes
        return [each * (self.diagonal > 0) for each in signs]

    @functools.cached_property
    def diagonal(self) -> Array:
        """Hutchinson's estimate of the diagonal of AᴴA, which is exact if AᴴA is diagonal.

        Otherwise it is noisy, so each value is shrunk towards the mean according to its variance.
        """
        probes = self._probes(self._operator.field_shape, _DIAGONAL_VECTORS)
        samples = np.array([(each.conj() * self._times(each, False)).real for each in probes])
        values, variances = samples.mean(axis=0), samples.var(axis=0, ddof=1) / _DIAGONAL_VECTORS
        sizes = abs(samples).max(axis=0)
        lit = sizes > np.finfo(sizes.dtype).eps * sizes.max()
        if not lit.any():
            return np.zeros(values.shape, values.dtype)
        mean, spread = abs(values[lit].mean()), max(values[lit].var() - variances[lit].mean(), 0)
        reliability = np.divide(
            spread, spread + variances, out=np.ones_like(variances), where=variances > 0
        )
        shrunk = np.maximum(mean + reliability * (values - mean), np.sqrt(variances))
        return np.asarray(shrunk * lit, real_type(self._operator.dtype))

    @functools.cached_property
    def inverse_diagonal(self) -> Array:
        """The reciprocal of the estimated diagonal of AᴴA, with 0 for pixels that are not seen."""
        diagonal = self.diagonal
        return np.asarray(np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0))

    def solved(self, target: Array, real: bool, preconditioned: bool = True) -> Array:
        """Solve AᴴA x = target by conjugate gradients.

        Without the preconditioner, x is the minimum-norm solution even if AᴴA is singular.
        """
        target = target.real.astype(target.dtype) if real else target
        # A function that works in single precision inside could not reach double's rounding.
        tolerance = 100 * float(np.finfo(np.float32).eps)
        scales = self.inverse_diagonal if preconditioned else None
        return conjugate_gradients(lambda x: self._times(x, real), target, tolerance, scales)

    def solved_roughly(self, target: Array, real: bool, weight: float, shift: float) -> Array:
        """Solve (weight AᴴA + shift I) x = target by conjugate gradients, to a loose tolerance."""
        scales = 1 / (weight * self.diagonal + shift)
        return conjugate_gradients(
            lambda x: weight * self._times(x, real) + shift * x, target, _LOOSE_TOLERANCE, scales
        )

    def unseen(self, real: bool) -> int:
        """Estimate the dimension of the null space of A, not counting pixels that are never seen.

        It is the power that random test fields lose when A and then least squares are applied.
        """
        if real not in self._unseen:
            lost = [
                squared(probe - self.solved(self._times(probe, real), real)).sum()
                for probe in self._field_probes(real)
            ]
            # Round up: a single null vector takes a random part of the power, which may be small.
            self._unseen[real] = math.ceil(max(float(np.mean(lost)) - _LOOSE_TOLERANCE, 0))
        return self._unseen[real]

    def variances(self, real: bool) -> Array:
        """Estimate the diagonal of the inverse of AᴴA, in the field's shape.

        It is the reciprocal of the diagonal of AᴴA, scaled to the right trace. The trace is
        estimated as the power of the least-squares field for white waves.
        """
        if real not in self._variances:
            operator = self._operator
            powers = [
                squared(self.solved(operator.adjoint(waves), real)).sum()
                for waves in self._probes(operator.data_shape)
            ]
            total = float(np.mean(powers)) * (2 if real else 1)  # a real field takes up half
            self._variances[real] = self.inverse_diagonal * (total / self.inverse_diagonal.sum())
        return self._variances[real]

    def eigenvalues(self, real: bool) -> tuple[Array, Array]:
        """Estimate the eigenvalues of AᴴA by Lanczos quadrature, as values and multiplicities."""
        if real not in self._eigenvalues:
            probes = self._field_probes(real)[:_DIAGONAL_VECTORS]
            found = [eigenvalue_shares(lambda x: self._times(x, real), each) for each in probes]
            values, shares = (np.concatenate(each) for each in zip(*found, strict=True))
            self._eigenvalues[real] = values, shares * np.count_nonzero(self.diagonal) / len(probes)
        return self._eigenvalues[real]
