"""A scan's solvers for --method none, and for a method that the user has written in Python."""

import math

import numpy as np

from prcli.scan.solvers.base import ScanSolver
from prcli.solvers.own import Passes
from prcli.solvers.registry import OwnMethod
from prcli.solvers.task import AS_GIVEN


class ScanUnsolved(ScanSolver):
    """Leaves the given field as it is, so that it can be judged."""

    name = "none"
    passes = 1
    ending = AS_GIVEN

    def step(self) -> float:
        """Return the residual of the given field and probe, without changing them."""
        return self.exact_residual()

    @property
    def finished(self) -> bool:
        return True


def scan_solver_of(method: OwnMethod) -> type[ScanSolver]:
    """Wrap the user's own method as a solver of scans.

    The method gets the amplitudes in the user's units. Its field needs no scaling, because the
    probe carries the units.
    """

    class Own(ScanSolver):
        """Takes one field from the user's method in each pass."""

        name = method.name
        patience = 100  # generous, since the user's method may not converge steadily

        def prepare(self, given_start: bool) -> None:
            """Start the user's generator with all frames' amplitudes and the starting field."""
            amplitudes = self.problem.amplitudes(slice(None)) / math.sqrt(self.problem.unit)
            amplitudes, start = np.ascontiguousarray(amplitudes), self.field.astype(complex)
            self._passes = Passes(method, method.operator, amplitudes, start)

        def step(self) -> float | None:
            """Take the generator's next field and return its residual, or None if it has ended."""
            if (field := self._passes.next_field()) is None:
                return None
            self.field[...] = field
            return self.exact_residual()

    return Own
