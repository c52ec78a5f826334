"""The head phantom of Shepp and Logan (1974), with the usual raised contrast."""

import numpy as np

from prcli.arrays import Array, Shape

# Each ellipse's added value, half axes, centre, and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0, 0),
    (-0.8, 0.6624, 0.874, -0.0184j, 0),
    (-0.2, 0.11, 0.31, 0.22, -18),
    (-0.2, 0.16, 0.41, -0.22, 18),
    (0.1, 0.21, 0.25, 0.35j, 0),
    (0.1, 0.046, 0.046, 0.1j, 0),
    (0.1, 0.046, 0.046, -0.1j, 0),
    (0.1, 0.046, 0.023, -0.08 - 0.605j, 0),
    (0.1, 0.023, 0.023, -0.606j, 0),
    (0.1, 0.023, 0.046, 0.06 - 0.605j, 0),
)


def shepp_logan(shape: Shape) -> Array:
    """Return the Shepp-Logan phantom as a real image of this shape."""
    places = np.linspace(-1, 1, shape[1]) + 1j * np.linspace(1, -1, shape[0])[:, None]
    image = np.zeros(shape)
    for value, width, height, centre, tilt in _ELLIPSES:
        own = (places - centre) * np.exp(-1j * np.radians(tilt))
        image += value * (np.hypot(own.real / width, own.imag / height) <= 1)
    return image
