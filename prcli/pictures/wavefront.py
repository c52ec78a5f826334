"""A pupil's wavefront, and its first Zernike terms in Noll's order (J. Opt. Soc. Am. 66, 207)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array, participation, squared
from prcli.pictures.unwrapping import bright_pixels, unwrapped

# Noll's terms 4 to 15: the name, the radial order, and the azimuthal order (negative for a sine).
TERMS = (
    ("defocus", 2, 0),
    ("astigmatism 45°", 2, -2),
    ("astigmatism 0°", 2, 2),
    ("coma y", 3, -1),
    ("coma x", 3, 1),
    ("trefoil y", 3, -3),
    ("trefoil x", 3, 3),
    ("spherical", 4, 0),
    ("second astigmatism 0°", 4, 2),
    ("second astigmatism 45°", 4, -2),
    ("quadrafoil 0°", 4, 4),
    ("quadrafoil 22.5°", 4, -4),
)
_PISTON_AND_TILTS = ((0, 0), (1, 1), (1, -1))  # these only say where the point source was
# A point source's pupil fills at least this fraction of the aperture, and neighbouring pixels of it
# have at least this correlation.
_LEAST_FILLED, _LEAST_CORRELATION = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Wavefront:
    """A pupil's unwrapped phase in waves, without piston and tilt, and its Zernike coefficients.

    `x` and `y` are the coordinates of the columns and the rows, in aperture radii.
    """

    x: Array
    y: Array
    waves: Array  # NaN where the pupil is dark
    coefficients: Array  # of TERMS: each one's root mean square over the aperture

    @classmethod
    def of(cls, pupil: Array, radii: Sequence[float]) -> "Wavefront | None":
        """Unwrap a centred pupil's phase, and fit Zernike polynomials by weighted least squares.

        `radii` is the aperture's radius in pixels along each axis. Return None unless the pupil is
        filled and smooth, as that of a point source is.
        """
        y, x = ((np.arange(n) - n // 2) / at for n, at in zip(pupil.shape, radii, strict=True))
        place = x + 1j * y[:, None]
        steps = [np.vdot(pupil, np.roll(pupil, -1, axis)) for axis in (0, 1)]
        power = squared(pupil[abs(place) <= 1])
        if not (
            participation(power) > _LEAST_FILLED
            and min(map(abs, steps)) > _LEAST_CORRELATION * power.sum()
        ):
            return None
        # A point far from the middle would turn the phase too fast for the unwrapping.
        rows, columns = np.indices(pupil.shape)
        level = pupil * np.exp(-1j * (np.angle(steps[0]) * rows + np.angle(steps[1]) * columns))
        bright = bright_pixels(pupil)
        waves = unwrapped(level * np.exp(-1j * np.angle(level.sum())), bright) / (2 * np.pi)
        orders = (*_PISTON_AND_TILTS, *(term[1:] for term in TERMS))
        basis = np.stack([zernike(*order, place[bright]) for order in orders], axis=1)
        weights = abs(pupil[bright])
        fitted = np.linalg.lstsq(basis * weights[:, None], waves[bright] * weights)[0]
        waves[bright] -= basis[:, : len(_PISTON_AND_TILTS)] @ fitted[: len(_PISTON_AND_TILTS)]
        return cls(x, y, waves, fitted[len(_PISTON_AND_TILTS) :])


def zernike(radial: int, azimuthal: int, place: Array) -> Array:
    """Evaluate a Zernike polynomial at points x + iy, with unit mean square on the unit disc."""
    from scipy.special import eval_jacobi

    turns = abs(azimuthal)
    profile = eval_jacobi((radial - turns) // 2, 0, turns, 2 * squared(place) - 1)
    around = (place**turns).imag if azimuthal < 0 else (place**turns).real
    return np.asarray(math.sqrt((radial + 1) * (2 if turns else 1)) * profile * around)
