"""Any matrix, through BLAS and LAPACK."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape, participation, real_type, shape_text, squared
from prcli.errors import InputError
from prcli.kernels.detector import amplitude_gradient
from prcli.operators import gram
from prcli.operators.abilities import Block, Dense, Masked, Spectral
from prcli.operators.base import Operator, Respond, near_unit
from prcli.operators.gram import Spectrum
from prcli.operators.modulator import nominal_masks
from prcli.operators.redundancy import ALIKE

_MOST_FACTORISED = 400  # up to this many rows or columns, AᴴA is always diagonalised: it is quick
_TILE_BYTES = 1 << 22  # a block of rows this large is still in cache when its adjoint is applied
THREADED_ENTRIES = 1 << 20  # the size of matrix from which BLAS threads save time
_COLUMN_TRIPLES = 8  # random triples of columns that `redundancy` tests for structure


class Matrix(Dense, Masked, Spectral):
    """Any measurement matrix: the waves are matrix @ x.

    Args:
        matrix: Real or complex, with a row for each measurement and a column for each pixel.
        shape: The field's shape. Its pixels are in C order.
        phase_levels: If given, `matrix` holds phases, with this many to a turn.

    Example:
        >>> import numpy as np, prcli
        >>> prcli.Matrix(np.array([[1, 1j], [1, -1j]])).forward(np.array([1, 1j])).tolist()
        [0j, (2+0j)]
    """

    model = "matrix"

    def __init__(
        self, matrix: Array, shape: Shape | None = None, *, phase_levels: float | None = None
    ) -> None:
        """Convert any phases to complex entries, and check the matrix against the field's shape."""
        self.matrix, self.turns = nominal_masks(matrix, "matrix's entries", phase_levels)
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
        """Return a copy for the solvers, with the matrix in this type and scaled to order 1."""
        matrix, scale = near_unit(self.matrix, dtype, "matrix")
        scale *= self.scale
        return self._with(matrix=matrix, scale=scale, dtype=matrix.dtype, threads=threads)

    def restricted(self, support: Array) -> Operator:
        """Return the operator whose columns are zero outside the support."""
        return self._with(matrix=self.matrix * support.ravel(), confined=True)

    def balanced(self) -> tuple[Self, Array]:
        """Return a copy whose rows all have the same norm, and the factor applied to each row."""
        norms = self.row_norms()
        factors = np.sqrt(np.divide(norms.mean(), norms, out=np.ones_like(norms), where=norms > 0))
        return self._with(matrix=self.matrix * factors[:, None]), factors

    def conjugated(self) -> Self:
        """Return the operator of the conjugate matrix, whose nominal phases are negated."""
        return self._with(
            matrix=self.matrix.conj(), turns=None if self.turns is None else -self.turns
        )

    @property
    def masks(self) -> Array:
        """The matrix's rows, each in the field's shape, as a modulator would show them."""
        return self.matrix.reshape(-1, *self.field_shape)

    def with_masks(self, masks: Array) -> Self:
        """Return the operator whose rows are these masks, flattened."""
        return self._with(matrix=masks.reshape(self.matrix.shape))

    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Back-propagate a gradient with respect to the waves, to the field and to the rows."""
        return self.adjoint(slopes[0]), np.multiply.outer(slopes[0], field.conj())

    def forward(self, field: Array) -> Array:
        """Return the waves A x: the matrix times the flattened field."""
        return np.asarray(self.matrix @ self._checked(field, self.field_shape, "fields").ravel())

    def adjoint(self, waves: Array) -> Array:
        """Return the field Aᴴ waves, without forming the conjugate matrix."""
        waves = self._checked(waves, self.data_shape, "waves")
        field: Array = (waves.conj() @ self.matrix).conj().reshape(self.field_shape)
        return field

    @property
    def gains_from_blas_threads(self) -> bool:
        """Whether the matrix is large enough for a multithreaded BLAS to save time."""
        return self.matrix.size > THREADED_ENTRIES

    def dense(self) -> Array:
        """Return the stored matrix itself, without copying it."""
        return self.matrix

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy the measurements into the solvers' layout, which here is a single row."""
        return np.array(values, dtype).reshape(1, -1)

    def natural(self, arranged: Array) -> Array:
        """View the solvers' single row as a vector of measurements."""
        return arranged.reshape(-1)

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return the amplitudes abs(A x) as a single row, since a matrix has only one frame."""
        return np.asarray(abs(self.forward(field))[None])

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Apply A, `respond` and Aᴴ to one block of rows at a time, and return the total sums."""
        flat, total = field.ravel(), np.zeros(self.field_size, self.dtype)
        height, sums = max(_TILE_BYTES // self.matrix[0].nbytes, 1), []
        for first in range(0, len(self.matrix), height):
            tile = self.matrix[first : first + height]
            waves = tile @ flat
            sums.append(respond(waves, data[0, first : first + height]))
            if out is not None:
                total += waves.conj() @ tile
        if out is not None:
            out[...] = total.conj().reshape(out.shape)
        return np.array([[sum(parts) for parts in zip(*sums, strict=True)]])

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the rows."""
        matrix = self.matrix[chosen]
        turns = None if self.turns is None else self.turns[chosen]
        return self._with(matrix=matrix, turns=turns, data_shape=(len(matrix),))

    def rows(self, places: Array) -> tuple[Array, Array]:
        """Return the whole matrix and `places`, which are the requested rows' indices in it."""
        return self.matrix, places

    def row_norms(self) -> Array:
        """Return the squared norm of each row, found without copying the matrix."""
        parts = self.matrix.view(real_type(self.dtype))
        return np.asarray(np.einsum("ij,ij->i", parts, parts))

    @functools.cached_property
    def evenness(self) -> float:
        """The participation ratio of the rows' squared norms: 1 if all rows are equally strong."""
        return participation(self.row_norms())

    def lighting(self, real: bool) -> Array:
        """Return the diagonal of AᴴA: the squared norm of each column."""
        return self.weights

    def weighted(self, field: Array, weights: Array) -> Array:
        """Return the field with each pixel multiplied by its weight."""
        return np.asarray(field * weights.reshape(field.shape))

    def blocks(self, data: Array, size: int | None) -> list[Block]:
        """Return the Kaczmarz projections onto each `size` rows: by default, a quarter of n."""
        size = size or max(self.field_size // 4, 1)  # square blocks are ill-conditioned
        cuts = (slice(first, first + size) for first in range(0, len(self.matrix), size))
        return [functools.partial(self.part(cut)._project, data[:, cut]) for cut in cuts]

    def _project(self, data: Array, field: Array, relaxation: float) -> float:
        """Project the field in place towards these amplitudes, and return the earlier misfit."""
        waves = self.matrix @ field.ravel()
        misfit = amplitude_gradient(waves, data[0])[0]
        field -= relaxation * (self._pseudo_inverse @ waves).reshape(field.shape)
        return misfit

    @functools.cached_property
    def _pseudo_inverse(self) -> Array:
        """The Moore-Penrose pseudo-inverse of the matrix."""
        values, vectors = Spectrum.of(self.matrix, real=False)
        return np.asarray((vectors / values) @ (self.matrix @ vectors).conj().T, self.dtype)

    @functools.cached_property
    def _is_random(self) -> bool:
        """Whether the matrix is large, and passes the tests for independent random entries."""
        large = min(len(self.matrix), self._lit_columns) > _MOST_FACTORISED
        return large and gram.looks_random(self.matrix, self.weights, self._gram_times)

    @functools.cached_property
    def _is_well_conditioned(self) -> bool:
        """Whether the matrix is tall, random and well conditioned, by tests that are cheap."""
        tall = len(self.matrix) > self._lit_columns
        return tall and self._is_random and gram.sees_every_direction(self.matrix, self.weights)

    def _gram_times(self, field: Array, real: bool = False) -> Array:
        """Return AᴴA times a field, or the real part of that."""
        image = np.empty_like(field)
        self.sweep(field, np.empty((1, 0)), lambda wave, data: (), image)
        if real:
            image.imag = 0
        return image

    @functools.cached_property
    def spectrum(self) -> Callable[[bool], Spectrum]:
        """A cached function of `real` that returns the eigendecomposition of AᴴA."""
        return functools.cache(functools.partial(Spectrum.of, self.matrix))

    @functools.cached_property
    def _inverse_gram(self) -> Callable[[bool], Array]:
        """A cached function of `real` that returns the explicit inverse of AᴴA."""
        return functools.cache(functools.partial(gram.inverse_gram, self.matrix))

    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the pseudo-inverse of AᴴA in place, from its inverse or its eigendecomposition."""
        if real:
            field.imag = 0
        if self._is_well_conditioned:
            solved = self._inverse_gram(real) @ field.ravel()
        else:
            solved = self.spectrum(real).apply(1 / self.spectrum(real).values, field.ravel())
        field[...] = solved.reshape(field.shape)

    def eigenvalues(self, real: bool) -> tuple[Array, Array]:
        """Return the nonzero eigenvalues of AᴴA, computed exactly, each with multiplicity 1."""
        values = self.spectrum(real).values
        return values, np.ones_like(values)

    def shifted_step(
        self, pull: Array, towards: Array, real: bool, weight: float, shift: float
    ) -> Array:
        """Solve (weight AᴴA + shift I) x = pull + shift * towards, in the eigenvectors of AᴴA."""
        spectrum, pull = self.spectrum(real), pull + shift * towards
        if real:
            pull.imag = 0
        step = spectrum.apply(1 / (weight * spectrum.values + shift), pull.ravel())
        if len(spectrum.values) < self.field_size:  # where A sees nothing, only the shift acts
            unseen = towards.ravel()
            step += unseen - spectrum.apply(np.ones_like(spectrum.values), unseen)
        return step.reshape(self.field_shape)

    def precondition(self, field: Array, real: bool = False) -> None:
        """Divide a gradient in place by AᴴA, or only by its diagonal if A is large and random."""
        if not self._is_well_conditioned:
            return self.solve_gram(field, real)
        if real:
            field.imag = 0
        field *= self._inverse_diagonal
        return None

    @property
    def is_like_random(self) -> bool:
        """Whether the statistics of a random matrix can replace the eigendecomposition of AᴴA."""
        return (
            self._is_random if len(self.matrix) <= self._lit_columns else self._is_well_conditioned
        )

    @functools.cached_property
    def weights(self) -> Array:
        """The diagonal of AᴴA: each column's squared norm, found without copying the matrix."""
        parts = self.matrix.view(real_type(self.dtype))
        return np.asarray(np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1))

    @functools.cached_property
    def _inverse_diagonal(self) -> Array:
        """The reciprocal of the diagonal of AᴴA in the field's shape, with 0 for zero columns."""
        weights = self.weights.reshape(self.field_shape)
        return np.asarray(np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0))

    @property
    def _lit_columns(self) -> int:
        """The number of columns that are not all zero."""
        return int(np.count_nonzero(self.weights))

    @property
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA: the mean squared norm of a column."""
        return float(self.weights.mean())

    def unlit(self, real: bool) -> int:
        """Return the dimension of the null space, or the count of zero columns if A is wide."""
        # A null space that is only due to too few rows is reported elsewhere.
        if self._lit_columns > len(self.matrix) or self._is_well_conditioned:
            return self.field_size - self._lit_columns
        return self.field_size - len(self.spectrum(real).values)

    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of the pseudo-inverse of AᴴA, or its expectation if A is random."""
        if self._is_well_conditioned:  # the mean of an inverse Wishart matrix
            rows = len(self.matrix) * (2 if real and not self.is_real else 1)
            return self._inverse_diagonal / (1 - self._lit_columns / rows)
        values, vectors = self.spectrum(real)
        diagonal: Array = (squared(vectors) @ (1 / values)).reshape(self.field_shape)
        return diagonal

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether no entry of the matrix has an imaginary part."""
        return not self.matrix[0].imag.any() and not self.matrix.imag.any()

    @functools.cached_property
    def redundancy(self) -> float:
        """The estimated fraction of rows that duplicate others, or 1 if the matrix is structured.

        It counts as structured if the product of three columns resembles a column, as in a DFT.
        """
        rng = np.random.default_rng(0)
        lit = np.flatnonzero(self.weights)
        if len(lit) < 3:
            return 1.0
        triples = np.array([rng.choice(lit, 3, replace=False) for _ in range(_COLUMN_TRIPLES)])
        first, second, third = (self.matrix[:, columns].T for columns in triples.T)
        products = first.conj() * second * third.conj()
        sizes = np.linalg.norm(products, axis=1, keepdims=True)
        if not sizes.all():
            return 1.0
        columns = squared((products / sizes) @ self.matrix) / np.maximum(self.weights, 1e-30)

        # A few dozen columns are enough to tell whether two rows are alike.
        rows = self.matrix.take(lit[:: math.ceil(len(lit) / 64)], axis=1)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
        chosen = rng.choice(len(rows), min(4 * _COLUMN_TRIPLES, len(rows)), replace=False)
        copies = (squared(rows[chosen].conj() @ rows.T) >= ALIKE).sum(axis=1)
        return 1.0 if columns.max() >= ALIKE else 1 - float(np.mean(1 / copies.clip(1)))

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield the complex conjugate, which has the same data if the matrix is real."""
        yield field.conj()
