"""The linear map from a lifted matrix to intensities, and small tools for Hermitian matrices."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array

_REAL_TOLERANCE = 1e-6  # a matrix counts as real if its imaginary part is relatively this small
# A lifted matrix counts as rank one below this ratio of its two largest eigenvalues. Its leading
# eigenvector is then close enough for altmin to finish sooner than the relaxation would.
RANK_ONE = 1e-3


@dataclass(frozen=True, eq=False)
class Lifting:
    """The linear map X ↦ diag(A X Aᴴ) from a lifted matrix to intensities.

    Its m×n² matrix is never formed. For a real X and a complex A, `rows` stacks the real and the
    imaginary part of A, and an intensity is the sum over these two `parts`. Leading axes hold
    independent liftings.
    """

    rows: Array
    parts: int = 1

    @classmethod
    def of(cls, matrix: Array, real: bool) -> "Lifting":
        """Return the lifting of a matrix, in real arithmetic if the matrix or the field is real."""
        if abs(matrix.imag).max() <= _REAL_TOLERANCE * abs(matrix.real).max():
            return cls(np.ascontiguousarray(matrix.real))  # it sees only the real part of X
        return cls(np.vstack([matrix.real, matrix.imag]), 2) if real else cls(matrix)

    @property
    def count(self) -> int:
        """The number of measurements."""
        return int(self.rows.shape[-2]) // self.parts

    def times(self, factor: Array) -> "Lifting":
        """Return the lifting of A @ factor."""
        return Lifting(self.rows @ factor, self.parts)

    def summed(self, values: Array) -> Array:
        """Sum the values of each measurement's real and imaginary rows, along the last axis."""
        return values if self.parts == 1 else values[..., : self.count] + values[..., self.count :]

    def spread(self, values: Array) -> Array:
        """Repeat each measurement's value for each of its rows."""
        return values if self.parts == 1 else np.concatenate([values, values], axis=-1)

    def measure(self, lifted: Array) -> Array:
        """Return the intensities diag(A X Aᴴ) of a lifted matrix X."""
        return self.summed(np.vecdot(self.rows, self.rows @ lifted).real)

    def adjoint(self, weights: Array) -> Array:
        """Return Aᴴ diag(weights) A."""
        return np.asarray(dagger(self.rows) @ (self.spread(weights)[..., None] * self.rows))

    def gram(self) -> Array:
        """Return the m×m Gram matrix of the lifted measurements, abs(A Aᴴ)**2 for a complex X."""
        products = self.rows @ dagger(self.rows)
        squares = products.view(float)
        squares *= squares
        if np.iscomplexobj(products):
            return np.asarray(products.real + products.imag)
        return np.asarray(squares.reshape((self.parts, self.count) * 2).sum(axis=(0, 2)))


def dagger(matrix: Array) -> Array:
    """Return the conjugate transpose of the last two axes."""
    return matrix.conj().mT if np.iscomplexobj(matrix) else matrix.mT


def hermitian(matrix: Array) -> Array:
    """Return the Hermitian part of a matrix, (M + Mᴴ) / 2."""
    return np.asarray((matrix + dagger(matrix)) / 2)


def positive_factor(matrix: Array) -> Array:
    """Return Y, its largest column last, such that Y Yᴴ is the nearest semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0))[..., None, :])


def rank_one_ratio(values: Array) -> float:
    """Return the second largest of ascending eigenvalues over the largest: 0 for rank one."""
    return max(float(values[-2] / values[-1]), 0.0) if len(values) > 1 and values[-1] > 0 else 0.0
