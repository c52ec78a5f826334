"""Hard constraints on the field (real, nonnegative, a support, sparsity), and their projections."""

import functools
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array


@dataclass(frozen=True, eq=False)
class Constraints:
    """What is known of the field before any measurement.

    `real` is also set for a nonnegative field. `sparsity` is the number of nonzero coefficients in
    `basis`.
    """

    real: bool = False
    nonnegative: bool = False
    support: Array | None = None
    sparsity: int | None = None
    basis: str | None = None  # fourier or dct; the pixels otherwise

    def coefficients(self, field: Array) -> Array:
        """Return the field's coefficients in the unitary basis in which it is sparse."""
        if self.basis == "dct":
            from scipy.fft import dctn

            return np.asarray(dctn(field, norm="ortho"))
        return np.fft.fftn(field, norm="ortho") if self.basis else field

    def synthesise(self, coefficients: Array) -> Array:
        """Return the field that has these coefficients: the inverse of `coefficients`."""
        if self.basis == "dct":
            from scipy.fft import idctn

            return np.asarray(idctn(coefficients, norm="ortho"))
        return np.fft.ifftn(coefficients, norm="ortho") if self.basis else coefficients

    @functools.cached_property
    def _outside(self) -> Array | None:
        """Marks the pixels outside the support, or is None if there is no support."""
        return None if self.support is None else ~self.support

    def confine(self, field: Array) -> None:
        """Project a field, in place, on the linear constraints: being real, and the support."""
        if self.real:
            field.imag = 0
        if self._outside is not None:
            np.copyto(field, 0, where=self._outside)

    def project(self, field: Array) -> None:
        """Project a field, in place, on all the constraints, including sparsity."""
        self.clip(field)
        if self.sparsity:
            coefficients = self.coefficients(field)
            field[...] = self.synthesise(coefficients * self.largest(coefficients))
            self.clip(field)

    def clip(self, field: Array) -> None:
        """Project a field, in place, on all the constraints except sparsity."""
        self.confine(field)
        if self.nonnegative:
            np.maximum(field.real, 0, out=field.real)

    def largest(self, coefficients: Array) -> Array:
        """Mark the `sparsity` coefficients of largest modulus, which a sparse field keeps."""
        kept = np.zeros(coefficients.shape, bool)
        count = min(self.sparsity or kept.size, kept.size)
        kept.flat[np.argpartition(-abs(coefficients), count - 1, axis=None)[:count]] = True
        return kept

    def turn(self, field: Array) -> None:
        """Rotate the global phase, in place, to make the field as nearly real as it can be.

        For a nonnegative field, also choose the sign that makes it mostly positive.
        """
        if self.real:
            field *= np.exp(-0.5j * float(np.angle(np.sum(field * field)))).item()
        if self.nonnegative and np.sum(field.real * abs(field.real)) < 0:
            field *= -1
