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

_REACH = 0.65  # of the autocorrelation, which is twice as wide as the object


class Projections(Solver):
    """Where the prior allows it, z becomes y; elsewhere it becomes keep * z + push * y."""

    patience: ClassVar[int | None] = None  # the residual rises and falls while these methods search
    later_rule: ClassVar[str] = "threshold"  # for a support that is inherited
    iterate: PatternIterate | WaveIterate

    @property
    @abstractmethod
    def feedback(self) -> tuple[float, float]:
        """Return keep and push."""

    @property
    def field(self) -> Array:
        return self.iterate.field

    @field.setter
    def field(self, start: Array) -> None:
        self._start = start

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        if options.shrinkwrap not in ("auto", "off") and not problem.operator.traits.needs_support:
            raise InputError("--set shrinkwrap is for a single pattern. Here, give --support.")

    def own_start(self) -> Array:
        if not self.operator.traits.needs_support or self.constraints.support is not None:
            return super().own_start()
        pattern = Pattern(self.problem)
        return flat(pattern, shrunk(pattern.first_support, _REACH), self.rng)

    def prepare(self, given_start: bool) -> None:
        start = self._start
        del self._start
        self.constraints.turn(start)
        if self.operator.traits.needs_support and not self.constraints.sparsity:
            self.iterate = PatternIterate(self.problem, start, self._shrinkwrap(start, given_start))
        else:
            self.iterate = WaveIterate(self.problem, start)
        self.carried = tuple(f"iterate.{name}" for name in self.iterate.carried)

    def _shrinkwrap(self, start: Array, given: bool) -> Shrinkwrap:
        """A start brings its support along: where it is not zero."""
        first, bound = np.asarray(start != 0), self.constraints.support
        inherited = bool(0 < first.mean() < 0.45)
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
        return self.iterate.update(*self.feedback)

    def finish(self) -> dict[str, Any]:
        if isinstance(self.iterate, WaveIterate):
            return {}
        if self.constraints.support is None:
            self.iterate.centre()
        return {"support": self.iterate.wrap.support}


class HybridInputOutput(Projections):
    """Fienup (1982): where y breaks the prior, z becomes z - beta y.

    With --nonnegative, this is the projection form of Bauschke, Combettes and Luke (2003).
    """

    name = "hio"

    @dataclass(frozen=True)
    class Options(ShrinkwrapOptions):
        beta: float = setting(0.9, "The feedback", above=0, at_most=1)

    @property
    def feedback(self) -> tuple[float, float]:
        return 1.0, -self.options.beta


class RelaxedReflections(Projections):
    """Luke (2005): z becomes beta (R_S R_M z + z) / 2 + (1 - beta) y, the R being reflections."""

    name = "raar"

    @dataclass(frozen=True)
    class Options(ShrinkwrapOptions):
        beta: float = setting(0.9, "The relaxation", above=0, at_most=1)

    @property
    def feedback(self) -> tuple[float, float]:
        return self.options.beta, 1 - 2 * self.options.beta


class ErrorReduction(Projections):
    """What `er` is on a single pattern: the steps of altmin, with a support that may change."""

    name = "er"
    patience = 50
    later_rule = "background"  # which gives back the faint parts that a search has cut off
    Options = ShrinkwrapOptions

    @property
    def feedback(self) -> tuple[float, float]:
        return 0.0, 0.0
