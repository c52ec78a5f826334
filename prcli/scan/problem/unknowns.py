"""A scan's unknowns besides the field and the probe. Each is declared once, here.

A solver sees an unknown as a table of real values, with a row for each frame or one for the whole
scan. The unknown converts between that table and its attribute of `ScanEstimate`, collects its
gradient from a sweep's sums, scales that gradient into a step, and reports itself to the user.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from prcli.arrays import Array
from prcli.kernels import windows
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.motion import path_steps

PROBE, POSITIONS, EXPOSURES, BACKGROUND = "probe", "positions", "exposures", "background"
POINTING, TRAVEL = "pointing", "travel"
STRETCH = "stretch"  # frees the positions to stretch, shear and turn as a whole

Report = tuple[dict[str, Any], str]  # the values in the user's units, and the same in a few words


class Given(NamedTuple):
    """The user's positions and units, which a report of fitted terms refers to."""

    positions: Array  # the user's scan positions, in pixels of the estimate's field
    degrees: float  # the rotation that has been applied to those positions already
    unit: float  # the solvers' intensity for 1 in the user's data
    deflection: Array  # the detector's pixels by which a tilt of 1 radian a pixel moves a frame
    pixel_sizes: tuple[float, ...] | None  # of the field, in metres


class Scales(Protocol):
    """Divides gradients by the misfit's curvature. See prcli.scan.solvers.curvature."""

    measurements: int

    def position_step(self, gradient: Array, stretch: bool) -> Array:
        """Return the Newton step of the positions, with an affine part only if `stretch`."""

    def exposure_step(self, gradient: Array) -> Array:
        """Return the Newton step of the logarithms of the exposures."""

    def pointing_step(self, gradient: Array) -> Array:
        """Return the Newton step of the probe's tilts, which is smooth in time."""

    def travel_step(self, gradient: Array) -> Array:
        """Return the Newton step of a fly scan's travel, which scales all frames' alike."""


class Unknown(ABC):
    """One calibration term of a scan: how a solver stores it, steps it and reports it."""

    name: ClassVar[str]  # of the attribute of ScanEstimate, and of the term in --calibrate
    per_frame: ClassVar[bool] = True
    row: ClassVar[tuple[int, ...]] = ()  # the shape of a row of values

    def shape(self, frames: int) -> tuple[int, ...]:
        """Return the shape of the table of values, for a scan of this many frames."""
        return (frames if self.per_frame else 1, *self.row)

    @abstractmethod
    def values(self, estimate: ScanEstimate) -> Array:
        """Convert the estimate's attribute into the table of real values that a solver changes."""

    @abstractmethod
    def attribute(self, values: Array, corners: Array) -> Any:
        """Convert a solver's values into the estimate's attribute, given the windows' corners."""

    @abstractmethod
    def add_gradient(
        self, gradient: Array, values: Array, frames: Array | slice, sums: Array
    ) -> None:
        """Add to `gradient` the loss's derivatives by the values, from some frames' `sums`."""

    @abstractmethod
    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Precondition a gradient by dividing it by the misfit's approximate curvature."""

    def descent_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array | None:
        """Return the step for gradient descent, which has no line search, or None to stay put."""
        return None

    @abstractmethod
    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Return the fitted term in the user's units, as entries for the JSON and as a phrase."""


class PositionShifts(Unknown):
    """The scan positions. The values are each window's shift from its corner, in pixels."""

    name, row = POSITIONS, (2,)

    def values(self, estimate: ScanEstimate) -> Array:
        """Return each scan position's sub-pixel offset from its window's corner."""
        return np.asarray(estimate.positions - estimate.corners)

    def attribute(self, values: Array, corners: Array) -> Array:
        """Return the scan positions: the windows' corners plus these offsets."""
        return np.asarray(corners + values)

    def add_gradient(
        self, gradient: Array, values: Array, frames: Array | slice, sums: Array
    ) -> None:
        """Add the loss's derivatives by these frames' scan positions to `gradient`."""
        gradient[frames] += sums[:, windows.BY_POSITION]

    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the positions' Newton step, with an affine part only if the stretch is free."""
        return scales.position_step(gradient, STRETCH in free)

    def descent_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the positions' Newton step, limited to one pixel along each axis."""
        return self.newton_step(gradient, scales, free).clip(-1, 1)

    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Report how far the positions moved, and the stretch and rotation that fit the moves."""
        moves = estimate.positions - given.positions
        places = given.positions - given.positions.mean(axis=0)
        slopes, lengths = np.linalg.lstsq(places, moves, rcond=1e-3)[0], np.hypot(*moves.T)
        typical, stretch = math.sqrt(np.mean(lengths**2)), (1 + np.diag(slopes)).tolist()
        rotation = given.degrees + math.degrees((slopes[0, 1] - slopes[1, 0]) / 2)
        text = f"positions moved by {typical:.2g} pixels rms"
        explained = np.sum((places @ slopes) ** 2)
        if explained > np.sum(lengths**2) / 2 or given.degrees:  # most of the moves are affine
            text += f", stretched by {stretch[0]:.3f} and {stretch[1]:.3f}"
            text += f" and turned by {rotation:.2f} degrees"
        moved = {"rms_move": typical, "largest_move": float(lengths.max())}
        return moved | {"stretch": stretch, "rotation": rotation}, text


class FrameExposures(Unknown):
    """The frames' exposures. The values are the logarithms of the factors on the amplitudes."""

    name = EXPOSURES

    def values(self, estimate: ScanEstimate) -> Array:
        """Return the logarithm of each frame's factor on the amplitudes: log(exposure) / 2."""
        return np.asarray(np.log(estimate.exposures) / 2)

    def attribute(self, values: Array, corners: Array) -> Array:
        """Return each frame's exposure, the factor exp(2 * value) on its intensities."""
        return np.asarray(np.exp(2 * values), float)

    def add_gradient(
        self, gradient: Array, values: Array, frames: Array | slice, sums: Array
    ) -> None:
        """Add the loss's derivatives by these frames' logarithmic exposures to `gradient`."""
        gradient[frames] += sums[:, windows.BY_EXPOSURE]

    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the Newton step of log(exposure), halved because the values are for amplitudes."""
        return scales.exposure_step(gradient) / 2

    def descent_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the exposures' full Newton step."""
        return self.newton_step(gradient, scales, free)

    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Report each frame's exposure factor, and their range in words."""
        factors = estimate.exposures
        text = f"exposures {factors.min():.3f} to {factors.max():.3f} of their mean"
        return {"factors": factors.tolist()}, text


