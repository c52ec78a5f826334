"""Runs a user's own method: a generator that yields the field after each pass."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.solvers.base import Solver
from prcli.solvers.registry import OwnMethod


class Passes:
    """Steps through a user's generator function, and checks each field that it yields."""

    def __init__(self, method: OwnMethod, operator: Any, amplitudes: Array, start: Array) -> None:
        """Call the user's function, and refuse it unless it returns an iterator of fields."""
        fields = method.function(operator, amplitudes, start)
        if not isinstance(fields, Iterator):
            raise InputError(
                f"The method {method} must be a generator that yields the field after each pass."
            )
        self._method, self._fields, self._shape = method, fields, start.shape
        self._begun = False

    def next_field(self) -> Array | None:
        """Run one pass and return its field, or None once the generator has ended."""
        try:
            field = np.asarray(next(self._fields))
        except StopIteration:
            if not self._begun:
                raise InputError(f"The method {self._method} ended before it yielded.") from None
            return None
        if field.dtype.kind not in "biufc" or field.size != math.prod(self._shape):
            raise InputError(
                f"The method {self._method} yielded {shape_text(field.shape)} of {field.dtype},"
                f" but the field is {shape_text(self._shape)} of numbers."
            )
        self._begun = True
        return field.reshape(self._shape)


def solver_of(method: OwnMethod) -> type[Solver]:
    """Return a solver that runs the user's method in the user's own units."""

    class Own(Solver):
        """A solver whose passes are made by the user's generator."""

        name = method.name
        patience = 100  # generous, since the user's method may not converge steadily

        def prepare(self, given_start: bool) -> None:
            """Start the generator with the amplitudes and the start, in the user's units."""
            problem = self.problem
            amplitudes = np.where(problem.measured, problem.amplitudes, np.nan).astype(float)
            amplitudes = np.ascontiguousarray(self.operator.natural(amplitudes)) * problem.unit
            start = self.field.astype(complex) * problem.field_unit
            self._passes = Passes(method, method.operator, amplitudes, start)

        def step(self) -> float | None:
            """Take the generator's next field, impose the constraints, and return its residual."""
            if (field := self._passes.next_field()) is None:
                return None
            self.field[...] = field / self.problem.field_unit
            self.constraints.turn(self.field)
            self.constraints.project(self.field)
            return self.exact_residual()

    return Own
