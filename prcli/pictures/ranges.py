"""The colour ranges over which the preview and the report draw a field, and its pixels' shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.result import Result

_OUTLIERS = 1e-3  # the fraction of the pixels that may lie beyond each end of a range
_SAMPLE = 20_000  # pixels that are enough to find those ends
_BRIGHT = 0.15  # the phase's range ignores pixels below this fraction of the top amplitude
_WRAPPING_SPAN = 5.6  # a phase that spans more radians than this is taken to wrap
# The narrowest range of phase in radians, so that rounding errors do not fill it.
_NARROWEST_SPAN = 2e-3
# A pixel is too noisy to set a range if its standard deviation is above both this multiple of the
# best pixels' and this fraction of their amplitude.
_NOISE_OVER_BEST, _NOISE_OVER_AMPLITUDE = 3.0, 0.05


class Ranges(NamedTuple):
    """The colour ranges of a field: amplitudes from 0 to `top`, and the `phase`'s in radians.

    `phase` is None if the phase wraps, and so needs a cyclic colour map.
    """

    top: float
    phase: tuple[float, float] | None

    @classmethod
    def of(cls, planes: Sequence[Array], deviations: Sequence[Array] = ()) -> "Ranges":
        """Choose the ranges for these planes of a field, ignoring outliers and noisy pixels.

        `deviations` holds each pixel's standard deviation, if that is known.
        """
        values = np.concatenate([plane.ravel() for plane in planes])
        counted = np.flatnonzero(np.isfinite(values) & (values != 0))
        # The stride is odd, so that it does not keep to the same columns if the width is even.
        stride = 2 * (len(counted) // (2 * _SAMPLE)) + 1
        counted = counted[::stride]
        values = values[counted].astype(complex)
        if deviations:
            values = _well_lit(values, np.concatenate([d.ravel() for d in deviations])[counted])
        if not len(values):
            return cls(1.0, None)
        top = float(np.quantile(abs(values), 1 - _OUTLIERS))
        bright = values[abs(values) >= _BRIGHT * top]
        weights, ends = abs(bright / top).clip(max=1) ** 2, [_OUTLIERS, 1 - _OUTLIERS]
        low, high = np.quantile(np.angle(bright), ends, weights=weights, method="inverted_cdf")
        margin = max(_NARROWEST_SPAN - (high - low), 0) / 2
        return cls(top, None if high - low > _WRAPPING_SPAN else (low - margin, high + margin))

    def lightness(self, plane: Array) -> Array:
        """Return how light to draw each pixel's phase, from 0 to 1: dark at a low amplitude."""
        return np.asarray(np.sqrt(np.nan_to_num(2 * abs(plane) / self.top).clip(0, 1)))


def _well_lit(values: Array, deviations: Array) -> Array:
    """Return the values without those that are noisy and far noisier than the best."""
    known = deviations > 0
    if not known.any():
        return values
    limit = _NOISE_OVER_BEST * np.quantile(deviations[known], 0.05)
    limit = max(
        limit, _NOISE_OVER_AMPLITUDE * np.median(abs(values[known & (deviations <= limit)]))
    )
    return np.asarray(values[~(deviations > limit)])


def like_field(result: Result, name: str) -> Array | None:
    """Return the result's array `name` if it has a value for each pixel, and otherwise None."""
    values, shape = result.arrays.get(name), result.field.shape
    if values is None or values.shape not in (shape, shape[1:]):
        return None
    return np.broadcast_to(values, shape)


def pixel_aspect(result: Result) -> float:
    """Return the height of the field's pixel over its width."""
    sizes = result.facts.get("field_pixel_size") or []
    return float(sizes[0] / sizes[1] if len(sizes) == 2 else result.facts.get("pixel_aspect") or 1)
