"""The operator of one oversampled far-field pattern: a DFT of the field within its support."""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.fourier import centring_shift
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.operators.base import Traits
from prcli.operators.masks import CodedDiffraction


class SinglePattern(CodedDiffraction):
    """Coherent diffraction imaging: one frame abs(DFT(x))**2 of an isolated object x.

    The DFT is unitary, with zero frequency in the corner. The field has the pattern's `shape`, in
    one to three dimensions, and must leave most of it empty. `reconstruct` takes the pattern with
    or without its leading axis of length 1.

    Args:
        shape: The pattern's shape, which is also the field's.

    Example:
        >>> import numpy as np, prcli
        >>> abs(prcli.SinglePattern((4,)).forward(np.ones(4))).round(6).tolist()
        [[2.0, 0.0, 0.0, 0.0]]
    """

    model = "pattern"
    factor_name = "support"
    traits = Traits("pixels", far_field=True, needs_support=True)

    def __init__(self, shape: Sequence[int]) -> None:
        """Set up one frame behind a mask of ones, with zero frequency exactly on a pixel."""
        if not 1 <= len(shape) <= 3 or min(shape) < 1:
            raise InputError(f"A pattern has one to three axes, not {shape_text(tuple(shape))}.")
        super().__init__(np.ones((1, *shape), np.complex64))
        self.centre = (0.0,) * len(shape)
        self.ramp: Array | None = None

    def with_centre(self, centre: tuple[float, ...], support: Array | None = None) -> Self:
        """Return a copy whose zero frequency is offset by `centre`, in fractions of a pixel.

        The offset is a linear phase ramp on the field. That ramp is not periodic, so its jump is
        put where the object is not: at the array's edge, or else opposite the given support.
        """
        shape = self.field_shape
        rolls = (0,) * len(shape) if support is None else centring_shift(support)
        lines = [
            np.exp(2j * np.pi * at * ((np.arange(n) + roll) % n - n // 2) / n)
            for at, n, roll in zip(centre, shape, rolls, strict=True)
        ]
        ramp = functools.reduce(np.multiply.outer, lines).reshape(-1)
        return self._with(centre=centre, ramp=ramp, factors=ramp[None], dtype=ramp.dtype)

    @property
    def is_real(self) -> bool:
        """Always True: a real field's pattern is centrosymmetric, wherever its centre lies."""
        return True

    @property
    def ambiguities(self) -> tuple[str, ...]:
        """What one pattern cannot show: the global phase, the position, and the conjugate twin."""
        return ("phase", "shift", "twin")

    def natural_start(self, data: Array, rng: np.random.Generator) -> Array:
        """Return a starting field whose DFT has the measured amplitudes and random phases."""
        amplitudes = np.where(data > MEASURED_ABOVE, data.clip(0), 0)
        phases = rng.random(amplitudes.shape, np.float32) * np.float32(2 * np.pi)
        return self.least_squares(self.natural(amplitudes * np.exp(1j * phases)))
