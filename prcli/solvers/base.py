"""The base classes of solvers. A solver holds its state and makes one pass at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem
from prcli.solvers.starts import improved_spectral_start

AnyProblem = TypeVar("AnyProblem")


class Iteration(ABC, Generic[AnyProblem]):
    """An iterative method that the driver can run, on a problem of any kind."""

    name: ClassVar[str]
    passes: ClassVar[int] = 1000  # the most passes, unless the user sets a limit
    patience: ClassVar[int | None] = 20  # the stage stalls after this many passes without progress
    ending: ClassVar[str] = "stall"  # the reason for stopping that is logged once it is `finished`
    # Whether `step` changes the state before its last abortable work. The driver then keeps a copy.
    moves_within_pass: ClassVar[bool] = False
    lag = 1.0  # the factor by which the residual from `step` may exceed that of the updated field

    # The state that changes from pass to pass, as attribute paths to arrays, numbers and strings.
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
        """Allocate the state and the work arrays. `given_start` is false for a default start."""

    @abstractmethod
    def step(self) -> float | None:
        """Make one pass over the data, and return the residual that was computed during it.

        Return None if the method turns out to have no further pass to make.
        """

    @abstractmethod
    def exact_residual(self) -> float:
        """Compute the residual of the current `field`. The one from `step` may lag behind it."""

    @property
    def scored(self) -> Array:
        """The field to compare with a known truth in the log, with NaN where it is undetermined."""
        return self.field

    def objective(self, residual: float) -> float:
        """Return the positive quantity whose fall counts as progress, such as the residual."""
        return residual

    @property
    def finished(self) -> bool:
        """Whether the method's own stopping criterion is met."""
        return False

    def finish(self) -> dict[str, Any]:
        """Bring `field` to its final form, and return numbers and arrays to keep beside it."""
        return {}


class Solver(Iteration[Problem]):
    """A method that recovers a field from the intensities of a known linear operator."""

    regularises: ClassVar[bool] = False  # whether it uses the problem's regulariser

    def __init__(
        self, problem: Problem, start: Array | None, options: Any, rng: np.random.Generator
    ) -> None:
        """Copy the starting field, or else make the method's own, and call `prepare`."""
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
        """Return the default starting field: the model's own, or else a spectral one."""
        # With too few measurements, a random phase in the start would survive into the result.
        even = None if self.problem.is_determined else self.operator.even_start(self.problem.data)
        if even is not None:
            return even
        natural = self.operator.natural_start(self.problem.data, self.rng)
        return improved_spectral_start(self.problem, self.rng) if natural is None else natural

    def exact_residual(self) -> float:
        """Compute the current field's residual, by one forward pass over the data."""
        return self.problem.residual(self.field)
