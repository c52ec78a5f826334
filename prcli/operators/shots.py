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
        return np.asarray(field.reshape(self.frames, -1) @ self._single.dense().T)

    def adjoint(self, waves: Array) -> Array:
        return np.asarray(waves @ self._single.dense().conj()).reshape(self.field_shape)

    def prepared(self, dtype: Any, threads: int) -> Self:
        return type(self)(self._single.prepared(dtype, threads), self.frames)

    def conjugated(self) -> Self:
        return type(self)(self._single.conjugated(), self.frames)

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy the measurements, which have the solvers' layout of one row per shot already."""
        return np.array(values, dtype)

    def natural(self, arranged: Array) -> Array:
        """Return the measurements as they are, since the solvers' layout is their own."""
        return arranged

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        return np.asarray(abs(self.forward(field))[frames])

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Compute A x, let `respond` modify each shot, store Aᴴ of that, and return the sums."""
        waves = self.forward(field)
        sums = np.array([respond(*pair) for pair in zip(waves, data, strict=True)])
        if out is not None:
            out[...] = self.adjoint(waves)
        return sums

    def solve_gram(self, field: Array, real: bool = False) -> None:
        for each in field:
            self._single.solve_gram(each, real)

    @property
    def mean_weight(self) -> float:
        return self._single.mean_weight

    def unlit(self, real: bool) -> int:
        """Return the dimension of the null space, summed over the shots."""
        return self.frames * self._single.unlit(real)

    def inverse_weights(self, real: bool) -> Array:
        return np.broadcast_to(self._single.inverse_weights(real), self.field_shape)

    @property
    def redundancy(self) -> float:
        return self._single.redundancy

    @property
    def is_real(self) -> bool:
        return self._single.is_real

    @property
    def masks(self) -> Array:
        return self._single.masks

    def with_masks(self, masks: Array) -> Self:
        return type(self)(self._single.with_masks(masks), self.frames)

    def gradients(self, field: Array, slopes: Array, frames: slice) -> tuple[Array, Array]:
        """Back-propagate a gradient with respect to the waves, to the fields and the rows."""
        return self.adjoint(slopes), np.tensordot(slopes, field.conj(), (0, 0))
