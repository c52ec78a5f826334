"""A probe that is stepped across the field: ptychography."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, Shape, shape_text, squared
from prcli.errors import InputError
from prcli.fourier import shift_ramp
from prcli.operators.base import ForwardModel, Traits, as_complex
from prcli.operators.free_space import FreeSpace
from prcli.operators.strays import stray_positions

_SMALLEST_SIDE = 8  # the fewest pixels along a side of a frame
_UNITS = (
    "Positions that name no unit are in field pixels, or in metres where their format says so:"
    " check their units, and give --position-unit."
)


class Axes(NamedTuple):
    """How a scan's motor coordinates map onto the camera's axes: a swap, signs, then a rotation.

    A positive rotation takes the direction of increasing rows towards that of increasing columns.
    """

    swapped: bool
    signs: tuple[int, int]
    degrees: float = 0.0

    @property
    def negated(self) -> "Axes":
        """These axes with both signs reversed."""
        return self._replace(signs=(-self.signs[0], -self.signs[1]))

    @property
    def unturned(self) -> "Axes":
        """These axes with the same swap and signs, but no rotation."""
        return self._replace(degrees=0.0)

    @property
    def matrix(self) -> Array:
        """The 2×2 matrix M for which positions @ M lie along the camera's rows and columns."""
        cos, sin = math.cos(math.radians(self.degrees)), math.sin(math.radians(self.degrees))
        order = np.eye(2)[::-1] if self.swapped else np.eye(2)
        return np.asarray((order * self.signs) @ [[cos, sin], [-sin, cos]])

    def turned(self, degrees: float) -> "Axes":
        """Return these axes rotated further. Quarter turns go into the swap and the signs."""
        return Axes.of(self._replace(degrees=self.degrees + degrees).matrix)

    @staticmethod
    def of(matrix: Array) -> "Axes":
        """Split an orthogonal matrix into a swap, signs and a rotation of at most 45 degrees."""
        nearest = max(AXES, key=lambda axes: round(float(np.sum(axes.matrix * matrix)), 9))
        cos, sin = (nearest.matrix.T @ matrix)[0]
        return nearest._replace(degrees=round(math.degrees(math.atan2(sin, cos)), 6) + 0.0)

    def __str__(self) -> str:
        """Write the swap and the signs as text, such as "-column,row", without the rotation."""
        names = ("column", "row") if self.swapped else ("row", "column")
        signs = ("-" if sign < 0 else "" for sign in self.signs)
        return ",".join(sign + name for sign, name in zip(signs, names, strict=True))


# The first is as given, and the last four are the first four, negated.
AXES = tuple(
    Axes(swapped, (a, a * b)) for a in (1, -1) for swapped in (False, True) for b in (1, -1)
)