class BackgroundLevel(Unknown):
    """A constant background intensity. The value is its square root, so it cannot be negative."""

    name, per_frame = BACKGROUND, False

    def values(self, estimate: ScanEstimate) -> Array:
        """Return the square root of the background intensity, as a table of one value."""
        return np.array([math.sqrt(estimate.background)])

    def attribute(self, values: Array, corners: Array) -> float:
        """Return the background intensity, which is the square of the value."""
        return float(values[0]) ** 2

    def add_gradient(
        self, gradient: Array, values: Array, frames: Array | slice, sums: Array
    ) -> None:
        """Add the loss's derivative by the background's square root, summed over these frames."""
        gradient[0] += float(values[0]) * sums[:, windows.BY_BACKGROUND].sum()

    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Divide the gradient by the number of measurements, which stands for the curvature."""
        return gradient / scales.measurements

    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Report the background level in the units of the user's intensities."""
        level = estimate.background / given.unit
        return {"level": level}, f"background of {level:.4g}"


class _Motion(Unknown):
    """An optional term with a (row, column) vector for each frame, which solvers take as it is."""

    row = (2,)
    slopes: ClassVar[slice]  # the columns of a sweep's sums

    def values(self, estimate: ScanEstimate) -> Array:
        """Return the estimate's (row, column) vector for each frame, unchanged."""
        return np.asarray(getattr(estimate, self.name))

    def attribute(self, values: Array, corners: Array) -> Array:
        """Return a copy of the frames' vectors in double precision."""
        return values.astype(float)

    def add_gradient(
        self, gradient: Array, values: Array, frames: Array | slice, sums: Array
    ) -> None:
        """Add the loss's derivatives by these frames' vectors to `gradient`."""
        gradient[frames] += sums[:, self.slopes]


class Pointing(_Motion):
    """The beam's direction drifts smoothly with time, which moves the frames on the detector."""

    name, slopes = POINTING, windows.BY_POINTING

    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the Newton step of the probe's tilts, restricted to drifts smooth in time."""
        return scales.pointing_step(gradient)

    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Report the beam's peak-to-peak drift, in rows and columns of the detector."""
        drift = np.ptp(self.values(estimate) * given.deflection, axis=0)
        text = f"the beam drifted by {drift[0]:.2f} rows and {drift[1]:.2f} columns of the detector"
        return {"drift_pixels": drift.tolist()}, text


class Travel(_Motion):
    """The sample moves along the scan's path during each exposure, as in a fly scan."""

    name, slopes = TRAVEL, windows.BY_TRAVEL

    def newton_step(self, gradient: Array, scales: Scales, free: tuple[str, ...]) -> Array:
        """Return the Newton step of the travel, which scales that of all frames by one factor."""
        return scales.travel_step(gradient)

    def report(self, estimate: ScanEstimate, given: Given) -> Report:
        """Report the median travel in an exposure, in pixels and metres and relative to a step."""

        def length(moves: Array) -> float:
            """Return the median length of the frames' vectors."""
            return float(np.median(np.hypot(*moves.T)))

        travel, sizes = self.values(estimate), given.pixel_sizes
        pixels, metres = length(travel), length(travel * sizes) if sizes else None
        share = pixels / (length(path_steps(estimate.positions)) + 1e-30)
        text = f"travel of {pixels:.3g} pixels" + (f" ({metres:.3g} m)" if metres else "")
        report = {"pixels": pixels, "metres": metres, "share_of_step": share}
        return report, f"{text} in each frame, {share:.0%} of the step"


UNKNOWNS = (PositionShifts(), FrameExposures(), BackgroundLevel(), Pointing(), Travel())
TERMS = tuple(each.name for each in UNKNOWNS)  # the terms that --calibrate may name


def unknowns_of(estimate: ScanEstimate) -> list[Unknown]:
    """Return the terms that this estimate has values for, whether or not they are being fitted."""
    return [each for each in UNKNOWNS if getattr(estimate, each.name) is not None]
