"""An operator of the user's own, of which only the forward map and its adjoint are known."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, participation, real_type, shape_text, squared
from prcli.errors import InputError
from prcli.kernels.detector import amplitude_gradient
from prcli.operators.abilities import Block, Spectral
from prcli.operators.base import Respond, Traits
from prcli.operators.probing import GramProbe, random_values

Map = Callable[[Array], Array]

_DOT_TESTS = 2  # pairs of random vectors on which the adjoint is checked
_DOT_TOLERANCE = 1e-3  # the mismatch allowed, relative to a typical random inner product
# Amplitudes look like speckle if their participation ratio lies in this range. Fully developed
# speckle has 0.79, uniform light has 1, and a focus has nearly 0.
_SPECKLE_RANGE = (0.3, 0.9)


class Linear(Spectral):
    """A user's own operator, given as a forward function and its adjoint.

    The waves are forward(x), for any linear function. It is never made into a matrix.

    Args:
        forward: Takes a complex field and returns its complex waves at the detector. If those have
            several axes, the first counts the frames.
        adjoint: Takes waves and returns a field: the conjugate transpose of `forward`.
        shape: The field's shape.

    Raises:
        InputError: The functions fail the dot test, vdot(forward(x), y) == vdot(x, adjoint(y)).

    Example:
        >>> import numpy as np, prcli
        >>> twice = prcli.Linear(lambda x: np.stack([x, 2j * x]), lambda y: y[0] - 2j * y[1], (3,))
        >>> twice.data_shape, twice.least_squares(twice.forward(np.ones(3))).round(6).tolist()
        ((2, 3), [(1+0j), (1+0j), (1+0j)])
    """

    model = "linear"

    def __init__(self, forward: Map, adjoint: Map, shape: int | Sequence[int]) -> None:
        """Find the data's shape from one forward call, and check the adjoint by the dot test."""
        self.field_shape = tuple(int(n) for n in np.atleast_1d(shape))
        if not callable(forward) or not callable(adjoint) or min(self.field_shape, default=0) < 1:
            raise InputError(
                "Linear takes two functions, forward and adjoint, and a field's shape."
            )
        self._forward, self._adjoint, self.dtype = forward, adjoint, np.dtype(complex)
        rng = np.random.default_rng(0)
        self.data_shape = _checked_output(
            forward(random_values(rng, self.field_shape)), "forward"
        ).shape
        self.frames = self.data_shape[0] if len(self.data_shape) > 1 else 1
        self.traits = Traits(exposures=self.frames > 1)
        for _ in range(_DOT_TESTS):
            self._require_adjoint(rng)

    def _require_adjoint(self, rng: np.random.Generator) -> None:
        """Run one dot test, and raise InputError with the likely cause if the adjoint fails it."""
        field, waves = random_values(rng, self.field_shape), random_values(rng, self.data_shape)
        image, back = self.forward(field), _checked_output(self._adjoint(waves.copy()), "adjoint")
        if back.shape != self.field_shape:
            raise InputError(
                f"The adjoint returns {shape_text(back.shape)},"
                f" but the field is {shape_text(self.field_shape)}."
            )
        if not image.any():
            raise InputError("The forward function returns only zeros, so nothing was measured.")
        one, other = complex(np.vdot(image, waves)), complex(np.vdot(field, back))
        if abs(one - other) <= _DOT_TOLERANCE * np.linalg.norm(image):
            return
        ratio = other / one
        if ratio.real > 0 and abs(ratio.imag) < _DOT_TOLERANCE * ratio.real:
            cause = f"It is {ratio.real:.4g} times what it should be: check the norm of each FFT."
        else:
            cause = "It must apply the conjugate of each step, last step first, and both functions"
            cause += " must be linear over complex numbers."
        raise InputError(f"The adjoint fails the dot test against the forward function. {cause}")

    def forward(self, field: Array) -> Array:
        """Return the waves A x, by calling the user's forward function."""
        # Copies, since the user's functions may work in place or return one buffer every time.
        waves = self._forward(self._checked(field, self.field_shape, "fields").copy())
        return np.array(waves, self.dtype, order="C")

    def adjoint(self, waves: Array) -> Array:
        """Return the field Aᴴ waves, by calling the user's adjoint function."""
        field = self._adjoint(self._checked(waves, self.data_shape, "waves").copy())
        return np.array(field, self.dtype, order="C")

    def _with_functions(self, forward: Map, adjoint: Map, **attributes: Any) -> Self:
        """Return a copy of the operator with other forward and adjoint functions."""
        return self._with(_forward=forward, _adjoint=adjoint, **attributes)

    def prepared(self, dtype: Any, threads: int) -> Self:
        """Return a copy for the solvers, scaled by a power of two so that AᴴA is of order 1."""
        size = math.sqrt(self.mean_weight)
        scale = 1.0 if 1 / 16 <= size <= 16 else 2.0 ** round(math.log2(size))
        attributes = {"dtype": np.dtype(dtype), "threads": threads, "scale": self.scale * scale}
        if scale == 1:
            return self._with(**attributes)
        # Double precision inside, where single might overflow.
        return self._with_functions(
            lambda field: self.forward(field) / scale,
            lambda waves: self.adjoint(waves) / scale,
            **attributes,
        )

    def restricted(self, support: Array) -> Self:
        """Return an operator that multiplies the field by the support first."""
        return self._with_functions(
            lambda field: self._forward(field * support),
            lambda waves: self._adjoint(waves) * support,
            confined=True,
        )

    def conjugated(self) -> Self:
        """Return the complex conjugate operator, which maps x to conj(A conj(x))."""
        return self._with_functions(
            lambda field: np.conj(self._forward(field.conj())),
            lambda waves: np.conj(self._adjoint(waves.conj())),
        )

    def part(self, chosen: slice) -> Self:
        """Return the operator of a slice of the frames. It still computes all of them."""

        def adjoint(waves: Array) -> Array:
            """Apply the full adjoint, with zeros in the frames outside the slice."""
            whole = np.zeros(self.data_shape, waves.dtype)
            whole[chosen] = waves
            return self._adjoint(whole)

        shape = (len(range(self.data_shape[0])[chosen]), *self.data_shape[1:])
        frames = shape[0] if len(shape) > 1 else 1
        return self._with_functions(
            lambda field: self._forward(field)[chosen], adjoint, data_shape=shape, frames=frames
        )

    def blocks(self, data: Array, size: int | None) -> list[Block]:
        """Return the Kaczmarz projections onto each frame, or onto each `size` measurements."""
        if self.frames > 1 and not size:
            parts = [self.part(slice(at, at + 1)) for at in range(self.frames)]
            return [
                functools.partial(part._project, data[at, None]) for at, part in enumerate(parts)
            ]
        flat = self._with_functions(
            lambda field: np.ravel(self._forward(field)),
            lambda waves: self._adjoint(waves.reshape(self.data_shape)),
            data_shape=(self.data_size,),
            frames=1,
        )
        size = size or max(self.field_size // 4, 1)  # square blocks are ill-conditioned
        cuts = [slice(first, first + size) for first in range(0, self.data_size, size)]
        return [functools.partial(flat.part(cut)._project, data.ravel()[None, cut]) for cut in cuts]

    def _project(self, data: Array, field: Array, relaxation: float) -> float:
        """Project the field in place towards these amplitudes, and return the earlier misfit."""
        step = np.empty_like(field)
        misfit = float(self.sweep(field, data, amplitude_gradient, step)[:, 0].sum())
        field -= relaxation * self._probe.solved(step, real=False, preconditioned=False)
        return misfit

    def arrange(self, values: Array, dtype: Any) -> Array:
        """Copy values of the data's shape into the solvers' layout, with one row per frame."""
        return np.array(values, dtype, order="C").reshape(-1, self.data_size // self.frames)

    def natural(self, arranged: Array) -> Array:
        """View rows in the solvers' layout in the shape of the user's frames."""
        return arranged.reshape(-1, *self.data_shape[1:])

    def waves(self, field: Array) -> Array:
        """Return the waves A x, flattened to one row per frame."""
        return self.forward(field).reshape(self.frames, -1)

    def moduli(self, field: Array, frames: slice = slice(None)) -> Array:
        """Return the amplitudes abs(A x) of these frames. All frames are computed."""
        return np.asarray(abs(self.waves(field)[frames]))

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array | None = None) -> Array:
        """Compute A x, let `respond` modify each frame, store Aᴴ of that, and return the sums."""
        waves = self.waves(field)
        sums = np.array([respond(wave, row) for wave, row in zip(waves, data, strict=True)])
        if out is not None:
            out[...] = self.adjoint(self.natural(waves))
        return sums

    @property
    def gains_from_blas_threads(self) -> bool:
        return True

    @functools.cached_property
    def _probe(self) -> GramProbe:
        """The estimator of the properties of AᴴA, from its products with random vectors."""
        return GramProbe(self)

    def solve_gram(self, field: Array, real: bool = False) -> None:
        """Apply the inverse of AᴴA in place, by conjugate gradients."""
        field[...] = self._probe.solved(field, real)

    def eigenvalues(self, real: bool) -> tuple[Array, Array]:
        """Estimate the eigenvalues of AᴴA and their multiplicities, by Lanczos quadrature."""
        return self._probe.eigenvalues(real)

    def shifted_step(
        self, pull: Array, towards: Array, real: bool, weight: float, shift: float
    ) -> Array:
        """Solve (weight AᴴA + shift I) x = pull + shift * towards, by conjugate gradients."""
        pull = pull + shift * towards
        if real:
            pull.imag = 0
        return self._probe.solved_roughly(pull, real, weight, shift)

    def precondition(self, field: Array, real: bool = False) -> None:
        """Divide a gradient in place by the estimated diagonal of AᴴA."""
        if real:
            field.imag = 0
        field *= self._probe.inverse_diagonal

    @functools.cached_property
    def mean_weight(self) -> float:
        """The mean of the diagonal of AᴴA, estimated from products with random vectors."""
        return float(self._probe.diagonal.mean(dtype=float))

    def unlit(self, real: bool) -> int:
        """Estimate the dimension of the null space: the field's components that no data see."""
        dark = self.field_size - int(np.count_nonzero(self._probe.diagonal))
        # A null space that is only due to too few measurements is reported elsewhere.
        if self.field_size - dark > self.data_size:
            return dark
        return dark + self._probe.unseen(real)

    def inverse_weights(self, real: bool) -> Array:
        """Estimate the diagonal of the inverse of AᴴA, in the field's shape."""
        return self._probe.variances(real)

    def lighting(self, real: bool) -> Array:
        """Return the estimated diagonal of AᴴA, flat."""
        return self._probe.diagonal.ravel()

    def weighted(self, field: Array, weights: Array) -> Array:
        """Return the field with each pixel multiplied by its weight."""
        return np.asarray(field * weights.reshape(field.shape))

    @functools.cached_property
    def evenness(self) -> float:
        """The participation ratio of the rows' squared norms, estimated from one random field."""
        waves = self.forward(random_values(np.random.default_rng(0), self.field_shape))
        return min(2 * participation(squared(waves)), 1)  # speckle alone halves it

    @property
    def redundancy(self) -> float:
        """Always 1: the measurements may duplicate each other, so the verdict requires restarts."""
        return 1.0

    @functools.cached_property
    def scrambles(self) -> bool:
        """Whether a uniform field gives speckle, and a single pixel lights much of the detector."""
        even = np.ones(self.field_shape, real_type(self.dtype))
        point = np.zeros_like(even)
        point.flat[np.argmax(self._probe.diagonal)] = 1
        of_even, of_point = (participation(abs(self.forward(each))) for each in (even, point))
        return _SPECKLE_RANGE[0] < of_even < _SPECKLE_RANGE[1] and _SPECKLE_RANGE[0] < of_point

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether a real field gives real waves, as tested on one random field."""
        waves = self.forward(random_values(np.random.default_rng(0), self.field_shape).real)
        return bool(np.linalg.norm(waves.imag) < _DOT_TOLERANCE**2 * np.linalg.norm(waves))

    def twins(self, field: Array) -> Iterator[Array]:
        """Yield the complex conjugate, which has the same data if the operator is real."""
        yield field.conj()


def _checked_output(values: Any, function: str) -> Array:
    """Return the output of a user's function as an array, checking that it is finite numbers."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or not array.ndim or not array.size:
        raise InputError(f"The {function} function must return an array of numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"The {function} function returns NaN or infinite values.")
    return array