class Scan(ForwardModel):
    """A ptychographic scan, in which a probe is stepped across the field.

    Frame j holds the sum over modes m of abs(T(probe[m] * x[window j]))**2. T is the unitary DFT
    or, given a `distance`, the angular spectrum's propagator. Window j has the probe's shape and
    starts at the whole pixel nearest to positions[j]. The probe is moved by the remainder with a
    Fourier shift, which in the near field is undone before the detector.

    Args:
        positions: (row, column) for each frame, in field pixels. If a window would start before
            the field's first pixel, all are moved by whole pixels so that none does.
        probe: (rows, columns) or (modes, rows, columns), centred. `reconstruct` takes it as a
            first guess. Leave it out if it is unknown.
        shape: A frame's shape, if there is no probe.
        distance: From the sample to a near-field detector, in any one unit of length.
        wavelength: Needed with a distance.
        pixel_size: The detector's, or one for each axis. Needed with a distance.
        focus_distance: From the focus to the sample, positive downstream. In the near field it
            makes a cone beam, whose magnification is (focus_distance + distance) / focus_distance.
            In the far field only its sign counts, which chooses between the field and its twin.
        detector_distance: From the sample to a far-field detector. With the wavelength and the
            pixel size, it gives the size of the field's pixels.
        position_unit: The length of 1 in `positions`, if they are not in field pixels.
        field_shape: By default, the smallest that holds all the windows.
        field_pixel_size: A far field's, or one for each axis, in place of the lengths that give it.
        rotation: The turn of the scan's axes against the camera's in degrees, from the rows'
            direction towards the columns'. `positions` are turned by it. By default they are not,
            and `reconstruct` searches for the angle.

    Example:
        >>> import numpy as np, prcli
        >>> scan = prcli.Scan([(0, 0), (0, 5.5), (6, 2)], np.ones((16, 16)))
        >>> scan.field_shape, scan.intensities(np.ones(scan.field_shape)).shape
        ((22, 22), (3, 16, 16))
    """

    model = "scan"

    def __init__(
        self,
        positions: Array | Sequence[Sequence[float]],
        probe: Array | None = None,
        *,
        shape: Shape | None = None,
        distance: float | None = None,
        wavelength: float | None = None,
        pixel_size: float | Sequence[float] | None = None,
        focus_distance: float | None = None,
        detector_distance: float | None = None,
        position_unit: float | None = None,
        field_shape: Shape | None = None,
        field_pixel_size: float | Sequence[float] | None = None,
        rotation: float | None = None,
    ) -> None:
        """Compute the propagator, the field's pixel size and shape, and the positions in pixels."""
        self.probe = None if probe is None else _checked_probe(probe, shape)
        self.shape = tuple(shape or ()) if self.probe is None else self.probe.shape[1:]
        if len(self.shape) != 2 or min(self.shape) < _SMALLEST_SIDE:
            raise InputError(
                "A scan needs a probe or a frame's shape, of"
                f" {_SMALLEST_SIDE}x{_SMALLEST_SIDE} or more."
            )
        self.response: Array | None = None  # the near field's transfer function, in DFT order
        self.pixel_sizes: tuple[float, ...] | None = None  # of the field
        self.traits = Traits(far_field=distance is None, exposures=True)
        if distance is not None:
            if wavelength is None or pixel_size is None:
                raise InputError("A near-field scan needs the wavelength and the pixel size.")
            zoom = magnification(distance, focus_distance)
            space = FreeSpace.of(
                self.shape, wavelength, np.divide(pixel_size, abs(zoom)).tolist(), 0
            )
            self.response = space.responses(np.array([distance / zoom]))[0]
            self.pixel_sizes = space.pixel_sizes
        elif field_pixel_size is not None:
            self.pixel_sizes = tuple(np.broadcast_to(field_pixel_size, 2).tolist())
        elif wavelength and detector_distance and pixel_size is not None:
            sizes = wavelength * detector_distance / np.multiply(self.shape, pixel_size)
            self.pixel_sizes = tuple(sizes.tolist())

        if position_unit and not self.pixel_sizes:
            raise InputError(
                "Positions with a unit need the wavelength, the pixel size and a distance."
            )
        self._pixels_a_unit = np.ones(2)
        if position_unit and self.pixel_sizes:
            self._pixels_a_unit = position_unit / np.array(self.pixel_sizes)
        self.rotation, self._given = rotation, _checked_positions(positions)
        self.stated_axes = AXES[0]._replace(degrees=rotation or 0.0)
        positions = self.along(self.stated_axes)
        self.positions = positions - np.minimum(np.rint(positions).min(axis=0), 0)
        self.frames, self.focus_distance = len(positions), focus_distance
        self.data_shape = (self.frames, *self.shape)
        least = tuple(int(n) for n in np.rint(self.positions).max(axis=0) + self.shape)
        self.field_shape = tuple(field_shape or least)
        if len(self.field_shape) != 2 or min(np.subtract(self.field_shape, least)) < 0:
            raise InputError(f"These windows need a field of at least {shape_text(least)}.")

    @property
    def deflection(self) -> Array:
        """The shift of a frame, in detector pixels, for a probe tilt of 1 radian per pixel."""
        steps = 2 * np.pi / np.array(self.shape)  # the spacing of the DFT's frequencies
        if self.response is None:
            return np.asarray(1 / steps)
        lags = np.angle(self.response[0, 0] / self.response[[1, 0], [0, 1]])
        return np.asarray(2 * lags / steps**2)

    def along(self, axes: Axes) -> Array:
        """Return the scan positions in field pixels, reading the given coordinates with `axes`."""
        return np.asarray(self._given @ axes.matrix * self._pixels_a_unit)

    def axes_towards(self, positions: Array) -> Axes:
        """Return the axes that best map the given coordinates onto `positions`, ignoring a shift.

        This is the orthogonal Procrustes problem.
        """
        given = self._given - self._given.mean(axis=0)
        left, _, right = np.linalg.svd(given.T @ (positions / self._pixels_a_unit))
        return Axes.of(left @ right)

    def of_frames(self, chosen: Array) -> "Scan":
        """Return the scan of some of the frames, on the same field."""
        part = copy.copy(self)
        part._given, part.positions = self._given[chosen], self.positions[chosen]
        part.frames, part.data_shape = len(chosen), (len(chosen), *self.shape)
        return part

    def forward(self, field: Array) -> Array:
        """Return the waves: (frames, rows, columns), or (frames, modes, ...) for several modes."""
        field = _checked_shape(field, self.field_shape, "a field")
        waves = np.stack([self._waves(field, frame) for frame in range(self.frames)])
        return waves.reshape(self._wave_shape)

    def intensities(self, field: Array) -> Array:
        """Return the frames, each summed over the modes."""
        field = _checked_shape(field, self.field_shape, "a field")
        return np.stack([squared(self._waves(field, j)).sum(axis=0) for j in range(self.frames)])

    def adjoint(self, waves: Array) -> Array:
        """Return the conjugate transpose of `forward`, applied to waves."""
        waves = _checked_shape(waves, self._wave_shape, "waves").reshape(
            self.frames, -1, *self.shape
        )
        field = np.zeros(self.field_shape, np.result_type(waves, self._spectra))
        for frame, spectra in enumerate(waves):
            window, ramp = _place(self._spectra, self.positions[frame])
            if self.response is not None:
                spectra = np.fft.fft2(spectra, norm="ortho") * self.response.conj() * ramp
            exits = np.fft.ifft2(spectra, norm="ortho")
            field[window] += (np.fft.ifft2(self._spectra * ramp).conj() * exits).sum(axis=0)
        return field

    def least_squares(self, waves: Array) -> Array:
        """Return the minimum-norm field x that minimises norm(forward(x) - waves)."""
        light = illumination(self.field_shape, np.fft.ifft2(self._spectra), self.positions)
        return np.asarray(
            self.adjoint(waves) / np.where(light > 1e-12 * light.max(), light, np.inf)
        )

    def require_overlap(self) -> None:
        """Raise InputError if the scan positions coincide, or are too far apart to overlap."""
        extent = np.ptp(self.positions, axis=0)
        if not extent.any():
            raise InputError(
                f"All {self.frames} positions are one point, so this is no scan."
                " Check that they were read from the motors that moved."
            )
        if extent.max() < 1:
            raise InputError(
                f"All positions lie within {extent.max():.2g} of a pixel, so they repeat one point."
                f"\n{_UNITS}"
            )
        gap = float(np.median(nearest_distances(self.positions / self.shape)))
        if gap >= 1:
            raise InputError(
                f"The windows do not overlap: neighbouring positions are about {gap:.3g} times a"
                f" frame's {shape_text(self.shape)} pixels apart.\n{_UNITS}"
            )

    @functools.cached_property
    def _spectra(self) -> Array:
        """The 2-D DFT of each probe mode. Raises InputError if the scan has no probe."""
        if self.probe is None:
            raise InputError("This scan has no probe, so only reconstruct can use it.")
        return np.fft.fft2(self.probe)

    @property
    def _wave_shape(self) -> Shape:
        """The shape of what `forward` returns, with an axis of modes only if there are several."""
        modes = len(self._spectra)
        return self.data_shape if modes == 1 else (self.frames, modes, *self.shape)

    def _waves(self, field: Array, frame: int) -> Array:
        """Return one frame's waves at the detector, as (modes, rows, columns)."""
        return detector_waves(field, self._spectra, self.positions[frame], self.response)


