"""Frames that are displaced on the detector, each by its own amount."""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np

from prcli.arrays import Array
from prcli.fourier import shifted, typical_slopes
from prcli.operators.abilities import Masked, Propagating, Shiftable, is_hologram
from prcli.operators.base import Operator
from prcli.problem.problem import Problem
from prcli.problem.terms.base import GeometricTerm, Report


class Shifts(GeometricTerm):
    """Frame l is displaced by row l of the values, in pixels, less the mean of all rows.

    A common shift is left out, since it equals a tilt of the field behind masks, and a shift of the
    field without them.
    """

    name = "shifts"
    per_frame = True

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return one value for each frame and axis, or 0 unless several frames can be shifted."""
        operator = problem.operator
        if not isinstance(operator, Shiftable) or operator.traits.needs_support:
            return 0
        return operator.frames * (len(operator.data_shape) - 1) if operator.frames > 1 else 0

    @property
    def pixels(self) -> Array:
        """The shifts in pixels, with zero mean: a row for each frame, a column for each axis."""
        rows = self.values.reshape(self.problem.operator.frames, -1)
        return np.asarray(rows - rows.mean(axis=0))

    def moved(self, operator: Operator) -> Operator:
        """Return the operator with each frame displaced by its fitted shift."""
        return cast(Shiftable, operator).shifted(self.pixels)

    @property
    def _signs(self) -> Array:
        """A finite-difference step for each frame, of alternating sign and with zero mean."""
        signs = (-1.0) ** np.arange(self.problem.operator.frames)
        return np.asarray(signs - signs.mean())

    def directions(self) -> Array:
        """Return one finite-difference direction for each axis, which moves all frames at once.

        That suffices because a frame depends only on its own shift.
        """
        axes = np.eye(self.pixels.shape[1])
        return np.array([np.outer(self._signs, axis).ravel() for axis in axes])

    def gradient(self, slopes: Array) -> Array:
        """Return the loss's gradient by each frame's shift, with the common shift projected out."""
        rows = slopes.T / self._signs[:, None]
        return np.asarray(rows - rows.mean(axis=0)).ravel()

    def in_gauge(self, field: Array) -> tuple[Self, Array]:
        """Remove the phase tilt of an unmasked near field, and put it into the shifts.

        A tilt gives the same frames as shifts in proportion to the distance.
        """
        operator = self.problem.operator
        if isinstance(operator, Masked) or self.held or is_hologram(operator):
            return self, field
        planes = cast(Propagating, operator)
        slopes = typical_slopes(planes.visible(field))
        if not planes.padding:  # only whole turns keep a field periodic
            slopes = np.round(slopes * field.shape / (2 * np.pi)) * 2 * np.pi / field.shape
        if not slopes.any():
            return self, field
        pixels = self.pixels + planes.space.walk(planes.distances, slopes)
        level = shifted(field * planes.ramp(-slopes), pixels.mean(axis=0))
        return replace(self, values=pixels.ravel()), level.astype(field.dtype, order="C")

    def report(self) -> Report:
        """Return each frame's shift along each axis, in pixels of the detector."""
        return {"pixels": self.pixels.tolist()}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from the frames' reported shifts in pixels."""
        return cls(problem, np.ravel(report["pixels"]))

    def describe(self) -> str:
        """Return a phrase that gives the root mean square of the frames' shifts, in pixels."""
        typical = math.sqrt(np.mean(np.sum(self.pixels**2, axis=1)))
        return f"frames shifted by {typical:.2g} pixels rms"
