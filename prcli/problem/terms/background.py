"""An offset of the intensities: stray light, or a camera's black level."""

from dataclasses import replace
from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.problem.noise import Noise
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Pullback, Report, Stage

_DARKEST = 1e-3  # a negative level leaves a pixel this fraction of its light, to keep a gradient
_COUNT_RATIO = 5  # how far the two counts of pixels in `is_physical` may differ


class Background(Effect):
    """Adds one constant to all intensities.

    `variant` is 1 for a level that was raised to cover an uneven background: see prcli.plans.pupil.
    """

    name, stage = "background", Stage.INTENSITIES
    lowers_contrast = True

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return 1: any set-up may have a background, and its level is one value."""
        return 1

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Return intensity + level, kept from falling below zero, and the pullback."""
        level = float(self.values[0])
        if level >= 0:
            return given + level, lambda slope: (slope, np.array([float(slope.sum())]))
        clipped = given + level < _DARKEST * given

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Back-propagate a gradient. Clipped pixels add nothing to that for the level."""
            unclipped = slope * ~clipped
            return unclipped + _DARKEST * (slope - unclipped), np.array([float(unclipped.sum())])

        return np.maximum(given + level, _DARKEST * given), pullback

    def removed(self, measured: Array, predicted: Array | None) -> Array:
        """Subtract the level from the measured intensities, and estimate those clipped at zero."""
        level = float(self.values[0])
        if level >= 0:
            return measured - level
        # A pixel that was clipped at zero held anything up to the level that was taken off.
        guess = -level / 2 if predicted is None else np.minimum(predicted, -level)
        return np.where(measured == 0, guess, measured - level)

    @property
    def is_physical(self) -> bool:
        """Whether the level is positive, or else agrees with the number of pixels at zero.

        Only subtracting too bright a dark frame gives a negative level. About as many pixels then
        lie at or below zero as lie above zero by less than the level's size.
        """
        roots, level = self.problem.data[self.problem.measured], float(self.values[0])
        just_above = np.count_nonzero((roots > 0) & (roots**2 < -level))
        return bool(just_above <= _COUNT_RATIO * np.count_nonzero(roots <= 0))

    def noise_left(self, noise: Noise) -> Noise:
        """Add the background's photon noise, which subtraction leaves, to the read noise."""
        return replace(noise, read=noise.read + noise.gain * max(float(self.values[0]), 0))

    def report(self) -> Report:
        """Return the level in the units of the user's intensities, and whether it is uneven."""
        report = {"level": float(self.values[0]) * self.problem.unit**2}
        return report | {"uneven": True} if self.variant else report

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported level, converted to this problem's units."""
        return cls(problem, np.array([report["level"] / problem.unit**2]), report.get("uneven", 0))

    def describe(self) -> str:
        """Return a phrase such as "background of 12.5", in the units of the user's intensities."""
        level = f"{self.report()['level']:.4g}"
        return f"uneven background of up to {level}" if self.variant else f"background of {level}"

    @property
    def doubt(self) -> str | None:
        """A clause for the verdict if the level was raised to cover an uneven background."""
        if not self.variant:
            return None
        return "the background is uneven, and the point's faint light was taken off with it"
