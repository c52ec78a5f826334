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

_MOST_ENTRIES = 2e10  # that a pass may touch: a minute or two
_TILE_ROWS, _TILE_ENTRIES = 64, 1 << 17


class Kaczmarz(Solver):
    """Project the field on one measurement after another, keeping its current phase.

    Wei (2015), Algorithm 3. The random order draws rows by their squared norms. A prior is imposed
    every 64 rows or sooner. A large frame model makes each row when it is needed.
    """

    name = "kaczmarz"
    passes = 500
    patience = 50

    @dataclass(frozen=True)
    class Options(Solver.Options):
        relaxation: float = setting(1.0, "Length of each step", above=0, at_most=2)
        order: str = setting("cyclic", "Order of the steps", choices=("cyclic", "random"))

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        rows_of(problem.operator, cls.name)
        require_few_steps(problem, cls.name, problem.operator.data_size, "block-kaczmarz or auto")

    def prepare(self, given_start: bool) -> None:
        self._places = np.flatnonzero(self.problem.measured)
        if self.options.order == "random":
            norms = rows_of(self.operator).row_norms()[self._places].astype(float)
            self._chances = norms / norms.sum()

    def step(self) -> float:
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
    """Project the field on one block of measurements after another, keeping the current phases.

    Wei (2015), Algorithm 4. A block is a run of a matrix's rows, whose pseudo-inverse is kept, or
    of one frame's pixels, for which the paper divides by the mask. A block within a frame costs as
    much as the whole frame, and blocks of n rows fail on a Gaussian matrix.
    """

    name = "block-kaczmarz"
    patience = 50

    @dataclass(frozen=True)
    class Options(Kaczmarz.Options):
        block: int = setting(
            0, "Measurements a block; 0 is a frame, or a quarter of a matrix's columns", at_least=0
        )

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        if problem.operator.traits.narrow_band:
            raise InputError(
                f"{cls.name} divides by each filter, and wavelets are near zero at most"
                " frequencies. Use --method auto or phasecut."
            )
        if options.block and len(problem.operator.data_shape) > 1:  # each block costs a whole frame
            steps = problem.operator.data_size // options.block
            require_few_steps(problem, f"--set block={options.block}", steps, "larger blocks")

    def prepare(self, given_start: bool) -> None:
        self._blocks = divisible(self.operator).blocks(
            self.problem.data, self.options.block or None
        )

    def step(self) -> float:
        count, misfit = len(self._blocks), 0.0
        cyclic = self.options.order == "cyclic"
        for number in range(count) if cyclic else self.rng.integers(count, size=count):
            misfit += self._blocks[number](self.field, self.options.relaxation)
            self.constraints.project(self.field)
        return self.problem.relative(misfit)


def row_tiles(problem: Problem, places: Array) -> Iterator[Array]:
    """Cut places of the data into runs whose rows of A fit in cache."""
    height = min(_TILE_ROWS, max(_TILE_ENTRIES // problem.operator.field_size, 1))
    return (places[first : first + height] for first in range(0, len(places), height))


def require_few_steps(problem: Problem, what: str, steps: int, instead: str) -> None:
    pixels = problem.operator.field_size
    if steps * pixels > _MOST_ENTRIES:
        raise InputError(
            f"{what} would go over all {pixels:,} pixels {steps:,} times in a pass, which is far"
            f" too slow. Use {instead}."
        )
