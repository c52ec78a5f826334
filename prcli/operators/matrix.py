"""Any matrix, through BLAS and LAPACK."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from prcli.arrays import Array, Shape, real_type, shape_text, squared
from prcli.errors import InputError
from prcli.operators.base import Operator, Respond, as_complex, near_unit
from prcli.operators.belief import Belief
from prcli.operators.matrix_belief import MatrixBelief

_RANK_TOLERANCE = 1e-11  # of the largest eigenvalue of AᴴA, which is found in double precision
_PROBES = 8


class Spectrum(NamedTuple):
    """AᴴA = vectors @ diag(values) @ vectorsᴴ, without its null space."""

    values: Array
    vectors: Array

    def apply(self, gains: Array, vector: Array) -> Array:
        """Return vectors @ diag(gains) @ vectorsᴴ @ vector."""
        along = (vector.conj() @ self.vectors).conj()
        result: Array = self.vectors @ (along * gains.astype(along.real.dtype))
        return result


class Matrix(Operator):
    """The waves are matrix @ x. `shape` is the field's, if it is not a vector."""

    model = "matrix"

    def __init__(self, matrix: Array, shape: Shape | None = None) -> None:
        self.matrix = as_complex(matrix, "matrix")
        if self.matrix.ndim != 2:
            raise InputError(
                f"The matrix has shape {shape_text(self.matrix.shape)}. It needs two axes:"
                " a row for each measurement and a column for each pixel."
            )
        rows, columns = self.matrix.shape
        self.field_shape, self.data_shape = tuple(shape or (columns,)), (rows,)
        self.frames, self.dtype = 1, self.matrix.dtype
        if self.field_size != columns:
            raise InputError(
                f"A field of {shape_text(self.field_shape)} has {self.field_size} pixels,"
                f" but the matrix has {columns} columns."
            )

    def prepared(self, dtype: Any, threads: int) -> Self:
        matrix, scale = near_unit(self.matrix, dtype, "matrix")
        scale *= self.scale
        return self._with(matrix=matrix, scale=scale, dtype=matrix.dtype, threads=threads)

    def restricted(self, support: Array) -> Operator:
        return self._with(matrix=self.matrix * support.ravel(), confined=True)

    def conjugated(self) -> Self:
        return self._with(matrix=self.matrix.conj())

    def forward(self, field: Array) -> Array:
        return np.asarray(self.matrix @ self._checked(field, self.field_shape, "fields").ravel())

    def adjoint(self, waves: Array) -> Array:
        waves = self._checked(waves, self.data_shape, "waves")
        field: Array = (waves.conj() @ self.matrix).conj().reshape(self.field_shape)
        return field

    def dense(self) -> Array:
        return self.matrix

    def arrange(self, values: Array, dtype: Any) -> Array:
        return np.array(values, dtype).reshape(1, -1)

    def natural(self, arranged: Array) -> Array:
        return arranged.reshape(-1)

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        return np.asarray(abs(self.forward(field))[None])

    def sweep(
        self,
        field: Array,
        data: Array,
        respond: Respond,
        out: Array | None = None,
        gains: Array | None = None,
    ) -> Array:
        gain = 1.0 if gains is None else float(gains[0])
        waves = gain * self.forward(field)
        sums = respond(waves, data[0])
        if out is not None:
            out[...] = gain * self.adjoint(waves)
        return np.array([sums])

    @functools.cached_property
    def _spectra(self) -> dict[bool, Spectrum]:
        return {}

    def spectrum(self, real: bool) -> Spectrum:
        """Factorise once. For real fields the matrix acts as its two parts, stacked."""
        if real not in self._spectra:
            matrix = self.matrix.astype(np.complex128, copy=False)
            matrix = np.vstack([matrix.real, matrix.imag]) if real else matrix
            wide = len(matrix) < matrix.shape[1]
            adjoint = matrix.conj().T
            values, vectors = np.linalg.eigh(matrix @ adjoint if wide else adjoint @ matrix)
            kept = values > _RANK_TOLERANCE * values[-1]
            values, vectors = values[kept], vectors[:, kept]
            vectors = adjoint @ vectors / np.sqrt(values) if wide else vectors
            self._spectra[real] = Spectrum(values, np.ascontiguousarray(vectors, self.dtype))
        return self._spectra[real]

    def solve_gram(self, field: Array, real: bool = False) -> None:
        if real:
            field.imag = 0
        spectrum = self.spectrum(real)
        field[...] = spectrum.apply(1 / spectrum.values, field.ravel()).reshape(field.shape)

    def belief(self, real: bool) -> Belief:
        return MatrixBelief(self, real)

    @functools.cached_property
    def weights(self) -> Array:
        """The diagonal of AᴴA."""
        parts = self.matrix.view(real_type(self.dtype))
        weights: Array = np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)
        return weights

    @property
    def mean_weight(self) -> float:
        return float(self.weights.mean())

    def unlit(self, real: bool) -> int:
        lit = int(np.count_nonzero(self.weights))
        if lit > len(self.matrix):  # too few rows is another fault, which a prior may make good
            return self.field_size - lit
        return self.field_size - len(self.spectrum(real).values)

    def inverse_weights(self, real: bool) -> Array:
        values, vectors = self.spectrum(real)
        diagonal: Array = (squared(vectors) @ (1 / values)).reshape(self.field_shape)
        return diagonal

    @functools.cached_property
    def is_real(self) -> bool:
        return not self.matrix[0].imag.any() and not self.matrix.imag.any()

    @functools.cached_property
    def coherence(self) -> float:
        """Look for repeated rows, and for columns that multiply to another, as Fourier's do."""
        rng = np.random.default_rng(0)
        lit = np.flatnonzero(self.weights)
        if len(lit) < 3:
            return 1.0
        triples = np.array([rng.choice(lit, 3, replace=False) for _ in range(_PROBES)])
        first, second, third = (self.matrix[:, columns].T for columns in triples.T)
        products = first.conj() * second * third.conj()
        sizes = np.linalg.norm(products, axis=1, keepdims=True)
        if not sizes.all():
            return 1.0
        columns = squared((products / sizes) @ self.matrix)[:, lit] / self.weights[lit]

        # A few dozen columns are enough to tell whether two rows are alike.
        rows = self.matrix[:, lit[:: math.ceil(len(lit) / 64)]]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
        chosen = rng.choice(len(rows), min(4 * _PROBES, len(rows)), replace=False)
        alike = squared(rows[chosen].conj() @ rows.T)
        alike[np.arange(len(chosen)), chosen] = 0
        return float(max(columns.max(), alike.max()))

    def twins(self, field: Array) -> Iterator[Array]:
        """A real matrix treats a field and its conjugate alike."""
        yield field.conj()
