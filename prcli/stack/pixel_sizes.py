"""The size and the shape of the field's pixels."""

import numpy as np

from prcli.detector.frames import Frames
from prcli.lengths import Lengths
from prcli.operators.base import Operator
from prcli.settings import Settings


def field_pixel_size(settings: Settings, frames: Frames, operator: Operator) -> list[float] | None:
    """Return the field's pixel size along each axis in metres, or None if it is not known.

    That of a 3-D pattern would need the angles of the rocking scan too.
    """
    shape, model = operator.data_shape[1:], settings.model
    lengths = Lengths.of(settings, frames, len(shape))
    if model.mask_pixel_size:
        return [model.mask_pixel_size] * len(shape)
    if model.distances:
        return list(lengths.pixel_sizes or ())
    if model.given_wavelength or model.pixel_size or model.detector_distance:
        lengths.require("The far field's pixel size", frames.name, far_field=True)
    sizes = lengths.far_field_sizes()
    if not (any(sizes) and operator.traits.far_field and len(shape) < 3):
        return None
    return [size / n for n, size in zip(shape, sizes, strict=True)]


def pixel_aspect(settings: Settings, operator: Operator) -> float | None:
    """Return the height over the width of a field pixel for a single 2-D pattern, or else None.

    The camera's pixels are taken to be square.
    """
    if not operator.traits.needs_support or len(operator.field_shape) != 2:
        return None
    rows, columns = np.multiply(operator.field_shape, settings.detector.bin or 1).tolist()
    return float(columns / rows)
