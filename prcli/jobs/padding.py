"""Extends a near field's arrays over the margin that the detector does not see."""

import numpy as np

from prcli.arrays import Array, Shape
from prcli.operators.base import Operator


def padded_frames(intensities: Array, operator: Operator) -> Array:
    """Add unmeasured pixels. Frames of any other shape are left for the caller to refuse."""
    margin = 2 * operator.padding
    seen = (operator.frames, *(n - margin for n in operator.data_shape[1:]))
    if not margin or intensities.shape != seen:
        return intensities
    widths = [(0, 0), *[(0, margin)] * (len(seen) - 1)]
    values = intensities.astype(np.result_type(intensities, np.float32))
    return np.pad(values, widths, constant_values=np.nan)


def padded_field(values: Array | None, operator: Operator) -> Array | None:
    """Continue a start or a support from its edges. The margin wraps round to the first pixels."""
    if values is None or values.shape == operator.field_shape:
        return values
    if values.shape != visible_shape(operator):
        return values
    extended = np.pad(values, operator.padding, "edge")
    return np.roll(extended, -operator.padding, tuple(range(values.ndim)))


def visible_shape(operator: Operator) -> Shape:
    return operator.visible(np.broadcast_to(0, operator.field_shape)).shape