def detector_waves(field: Array, spectra: Array, position: Array, response: Array | None) -> Array:
    """Return one frame's wave for each mode, given the DFTs of the probe's modes."""
    window, ramp = _place(spectra, position)
    waves = np.fft.fft2(np.fft.ifft2(spectra * ramp) * field[window], norm="ortho")
    if response is None:
        return waves
    return np.fft.ifft2(waves * (response * ramp.conj()).astype(waves.dtype), norm="ortho")


def illumination(
    shape: Shape, probe: Array, positions: Array, exposures: Array | float = 1.0
) -> Array:
    """Return the intensity that each pixel of a field gets, summed over the frames."""
    light, spectra = np.zeros(shape), np.fft.fft2(probe)
    for position, exposure in zip(
        positions, np.broadcast_to(exposures, len(positions)), strict=True
    ):
        window, ramp = _place(spectra, position)
        light[window] += exposure * squared(np.fft.ifft2(spectra * ramp)).sum(axis=0)
    return light


def _place(spectra: Array, position: Array) -> tuple[tuple[slice, ...], Array]:
    """Return the field's window at a scan position, and the DFT ramp for its subpixel shift."""
    corner, shape = np.rint(position).astype(int), spectra.shape[1:]
    window = tuple(slice(at, at + n) for at, n in zip(corner, shape, strict=True))
    return window, shift_ramp(shape, position - corner).astype(spectra.dtype)


