"""Hybrid input-output, relaxed averaged alternating reflections, and error reduction."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.fourier import centring_shift
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import shrunk
from prcli.solvers.base import Solver
from prcli.solvers.options import setting
from prcli.solvers.projections.iterates import PatternIterate, WaveIterate
from prcli.solvers.projections.shrinkwrap import Shrinkwrap, ShrinkwrapOptions
from prcli.solvers.projections.starts import flat

# A first support's width, as a fraction of the autocorrelation's. The object's own is a half.
WIDE_SUPPORT = 0.6
_LARGEST_INHERITED = 0.45  # a start that fills more of the array is too wide to serve as a support


class Projections(Solver):
    """The base of the projection algorithms, which differ only in two feedback weights.

    Let y be the iterate z with the measured amplitudes. Where y obeys the constraints, z becomes y;
    elsewhere it becomes keep * z + push * y.
    """

    patience: ClassVar[int | None] = None  # the residual rises and falls while these methods search
    later_rule: ClassVar[str] = "threshold"  # how shrinkwrap redraws an earlier stage's support
    iterate: PatternIterate | WaveIterate

    @property
    @abstractmethod
    def feedback(self) -> tuple[float, float]:
        """The weights (keep, push) of z and of y, where y breaks the constraints."""

    @property
    def field(self) -> Array:
        """The current estimate of the field, which obeys the constraints."""
        return self.iterate.field

    @field.setter
    def field(self, start: Array) -> None:
        """Keep the starting field, from which `prepare` builds the iterate."""
        self._start = start

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse the `shrinkwrap` setting for any model but a single pattern."""
        if options.shrinkwrap not in ("auto", "off") and not problem.operator.traits.needs_support:
            raise InputError("--set shrinkwrap applies only to a single pattern. Give --support.")

    def own_start(self) -> Array:
        """Return the default start; with no support, a flat phase on a scaled autocorrelation."""
        if not self.operator.traits.needs_support or self.constraints.support is not None:
            return super().own_start()
        pattern = Pattern(self.problem)
        return flat(pattern, shrunk(pattern.first_support, WIDE_SUPPORT), self.rng)

    def prepare(self, given_start: bool) -> None:
        """Set up the iterate: in object space for a single pattern, else at the detector."""
        start = self._start
        del self._start
        self.constraints.turn(start)
        if self.operator.traits.needs_support and not self.constraints.sparsity:
            self.iterate = PatternIterate(self.problem, start, self._shrinkwrap(start, given_start))
        else:
            self.iterate = WaveIterate(self.problem, start)
        self.carried = tuple(f"iterate.{name}" for name in self.iterate.carried)

    def _shrinkwrap(self, start: Array, given: bool) -> Shrinkwrap:
        """Choose the first support, and the rule by which it is redrawn.

        A start that is zero on well over half of the array brings its own support. Any other begins
        with the user's support, or else is centred, in place, within the autocorrelation's.
        """
        first, bound = np.asarray(start != 0), self.constraints.support
        inherited = bool(0 < first.mean() < _LARGEST_INHERITED)
        if not inherited:
            first = Pattern(self.problem).first_support if bound is None else bound
            if bound is None:
                start[...] = np.roll(start, centring_shift(start), tuple(range(start.ndim)))
        options, inherited = self.options, inherited and given
        if options.shrinkwrap == "auto":
            rule = self.later_rule if inherited else "threshold"
            options = replace(options, shrinkwrap=rule if bound is None else "off")
        return Shrinkwrap(options, first, bound, inherited)

    def step(self) -> float:
        """Make one pass, and return the residual or a bound on it."""
        return self.iterate.update(*self.feedback)

    def finish(self) -> dict[str, Any]:
        """Centre a single pattern's object unless a support was given, and return its support."""
        if isinstance(self.iterate, WaveIterate):
            return {}
        if self.constraints.support is None:
            self.iterate.centre()
        return {"support": self.iterate.wrap.support}


class HybridInputOutput(Projections):
    """Hybrid input-output (Fienup, 1982): where y breaks the constraints, z becomes z - beta y.

    With --nonnegative, this is the projection form of Bauschke, Combettes and Luke (2003).
    """

    name = "hio"

    @dataclass(frozen=True)
    class Options(ShrinkwrapOptions):
        """The settings of shrinkwrap, and the feedback parameter."""

        beta: float = setting(0.9, "The feedback parameter", above=0, at_most=1)

    @property
    def feedback(self) -> tuple[float, float]:
        """The weights (1, -beta): z becomes z - beta y where y breaks the constraints."""
        return 1.0, -self.options.beta


class RelaxedReflections(Projections):
    """Relaxed averaged alternating reflections, RAAR (Luke, 2005).

    z becomes beta (R_S R_M z + z) / 2 + (1 - beta) y, where R_S and R_M are the reflections about
    the constraints and about the measured amplitudes.
    """

    name = "raar"

    @dataclass(frozen=True)
    class Options(ShrinkwrapOptions):
        """The settings of shrinkwrap, and the relaxation parameter."""

        beta: float = setting(0.9, "The relaxation parameter", above=0, at_most=1)

    @property
    def feedback(self) -> tuple[float, float]:
        """The weights in beta z + (1 - 2 beta) y, the new z where y breaks the constraints."""
        return self.options.beta, 1 - 2 * self.options.beta


class ErrorReduction(Projections):
    """Error reduction (Fienup, 1982) with shrinkwrap, which `er` means on a single pattern."""

    name = "er"
    patience = 50
    later_rule = "background"  # which gives back the faint parts that a search has cut off
    Options = ShrinkwrapOptions

    @property
    def feedback(self) -> tuple[float, float]:
        """The weights (0, 0): z becomes zero where y breaks the constraints."""
        return 0.0, 0.0
