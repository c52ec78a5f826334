"""Light that passes the modulator unchanged."""

import math
from typing import Self, cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Masked
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Pullback, Report, Stage
from prcli.problem.terms.phases import has_modulator


class ZeroOrder(Effect):
    """Unmodulated light: one complex constant that is added to all masks, wherever any is open.

    It is in units of the largest mask value.
    """

    name, stage = "zero-order", Stage.MASKS

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Return 2, the constant's real and imaginary parts, with a modulator, and else 0."""
        return 2 if has_modulator(problem) else 0

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Add the constant to the masks wherever any is open, and also return the pullback."""
        if not self.cache:
            sizes = abs(cast(Masked, self.problem.operator).masks).max(axis=0)
            self.cache["open"] = (sizes > 0) * sizes.max()

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Pass a gradient on to the masks, and sum it over the open pixels for the constant."""
            total = complex(np.sum(slope * self.cache["open"]))
            return slope, np.array([total.real, total.imag])

        return given + complex(*self.values) * self.cache["open"], pullback

    def report(self) -> Report:
        """Return the unmodulated light's relative amplitude, and its phase in radians."""
        real, imaginary = self.values
        return {"amplitude": math.hypot(real, imaginary), "radians": math.atan2(imaginary, real)}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a reported amplitude and phase."""
        angle = report["radians"]
        return cls(problem, report["amplitude"] * np.array([math.cos(angle), math.sin(angle)]))

    def describe(self) -> str:
        """Return a phrase such as "zero order of amplitude 0.15"."""
        return f"zero order of amplitude {self.report()['amplitude']:.2f}"
