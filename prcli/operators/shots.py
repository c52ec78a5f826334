"""Several fields measured by one matrix, joined so that they can share calibration terms."""

from typing import Any, Self

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Masked
from prcli.operators.base import Respond


class Shots(Masked):
    """A block-diagonal operator that applies the same dense matrix to each of a stack of fields.

    Frame l holds single.forward(x[l]). `single` must have been prepared already.
    """

    model = "shots"

    def __init__(self, single: Masked, count: int) -> None:
        self._single, self.frames, self.turns = single, count, single.turns
        self.field_shape, self.data_shape = (count, *single.field_shape), (count, single.data_size)
        self.dtype, self.threads, self.scale = single.dtype, single.threads, single.scale

    def forward(self, field: Array) -> Array:
        """Return the waves of all shots, one a row: the matrix times each shot's field."""
        return np.asarray(field.reshape(self.frames, -1) @ self._single.dense().T)

    def adjoint(self, waves: Array) -> Array:
        """Return the stack of fields: the matrix's conjugate transpose times each shot's waves."""
        return np.asarray(waves @ self._single.dense().conj()).reshape(self.field_shape)

    def prepared(self, dtype: Any, threads: int) -> Self:
        """Return a copy for the solvers, with the matrix in this type and scaled to order 1."""
        return type(self)(self._single.prepared(dtype, threads), self.frames)

    def conjugated(self) -> Self:
        """Return the operator that applies the conjugate matrix to every shot."""
        return type(self)(self._single.conjugated(), self.frames)

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy the measurements, which have the solvers' layout of one row per shot already."""
        return np.array(values, dtype)

    def natural(self, arranged: Array) -> Array:
        """Return the measurements as they are, since the solvers' layout is their own."""
        return arranged

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return the amplitudes abs(A x) of these shots, one a row."""
        return np.asarray(abs(self.forward(field))[frames])

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Compute A x, let `respond` modify each shot, store Aᴴ of that, and return the sums."""
        waves = self.forward(field)
        sums = np.array([respond(*pair) for pair in zip(waves, data, strict=True)])
        if out is not None:
            out[...] = self.adjoint(waves)
        return sums

    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the pseudo-inverse of the matrix's AᴴA to each shot's field, in place."""
        for each in field:
            self._single.solve_gram(each, real)

    @property
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA, which is that of the shared matrix."""
        return self._single.mean_weight

    def unlit(self, real: bool) -> int:
        """Return the dimension of the null space, summed over the shots."""
        return self.frames * self._single.unlit(real)

    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of the pseudo-inverse of the matrix's AᴴA, repeated for each shot."""
        return np.broadcast_to(self._single.inverse_weights(real), self.field_shape)

    @property
    def redundancy(self) -> float:
        """The fraction of the shared matrix's rows that duplicate others."""
        return self._single.redundancy

    @property
    def is_real(self) -> bool:
        return self._single.is_real

    @property
    def masks(self) -> Array:
        """The shared matrix's rows, each in the shape of one shot's field."""
        return self._single.masks

    def with_masks(self, masks: Array) -> Self:
        """Return the operator whose shared matrix has these masks as its rows."""
        return type(self)(self._single.with_masks(masks), self.frames)

    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Back-propagate a gradient with respect to the waves, to the fields and the rows."""
        return self.adjoint(slopes), np.tensordot(slopes, field.conj(), (0, 0))
