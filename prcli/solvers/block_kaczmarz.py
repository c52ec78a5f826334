"""The block Kaczmarz method."""

from dataclasses import dataclass

import numpy as np

from prcli.solvers.base import Solver
from prcli.solvers.options import setting


class BlockKaczmarz(Solver):
    """Project the field on one block of measurements after another, keeping the current phases.

    Wei (2015), Algorithm 4.
    """

    name = "block-kaczmarz"
    patience = 50

    @dataclass(frozen=True)
    class Options(Solver.Options):
        relaxation: float = setting(1.0, "Length of each step", above=0, at_most=2)
        order: str = setting("cyclic", "Order of the blocks", choices=("cyclic", "random"))

    def step(self) -> float:
        count, misfit = self.operator.frames, 0.0
        cyclic = self.options.order == "cyclic"
        for frame in np.arange(count) if cyclic else self.rng.integers(count, size=count):
            data = self.problem.data[frame]
            misfit += self.operator.project_frame(self.field, frame, data, self.options.relaxation)
            self.prior.project(self.field)
        return self.problem.relative(misfit)