def magnification(distance: float, focus_distance: float | None) -> float:
    """Return a cone beam's geometric magnification, or 1 without a focus distance.

    By the Fresnel scaling theorem, a cone beam is equivalent to a plane wave with the pixel size
    and the distance both divided by this.
    """
    if focus_distance is None:
        return 1.0
    if not focus_distance or not focus_distance + distance:
        raise InputError(
            "In the near field, neither the sample nor the detector can be at the focus."
            " Check --focus-distance."
        )
    return (focus_distance + distance) / focus_distance


def nearest_distances(points: Array) -> Array:
    """Return the distance to the nearest distinct point, for a sample of up to 256 points.

    The distance is the larger of those along the two axes.
    """
    sample = points[:: len(points) // 256 + 1]
    gaps = (abs(points - point).max(axis=1) for point in sample)
    return np.array([gap.min(where=gap > 0, initial=np.inf) for gap in gaps])


def _checked_positions(positions: Array | Sequence[Sequence[float]]) -> Array:
    """Return scan positions as floats of shape (frames, 2), refusing NaNs and far outliers."""
    values = np.asarray(positions)
    if values.dtype.kind not in "iuf" or values.ndim != 2 or values.shape[1] != 2:
        raise InputError(
            f"The positions are {shape_text(values.shape)} of {values.dtype}, but each frame"
            " needs two real numbers: its row and its column."
        )
    if not values.size or not np.isfinite(values).all():
        raise InputError("Some positions are missing, NaN or infinite.")
    values = values.astype(float)
    if len(strays := np.flatnonzero(stray_positions(values))):
        raise InputError(
            f"Position {strays[0]}, counting from 0, lies far from all the others."
            " Correct it, or leave its frame out."
        )
    return values


def _checked_probe(probe: Array, shape: Shape | None) -> Array:
    """Return a probe as complex (modes, rows, columns), after checking its shape and values."""
    values = as_complex(probe, "probe")
    if values.ndim not in (2, 3) or values.shape[-2:] != tuple(shape or values.shape[-2:]):
        wanted = f"a frame's shape, {shape_text(shape)}" if shape else "rows and columns"
        raise InputError(
            f"The probe is {shape_text(values.shape)}, but each of its modes needs {wanted}."
        )
    if not np.isfinite(values).all() or not values.any():
        raise InputError("The probe is all zero or not finite.")
    return values.reshape(-1, *values.shape[-2:])


def _checked_shape(values: Array, shape: Shape, what: str) -> Array:
    """Return values as an array, or raise InputError if they do not have this shape."""
    if np.shape(values) != shape:
        raise InputError(
            f"This scan takes {what} of shape {shape_text(shape)},"
            f" not {shape_text(np.shape(values))}."
        )
    return np.asarray(values)
