"""The method that does nothing, so that another program's field gets a verdict."""

from prcli.solvers.base import Solver
from prcli.solvers.task import AS_GIVEN


class Unsolved(Solver):
    """Leave the field that --init gives as it is, and only judge it.

    The field must be in the units of the model, so that it gives the data back. A scan also needs
    its --probe.
    """

    name = "none"
    passes = 1
    ending = AS_GIVEN

    def step(self) -> float:
        """Return the residual of the given field, without changing it."""
        return self.exact_residual()

    @property
    def finished(self) -> bool:
        return True
