"""The Kaczmarz methods, which fit one measurement, or one block of them, at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.kernels.rows import project_on_rows
from prcli.operators.abilities import divisible, rows_of
from prcli.problem.problem import Problem
from prcli.solvers.base import Solver
from prcli.solvers.options import setting

# A pass that touches more entries of A takes over a minute or two, and is refused.
_MOST_ENTRIES = 2e10
_TILE_ROWS = 64  # rows that are processed between projections onto the constraints
_TILE_ENTRIES = 1 << 17  # the most entries in those rows, which bounds the memory


class Kaczmarz(Solver):
    """Project the field onto one measurement after another, keeping that wave's current phase.

    Wei (2015), Algorithm 3. The random order draws rows in proportion to their squared norms.
    Constraints are imposed at least every 64 rows. For large masks or filters, each row is computed
    when it is needed.
    """

    name = "kaczmarz"
    passes = 500
    patience = 50

    @dataclass(frozen=True)
    class Options(Solver.Options):
        relaxation: float = setting(
            1.0, "Step length, as a fraction of the full projection", above=0, at_most=2
        )
        order: str = setting("cyclic", "Order of the rows or blocks", choices=("cyclic", "random"))

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse an operator that cannot give its rows, or that has too many for this method."""
        rows_of(problem.operator, cls.name)
        require_few_steps(problem, cls.name, problem.operator.data_size, "block-kaczmarz or auto")

    def prepare(self, given_start: bool) -> None:
        """List the measured rows and, for the random order, the probability of each."""
        self._places = np.flatnonzero(self.problem.measured)
        if self.options.order == "random":
            norms = rows_of(self.operator).row_norms()[self._places].astype(float)
            self._chances = norms / norms.sum()

    def step(self) -> float:
        """Project onto each measured row once, or as many random rows, and return the residual."""
        order, data, misfit = self._places, self.problem.data.reshape(-1), 0.0
        if self.options.order == "random":
            order = self.rng.choice(order, len(order), p=self._chances)
        for places in row_tiles(self.problem, order):
            rows, chosen = rows_of(self.operator).rows(places)
            flat, relaxation = self.field.reshape(-1), self.options.relaxation
            misfit += project_on_rows(flat, rows, chosen, data[places], relaxation)
            self.constraints.project(self.field)
        return self.problem.relative(misfit)


class BlockKaczmarz(Solver):
    """Project the field onto one block of measurements after another, keeping the current phases.

    Wei (2015), Algorithm 4. A block is a range of a matrix's rows, whose pseudo-inverse is stored,
    or a range of one frame's pixels, for which the paper divides by the mask. A block within a
    frame costs as much as the whole frame. On a Gaussian matrix, square blocks fail to converge.
    """

    name = "block-kaczmarz"
    patience = 50

    @dataclass(frozen=True)
    class Options(Kaczmarz.Options):
        block: int = setting(
            0,
            "Measurements per block; 0 is a frame, or a quarter of a matrix's columns",
            at_least=0,
        )

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse wavelets, whose filters cannot be divided by, and impractically small blocks."""
        if problem.operator.traits.narrow_band:
            raise InputError(
                f"{cls.name} divides by each filter, and wavelets are near zero at most"
                " frequencies. Use --method auto or phasecut."
            )
        if options.block and len(problem.operator.data_shape) > 1:  # each block costs a whole frame
            steps = problem.operator.data_size // options.block
            require_few_steps(problem, f"--set block={options.block}", steps, "larger blocks")

    def prepare(self, given_start: bool) -> None:
        """Split the data into blocks, and set up the projection onto each."""
        self._blocks = divisible(self.operator).blocks(
            self.problem.data, self.options.block or None
        )

    def step(self) -> float:
        """Project onto each block once, or onto as many random blocks, and return the residual."""
        count, misfit = len(self._blocks), 0.0
        cyclic = self.options.order == "cyclic"
        for number in range(count) if cyclic else self.rng.integers(count, size=count):
            misfit += self._blocks[number](self.field, self.options.relaxation)
            self.constraints.project(self.field)
        return self.problem.relative(misfit)


def row_tiles(problem: Problem, places: Array) -> Iterator[Array]:
    """Split flat indices of the data into short runs, whose rows of A are processed together."""
    height = min(_TILE_ROWS, max(_TILE_ENTRIES // problem.operator.field_size, 1))
    return (places[first : first + height] for first in range(0, len(places), height))


def require_few_steps(problem: Problem, what: str, steps: int, instead: str) -> None:
    """Raise InputError if `steps` updates of the whole field in each pass would be too slow."""
    pixels = problem.operator.field_size
    if steps * pixels > _MOST_ENTRIES:
        raise InputError(
            f"{what} would go over all {pixels:,} pixels {steps:,} times in a pass, which is far"
            f" too slow. Use {instead}."
        )
