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
_STEEPEST = 15  # of the logarithm, so that a wild step of the fit cannot overflow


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
        """Without random masks or filters, a gain looks just like a darker part of the field."""
        operator = problem.operator
        has_one = operator.traits.exposures and operator.scrambles
        return len(_orders(len(operator.data_shape) - 1)[0]) if has_one else 0

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        return (0.0, 1.0) if problem.origin_is_open else (0.0,)

    @property
    def shows_centred_frames(self) -> bool | None:
        return bool(self.variant) if self.problem.origin_is_open else None

    @property
    def _lines(self) -> list[Array]:
        """For each axis of a frame, the polynomials at its pixels."""
        if "lines" not in self.cache:
            operator = self.problem.operator
            wrapped = operator.traits.far_field and not self.variant
            lines = (np.linspace(-1, 1, length) for length in operator.data_shape[1:])
            self.cache["lines"] = [
                legendre.legvander(np.fft.ifftshift(line) if wrapped else line, _DEGREE)
                for line in lines
            ]
        return list(self.cache["lines"])

    @property
    def gains(self) -> Array:
        """The gain of each pixel, in a frame's shape."""
        lines = self._lines
        logarithm = np.zeros([_DEGREE + 1] * len(lines))
        logarithm[_orders(len(lines))] = self.values
        for line in lines:
            logarithm = np.tensordot(logarithm, line, (0, 1))
        gains = np.exp(logarithm.clip(-_STEEPEST, _STEEPEST))
        return np.asarray(gains * np.sum(self._light / gains))

    @property
    def _light(self) -> Array:
        """Each pixel's share of all the measured light."""
        if "light" not in self.cache:
            light = sum(np.maximum(frame, 0, dtype=float) ** 2 for frame in self.problem.data)
            light = self.problem.operator.natural(np.asarray(light)[None])[0]
            self.cache["light"] = light / max(light.sum(), 1e-30)
        return np.asarray(self.cache["light"])

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        operator, gains = self.problem.operator, self.gains
        arranged = operator.arrange(gains[None], given.dtype)

        def pullback(slope: Array) -> tuple[Array, Array]:
            by_gains = operator.natural(np.einsum("lp,lp->p", slope, given)[None])[0]
            by_logarithm = by_gains * gains - np.sum(by_gains * gains) * self._light / gains
            for line in self._lines:
                by_logarithm = np.tensordot(by_logarithm, line, (0, 0))
            return slope * arranged, by_logarithm[_orders(gains.ndim)]

        return given * arranged, pullback

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        return np.asarray(
            measured / self.problem.operator.arrange(self.gains[None], measured.dtype)
        )

    def report(self) -> Report:
        gains = self.gains
        return {
            "lowest": float(gains.min()),
            "highest": float(gains.max()),
            "orders": np.transpose(_orders(gains.ndim)).tolist(),
            "coefficients": self.values.tolist(),
            "frame_shape": list(gains.shape),
        }

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        earlier, shape = tuple(report["frame_shape"]), problem.operator.data_shape[1:]
        if earlier != shape:
            raise InputError(
                f"--calibration has an envelope for frames of {shape_text(earlier)}, but these are"
                f" {shape_text(shape)}. Crop and bin both alike, or leave it out."
            )
        return cls(problem, np.array(report["coefficients"]))

    def describe(self) -> str:
        gains = self.gains
        return f"envelope of {gains.min():.2f} to {gains.max():.2f} across the detector"


@functools.cache
def _orders(axes: int) -> tuple[tuple[int, ...], ...]:
    """Return, for each axis, its polynomial's order in each product but the constant one."""
    products = itertools.product(range(_DEGREE + 1), repeat=axes)
    return tuple(zip(*(each for each in products if 0 < sum(each) <= _DEGREE), strict=True))
