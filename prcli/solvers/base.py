"""What a method must offer. It holds its state and makes one pass; the driver does the rest."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.solvers.starts import improved_spectral_start

AnyProblem = TypeVar("AnyProblem")


class Iteration(ABC, Generic[AnyProblem]):
    """What the driver runs, on a problem of any kind."""

    name: ClassVar[str]
    passes: ClassVar[int] = 1000  # the limit, unless the user sets one
    patience: ClassVar[int | None] = 20  # passes without progress that make a stall
    ending: ClassVar[str] = "stall"  # why a stage has stopped, if the method is `finished`
    # Whether it changes what it carries before the last sweep of a pass, which may yet be dropped.
    moves_within_pass: ClassVar[bool] = False
    lag = 1.0  # how many times a pass's residual may exceed that of the field that it leaves

    # All that changes from pass to pass, as attribute paths: arrays, numbers and strings.
    # A checkpoint holds these and the state of `rng`.
    carried: tuple[str, ...] = ("field",)

    @dataclass(frozen=True)
    class Options:
        """The method's own settings, declared with prcli.solvers.options.setting."""

    problem: AnyProblem
    field: Array
    rng: np.random.Generator

    @abstractmethod
    def __init__(
        self, problem: AnyProblem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        """Take the start, or make one, and call `prepare`."""

    @classmethod
    def memory(cls, problem: AnyProblem, options: Any) -> int:
        """Return the bytes that the method needs beyond a few copies of the data and the field."""
        return 0

    def prepare(self, given_start: bool) -> None:
        """Allocate the state and the work arrays."""

    @abstractmethod
    def step(self) -> float | None:
        """Make one pass over the data, and return the residual that was met on the way.

        Return None if it turns out that the method has no further pass to make.
        """

    @abstractmethod
    def exact_residual(self) -> float:
        """Return the residual of `field` as it stands."""

    @property
    def scored(self) -> Array:
        """The field as the log compares it with a truth: NaN where nothing is known of it."""
        return self.field

    def objective(self, residual: float) -> float:
        """Return the positive quantity whose fall counts as progress."""
        return residual

    @property
    def finished(self) -> bool:
        """Whether the method has come to an end of its own."""
        return False

    def finish(self) -> dict[str, Any]:
        """Bring `field` to its final form, and return numbers and arrays to keep beside it."""
        return {}


class Solver(Iteration[Problem]):
    """A method for a known operator."""

    regularises: ClassVar[bool] = False  # whether it uses the problem's regulariser

    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        self.problem, self.operator, self.constraints = (
            problem,
            problem.operator,
            problem.constraints,
        )
        self.options, self.rng = options, rng
        self.field = self.own_start() if start is None else np.array(start, self.operator.dtype)
        self.prepare(given_start=start is not None)

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Raise InputError, saying what to use instead, if the method makes no sense here."""

    def own_start(self) -> Array:
        # Where the data cannot undo a random phase, it would end up in the result.
        even = None if self.problem.is_determined else self.operator.even_start(self.problem.data)
        if even is not None:
            return even
        natural = self.operator.natural_start(self.problem.data, self.rng)
        return improved_spectral_start(self.problem, self.rng) if natural is None else natural

    def exact_residual(self) -> float:
        return self.problem.residual(self.field)
