"""The linear map from a lifted matrix to intensities, and small tools for Hermitian matrices."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array

_ROUNDING = 1e-6  # of factors that were stored in single precision


@dataclass(frozen=True, eq=False)
class Lifting:
    """X ↦ diag(A X Aᴴ), without ever forming its m×n² matrix.

    For a real X and a complex A, `rows` stacks the real and the imaginary part of A, and an
    intensity is the sum over these two `parts`. Leading axes hold independent liftings.
    """

    rows: Array
    parts: int = 1

    @classmethod
    def of(cls, matrix: Array, real: bool) -> "Lifting":
        if abs(matrix.imag).max() <= _ROUNDING * abs(matrix.real).max():
            return cls(np.ascontiguousarray(matrix.real))  # it sees only the real part of X
        return cls(np.vstack([matrix.real, matrix.imag]), 2) if real else cls(matrix)

    @property
    def count(self) -> int:
        return int(self.rows.shape[-2]) // self.parts

    def times(self, factor: Array) -> "Lifting":
        """Return the lifting of A @ factor."""
        return Lifting(self.rows @ factor, self.parts)

    def summed(self, values: Array) -> Array:
        """Add up, along the last axis, the values that belong to one measurement."""
        return values if self.parts == 1 else values[..., : self.count] + values[..., self.count :]

    def spread(self, values: Array) -> Array:
        """Repeat each measurement's value for each of its rows."""
        return values if self.parts == 1 else np.concatenate([values, values], axis=-1)

    def measure(self, lifted: Array) -> Array:
        return self.summed(np.vecdot(self.rows, self.rows @ lifted).real)

    def adjoint(self, weights: Array) -> Array:
        """Return Aᴴ diag(weights) A."""
        return np.asarray(dagger(self.rows) @ (self.spread(weights)[..., None] * self.rows))

    def gram(self) -> Array:
        """Return the m×m matrix of `measure` after `adjoint`."""
        products = self.rows @ dagger(self.rows)
        squares = products.view(float)
        squares *= squares
        if np.iscomplexobj(products):
            return np.asarray(products.real + products.imag)
        return np.asarray(squares.reshape((self.parts, self.count) * 2).sum(axis=(0, 2)))


def dagger(matrix: Array) -> Array:
    return matrix.conj().mT if np.iscomplexobj(matrix) else matrix.mT


def hermitian(matrix: Array) -> Array:
    return np.asarray((matrix + dagger(matrix)) / 2)


def positive_factor(matrix: Array) -> Array:
    """Return Y, its largest column last, such that Y Yᴴ is the nearest semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0))[..., None, :])


def rank_one_ratio(values: Array) -> float:
    """Return the second largest of ascending eigenvalues over the largest: 0 for rank one."""
    return max(float(values[-2] / values[-1]), 0.0) if len(values) > 1 and values[-1] > 0 else 0.0
