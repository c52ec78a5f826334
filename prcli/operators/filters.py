"""Filter banks: the frame model with the unknown in the Fourier domain."""

import functools
from collections.abc import Iterator

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.kernels.engine import FrameEngine
from prcli.kernels.transpose import gather_columns, transpose_into
from prcli.operators.base import Traits, as_complex
from prcli.operators.frames import FrameOperator, copy_from, copy_into


class FilterBank(FrameOperator):
    """A bank of linear filters: frame l holds IDFT(responses[l] * DFT(x)).

    The frequency responses are in DFT order.

    Args:
        responses: One for each frame, on the first axis, each in the field's shape.

    Example:
        >>> import numpy as np, prcli
        >>> mean_only = prcli.FilterBank([[1, 0, 0, 0]])
        >>> abs(mean_only.forward(np.array([1, 2, 3, 6]))).round(6).tolist()
        [[3.0, 3.0, 3.0, 3.0]]
    """

    model = "filters"
    factor_name = "filters"
    traits = Traits("frequencies", exposures=True)

    def __init__(self, responses: Array) -> None:
        """Check the frequency responses' shape, and store them as the frames' factors."""
        responses = as_complex(responses, "filters")
        if not 2 <= responses.ndim <= 4:
            raise InputError(
                f"The filters have shape {shape_text(responses.shape)}."
                " They need one axis for the frames, then one to three for the frequencies."
            )
        super().__init__(responses, responses.shape[1:])

    @functools.cached_property
    def engine(self) -> FrameEngine:
        """The FFT engine, which takes each filtered spectrum to the detector by an inverse DFT."""
        return FrameEngine(self.frame_shape, self.dtype, self.threads, inverse=True)

    @functools.cached_property
    def _transposed(self) -> Array:
        """A work array for the field, transposed as the FFT engine reads it."""
        return np.empty(self.factors.shape[1], self.dtype)

    def to_unknown(self, field: Array, spare: Array) -> Array:
        """Store the field's unitary DFT in `spare`, flat, and return it."""
        _transpose(self._transposed, field)
        self.engine.at_detector(copy_from(self._transposed), receive=False)
        self.engine.at_object(copy_into(spare), receive=True, send=False)
        spare *= self.engine.scale
        return spare

    def to_field(self, unknown: Array, field: Array) -> None:
        """Store the inverse unitary DFT of a flat spectrum in `field`."""
        self.engine.at_object(copy_from(unknown), receive=False, send=True)
        self.engine.at_detector(copy_into(self._transposed), send=False)
        _transpose(field, self._transposed.reshape(self.frame_shape[::-1]))
        field *= self.engine.scale

    def _at_negative_frequencies(self, values: Array) -> Array:
        """Return a flat spectrum with each frequency exchanged for its negative."""
        axes = tuple(range(len(self.frame_shape)))
        return np.roll(np.flip(values.reshape(self.frame_shape)), 1, axes).reshape(-1)

    def gram(self, real: bool) -> Array:
        """Return the diagonal of AᴴA in the Fourier domain, symmetrised for a real field."""
        if not real:
            return self.weights
        # A real field has one value for a frequency and its negative.
        return np.asarray((self.weights + self._at_negative_frequencies(self.weights)) / 2)

    def inverse_weights(self, real: bool) -> Array:
        """Return the diagonal of the pseudo-inverse of AᴴA, which is the same at every pixel."""
        return np.broadcast_to(self.inverse_gram(real).mean(), self.field_shape)

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether every filter's impulse response is real, to within single-precision rounding."""
        rounding = 1e-5 * np.sqrt(self.weights.max())
        return all(
            abs(self._at_negative_frequencies(factor).conj() - factor).max() <= rounding
            for factor in self.factors
        )

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield the complex conjugate, which has the same data for real impulse responses."""
        yield field.conj()


def _transpose(target: Array, field: Array) -> None:
    """Copy the transposed field into a flat array, by a compiled loop if it is contiguous 2-D."""
    if field.ndim == 2 and field.dtype == target.dtype and field.flags.carray:
        gather_columns(field[None], 0, target.reshape(1, *field.shape[::-1]))
    else:
        transpose_into(target, field)
