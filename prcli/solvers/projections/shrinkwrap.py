"""Shrinkwrap: redraws the support by thresholding the blurred field (Marchesini et al., 2003)."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.solvers.base import Solver
from prcli.solvers.options import setting

FIRST_BLUR = 3.0  # the Gaussian's first standard deviation, in pixels, as in the paper
_BACKGROUND_SAMPLES = 1 << 12  # so many pixels give the median well enough, and quickly
# The level at which a halo is cut off grows with the residual, but only up to this one. A larger
# residual means that the support is too small, and cutting more would make that worse.
_WORST_MODEL = 0.12
_LEAST_CONTRAST = 1.1  # over the background; a lower level would let the support fill the array


@dataclass(frozen=True)
class ShrinkwrapOptions(Solver.Options):
    """The settings that say how, and how often, the support is redrawn."""

    shrinkwrap: str = setting(
        "auto",
        "The rule that redraws a single pattern's support. auto means threshold, but background"
        " for er after another stage, and off with --support",
        choices=("auto", "off", "threshold", "area", "background"),
    )
    threshold: float = setting(
        0.12, "Rule threshold: keep pixels above this fraction of the peak", above=0, at_most=1
    )
    area: float = setting(
        0.05, "Rule area: end with this fraction of the pixels", above=0, at_most=1
    )
    contrast: float = setting(
        2.5, "Rule background: keep pixels above this multiple of the background", above=0
    )
    halo: float = setting(
        0.25, "Rule background: and above this multiple of the residual times the peak", at_least=0
    )
    blur: float = setting(
        1.0, "The Gaussian blur's final standard deviation, in pixels", at_least=0
    )
    first_blur: float = setting(
        0.0,
        "The first blur. 0 means 3 pixels, or the final blur if a support is inherited",
        at_least=0,
    )
    every: int = setting(20, "Passes between updates of the support", at_least=1)
    average_after: int = setting(
        0, "Return the mean field of the passes after this one. 0: the last field", at_least=0
    )
    ramp: int = setting(200, "Passes over which blur and area reach their final values", at_least=1)


class Shrinkwrap:
    """Holds the current support and redraws it, always within `bound`, the user's own support."""

    def __init__(
        self, options: ShrinkwrapOptions, first: Array, bound: Array | None, inherited: bool
    ) -> None:
        """Start from the support `first`, within `bound`, and choose the first blur's width."""
        self.options, self._bound, self._rule = options, bound, options.shrinkwrap
        if bound is not None:
            first = bound if self._rule == "off" else first & bound
        self.support = first.copy()
        self._first_blur = options.first_blur or max(0 if inherited else FIRST_BLUR, options.blur)
        self._first_area = float(first.mean())

    def is_due(self, passes: int) -> bool:
        """Say whether the support is to be redrawn at this pass."""
        return self._rule != "off" and passes % self.options.every == 0

    def blur(self, passes: int) -> float:
        """Return the standard deviation, in pixels, of the Gaussian blur at this pass."""
        return self._ramped(self._first_blur, self.options.blur, passes)

    def _ramped(self, first: float, last: float, passes: int) -> float:
        """Interpolate geometrically from `first` to `last` over the first `ramp` passes."""
        done = min(passes / self.options.ramp, 1)
        return float(first ** (1 - done) * last**done)

    def redraw(self, strength: Array, passes: int, residual: float) -> None:
        """Set the support by thresholding `strength`, the blurred amplitudes (overwritten)."""
        options, background = self.options, self._background(strength)
        if self._bound is not None:
            strength *= self._bound
        peak = float(strength.max())
        if self._rule == "area":
            kept = round(strength.size * self._ramped(self._first_area, options.area, passes))
            place = strength.size - max(kept, 1)
            level = float(np.partition(strength, place, axis=None)[place])
        elif self._rule == "background":
            # Where the model is inexact, a faint halo about the object would absorb the misfit.
            halo = options.halo * min(residual, _WORST_MODEL) * peak
            level = min(max(options.contrast * background, halo), options.threshold * peak)
        else:
            level = options.threshold * peak
        if self._bound is None and self._rule != "area":
            level = max(level, _LEAST_CONTRAST * background)
        np.greater_equal(strength, min(max(level, 1e-30), peak), out=self.support)

    def _background(self, strength: Array) -> float:
        """Estimate the amplitude outside the object, as the median of a sample of pixels.

        The object fills less than half of the array, so the median lies outside it. With a user's
        support, only pixels outside that are sampled.
        """
        step = (strength.size // _BACKGROUND_SAMPLES) | 1
        sample = strength.ravel()[::step]
        if self._bound is not None and not (inside := self._bound.ravel()[::step]).all():
            sample = sample[~inside]
        return float(np.partition(sample, len(sample) // 2)[len(sample) // 2])
