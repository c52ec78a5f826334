"""A smooth gain across the detector: the sinc² of a modulator's square pixels, or vignetting."""

import functools
import itertools
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Pullback, Report, Stage

_DEGREE = 4  # fits the logarithm of a sinc² to 0.2% over the whole central order
_LARGEST_LOG_GAIN = 15  # a bound, so that a wild step of the fit cannot overflow


class Envelope(Effect):
    """Multiplies every frame by exp(p), for a polynomial p of the place on the detector.

    The gain is scaled to leave the total light as it is, which fixes the field's scale.
    The values are the coefficients of p in products of Legendre polynomials, which run from -1 to
    1 across the detector. `variant` is 1 where frames that were taken to begin at zero frequency
    have it in the middle.
    """

    name, stage = "envelope", Stage.INTENSITIES

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Count the polynomial's coefficients, or return 0 without random masks or filters.

        Without those, a gain cannot be told from a darker part of the field.
        """
        operator = problem.operator
        has_one = operator.traits.exposures and operator.scrambles
        return len(_orders(len(operator.data_shape) - 1)[0]) if has_one else 0

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        """Offer both corner (0) and middle (1) for zero frequency, if its place is unknown."""
        return (0.0, 1.0) if problem.origin_is_open else (0.0,)

    @property
    def shows_centred_frames(self) -> bool | None:
        """Whether the envelope puts zero frequency in the middle; None if its place was known."""
        return bool(self.variant) if self.problem.origin_is_open else None

    @property
    def _polynomials(self) -> list[Array]:
        """For each axis of a frame, the Legendre polynomials at its pixels: (pixels, orders)."""
        if "lines" not in self.cache:
            operator = self.problem.operator
            wrapped = operator.traits.far_field and not self.variant
            lines = (np.linspace(-1, 1, length) for length in operator.data_shape[1:])
            lines = (np.fft.ifftshift(line) if wrapped else line for line in lines)
            dtype = self.problem.data.dtype
            self.cache["lines"] = [legendre.legvander(at, _DEGREE).astype(dtype) for at in lines]
        return list(self.cache["lines"])

    @functools.cached_property
    def gains(self) -> Array:
        """The gain of each pixel of a frame, in the layout of the problem's data."""
        lines, dtype = self._polynomials, self.problem.data.dtype
        logarithm = np.zeros([_DEGREE + 1] * len(lines), dtype)
        logarithm[_orders(len(lines))] = self.values
        for line in lines:
            logarithm = np.tensordot(logarithm, line, (0, 1))
        gains = self.problem.operator.arrange(logarithm[None], dtype)[0]
        np.exp(gains.clip(-_LARGEST_LOG_GAIN, _LARGEST_LOG_GAIN, out=gains), out=gains)
        gains *= float(np.sum(self._light / gains, dtype=float))
        return np.asarray(gains)

    @property
    def _light(self) -> Array:
        """Each pixel's fraction of the total measured intensity, summed over the frames."""
        if "light" not in self.cache:
            light = np.asarray(sum(np.maximum(frame, 0) ** 2 for frame in self.problem.data))
            self.cache["light"] = light / max(float(light.sum(dtype=float)), 1e-30)
        return np.asarray(self.cache["light"])

    def _moments(self, arranged: Array) -> Array:
        """Return the inner product of the frames' sum with each product of Legendre polynomials."""
        values = self.problem.operator.natural(arranged)
        for line in self._polynomials:
            values = np.tensordot(values, line, (1, 0))
        return np.asarray(values.sum(axis=0, dtype=float))

    @functools.cached_property
    def _normalisation_slopes(self) -> Array:
        """Minus the derivative of the log of the gains' normalisation, for each coefficient."""
        return self._moments((self._light / self.gains)[None])

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Multiply each frame's intensities by the pixels' gains, and also return the pullback."""
        result = given * self.gains

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Back-propagate a gradient to the intensities and to the Legendre coefficients."""
            work = slope * result  # reused below, to save an array of the frames' size
            moments = self._moments(work)
            by_logarithm = moments - moments.flat[0] * self._normalisation_slopes
            return np.multiply(slope, self.gains, out=work), by_logarithm[_orders(moments.ndim)]

        return result, pullback

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        """Divide the measured intensities by the pixels' gains."""
        return np.asarray(measured / self.gains)

    def report(self) -> Report:
        """Return the range of the gains, the Legendre orders and coefficients, and the shape."""
        gains, shape = self.gains, self.problem.operator.data_shape[1:]
        return {
            "lowest": float(gains.min()),
            "highest": float(gains.max()),
            "orders": np.transpose(_orders(len(shape))).tolist(),
            "coefficients": self.values.tolist(),
            "frame_shape": list(shape),
        }

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from reported coefficients. Refuse those for another frame shape."""
        earlier, shape = tuple(report["frame_shape"]), problem.operator.data_shape[1:]
        if earlier != shape:
            raise InputError(
                f"--calibration has an envelope for frames of {shape_text(earlier)}, but these are"
                f" {shape_text(shape)}. Crop and bin both alike, or leave it out."
            )
        return cls(problem, np.array(report["coefficients"]))

    def describe(self) -> str:
        """Return a phrase that gives the lowest and the highest gain across the detector."""
        gains = self.gains
        return f"envelope of {gains.min():.2f} to {gains.max():.2f} across the detector"


@functools.cache
def _orders(axes: int) -> tuple[tuple[int, ...], ...]:
    """List the orders of the envelope's Legendre products, as one tuple for each axis.

    These are all products up to the total degree `_DEGREE`, except the constant one.
    """
    products = itertools.product(range(_DEGREE + 1), repeat=axes)
    return tuple(zip(*(each for each in products if 0 < sum(each) <= _DEGREE), strict=True))
