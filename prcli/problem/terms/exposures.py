"""Frames whose overall intensities differ, as when the source or the exposure time varies."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Pullback, Report, Stage

_FAINTEST = -30  # a floor on the logarithm of an exposure over the largest one


@dataclass(frozen=True, eq=False)
class Exposures(Effect):
    """Frame l is multiplied by exp(values[l]), divided by the mean of those factors."""

    name = "exposures"
    stage = Stage.INTENSITIES
    per_frame = True
    frames: slice = field(default_factory=lambda: slice(None))  # the frames that `apply` acts on

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return one value for each frame if several were exposed one by one, and else 0."""
        operator = problem.operator
        return operator.frames if operator.traits.exposures and operator.frames > 1 else 0

    @property
    def _factors(self) -> Array:
        """Each frame's exposure factor, normalised to a mean of 1."""
        # A frame without light would drive its factor to zero, and nothing could be divided by it.
        factors = np.exp(np.maximum(self.values - self.values.max(), _FAINTEST))
        return np.asarray(factors / factors.mean())

    def on_frames(self, frames: slice) -> Self:
        """Return the term that applies only these frames' exposure factors."""
        return replace(self, frames=frames)

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Multiply each frame by its exposure factor, and also return the pullback."""
        factors = self._factors[self.frames, None].astype(given.dtype)

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Back-propagate a gradient to the intensities and to the exposures' logarithms."""
            each = np.zeros(len(self.values))
            each[self.frames] = (slope * given).sum(axis=1) * factors[:, 0]
            return slope * factors, each - each.mean() * self._factors

        return given * factors, pullback

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        """Divide each frame's measured intensities by its exposure factor."""
        return np.asarray(measured / self._factors[self.frames, None].astype(measured.dtype))

    def report(self) -> Report:
        """Return each frame's exposure factor, relative to their mean."""
        return {"factors": self._factors.tolist()}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from the reported exposure factors, by taking their logarithms."""
        return cls(problem, np.log(report["factors"]))

    def describe(self) -> str:
        """Return a phrase that gives the lowest and the highest exposure, relative to the mean."""
        return f"exposures {self._factors.min():.3f} to {self._factors.max():.3f} of their mean"
