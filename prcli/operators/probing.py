"""Learns about AᴴA by applying it to a few random vectors, where it cannot be looked into."""

import functools
import math
import weakref

import numpy as np

from prcli.arrays import Array, Shape, real_type, squared
from prcli.operators.base import Operator
from prcli.operators.gram import conjugate_gradients, eigenvalue_shares

_PROBES = 8  # of the diagonal; other estimates are means over all pixels, and may need only two
_SAMPLE = 1 << 12  # pixels, in all probes together, that make such a mean steady
_ROUGH = 0.01  # the relative residual of a step that later steps will correct


def random_values(rng: np.random.Generator, shape: Shape) -> Array:
    """Return complex values of modulus 1, with random phases."""
    return np.asarray(np.exp(2j * np.pi * rng.random(shape)))


class GramProbe:
    """The estimates are seeded, so that a run repeats."""

    def __init__(self, operator: Operator) -> None:
        self._operator = weakref.proxy(operator)  # which holds this
        self._unseen, self._variances = dict[bool, int](), dict[bool, Array]()
        self._eigenvalues: dict[bool, tuple[Array, Array]] = {}

    def _times(self, field: Array, real: bool) -> Array:
        image: Array = self._operator.adjoint(self._operator.forward(field))
        if real:
            image.imag = 0
        return image

    def _probes(self, shape: Shape, count: int | None = None) -> list[Array]:
        count = count or min(max(_SAMPLE // self._operator.field_size, 2), 4 * _PROBES)
        rng = np.random.default_rng(0)
        return [random_values(rng, shape).astype(self._operator.dtype) for _ in range(count)]

    def _field_probes(self, real: bool) -> list[Array]:
        """Return fields that have a power of 1 at each lit pixel."""
        probes = self._probes(self._operator.field_shape)
        signs = [np.sign(each.real).astype(each.dtype) for each in probes] if real else probes
        return [each * (self.diagonal > 0) for each in signs]

    @functools.cached_property
    def diagonal(self) -> Array:
        """Hutchinson's estimate of the diagonal, which is exact if that is all of AᴴA.

        Otherwise it is noisy, and each value is drawn towards the mean as far as it is unsure.
        """
        probes = self._probes(self._operator.field_shape, _PROBES)
        samples = np.array([(each.conj() * self._times(each, False)).real for each in probes])
        values, doubts = samples.mean(axis=0), samples.var(axis=0, ddof=1) / _PROBES
        sizes = abs(samples).max(axis=0)
        lit = sizes > np.finfo(sizes.dtype).eps * sizes.max()
        if not lit.any():
            return np.zeros(values.shape, values.dtype)
        mean, spread = abs(values[lit].mean()), max(values[lit].var() - doubts[lit].mean(), 0)
        trust = np.divide(spread, spread + doubts, out=np.ones_like(doubts), where=doubts > 0)
        shrunk = np.maximum(mean + trust * (values - mean), np.sqrt(doubts))
        return np.asarray(shrunk * lit, real_type(self._operator.dtype))

    @functools.cached_property
    def inverse_diagonal(self) -> Array:
        diagonal = self.diagonal
        return np.asarray(np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0))

    def solved(self, target: Array, real: bool, preconditioned: bool = True) -> Array:
        """Solve AᴴA x = target by conjugate gradients.

        Without the preconditioner, x is the smallest solution even if there are very many.
        """
        target = target.real.astype(target.dtype) if real else target
        # A function that works in single precision inside could not reach double's rounding.
        tolerance = 100 * float(np.finfo(np.float32).eps)
        scales = self.inverse_diagonal if preconditioned else None
        return conjugate_gradients(lambda x: self._times(x, real), target, tolerance, scales)

    def solved_roughly(self, target: Array, real: bool, weight: float, shift: float) -> Array:
        """Solve (weight AᴴA + shift) x = target."""
        scales = 1 / (weight * self.diagonal + shift)
        return conjugate_gradients(
            lambda x: weight * self._times(x, real) + shift * x, target, _ROUGH, scales
        )

    def unseen(self, real: bool) -> int:
        """Count the combinations of lit pixels that least squares cannot bring back."""
        if real not in self._unseen:
            lost = [
                squared(probe - self.solved(self._times(probe, real), real)).sum()
                for probe in self._field_probes(real)
            ]
            # One lost combination keeps a random share of a probe, which may well be small.
            self._unseen[real] = math.ceil(max(float(np.mean(lost)) - _ROUGH, 0))
        return self._unseen[real]

    def variances(self, real: bool) -> Array:
        """Return the diagonal of the inverse of AᴴA: right in its sum, and shaped by the lighting.

        That sum is the power of the least-squares field of white waves.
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
        """Return a few values, and how many of the lit pixels' eigenvalues each stands for."""
        if real not in self._eigenvalues:
            probes = self._field_probes(real)[:_PROBES]
            found = [eigenvalue_shares(lambda x: self._times(x, real), each) for each in probes]
            values, shares = (np.concatenate(each) for each in zip(*found, strict=True))
            self._eigenvalues[real] = values, shares * np.count_nonzero(self.diagonal) / len(probes)
        return self._eigenvalues[real]
