"""Alternating minimisation with fresh measurements at each step, and its sparse form."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.memory import require_memory
from prcli.operators.abilities import divisible, rows_of
from prcli.operators.matrix import Matrix
from prcli.problem.constraints import Constraints
from prcli.problem.problem import Problem
from prcli.solvers.altmin import alternate
from prcli.solvers.base import Solver
from prcli.solvers.kaczmarz import require_few_steps, row_tiles
from prcli.solvers.options import setting
from prcli.solvers.starts import spectral_start

_MEASUREMENTS_PER_UNKNOWN = 6  # the size of each set, unless the user gives their number


class ResampledAltMin(Solver):
    """Run alternating minimisation with a fresh set of measurements for each step.

    Netrapalli, Jain and Sanghavi (2015), Algorithm 2. The measurements are split into equal sets,
    of a matrix's rows or of whole frames, and the first gives a spectral start. The paper's
    algorithm is the first pass; further passes go through the sets again.
    """

    name = "altmin-resampled"
    passes = 500
    carried = ("field", "first_set")

    @dataclass(frozen=True)
    class Options(Solver.Options):
        sets: int = setting(
            0, "Sets (t0 + 1); 0 gives each set 6 measurements per pixel", at_least=0
        )

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse data that are too few to be split into the requested sets."""
        values, parts = _unknown_pixels(problem), problem.operator.data_shape[0]
        _require_sets(cls.name, options.sets, min(problem.count // values, parts))

    def own_start(self) -> Array:
        """Return the spectral start computed from the first set of measurements."""
        return spectral_start(_sets(self.problem, self.options.sets)[0], self.rng)

    def prepare(self, given_start: bool) -> None:
        """Split the measurements into sets. The first pass skips the set that gave the start."""
        self._sets = _sets(self.problem, self.options.sets)
        self._step = self.problem.new_field()
        self.first_set = 0 if given_start else 1

    def step(self) -> float:
        """Make one altmin step on each set, and return the residual over those sets."""
        sets, self.first_set = self._sets[self.first_set :], 0
        misfit = sum(alternate(each, self.field, self._step) for each in sets)
        return float(np.sqrt(misfit / (sum(each.energy for each in sets) or 1)))


class SparseAltMin(Solver):
    """Select a sparse field's K columns once, and run altmin-resampled on those alone.

    Netrapalli, Jain and Sanghavi (2015), Algorithm 3. It selects the columns whose moduli correlate
    best with the amplitudes. The choice is never revised, and needs about (norm / x)**4
    measurements to find a value x.
    """

    name = "sparse-altmin"
    passes = 500
    carried = ("field", "inner.field", "inner.first_set")
    Options = ResampledAltMin.Options

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse a problem without --sparsity, with columns of constant modulus, or too large."""
        operator, constraints = problem.operator, problem.constraints
        rows_of(operator, cls.name)
        if not constraints.sparsity:
            raise InputError(f"{cls.name} needs --sparsity K. Without that prior, use altmin.")
        filtered = operator.traits.diagonal_in == "frequencies"
        if (operator.traits.far_field and not constraints.basis) or (
            filtered and constraints.basis == "fourier"
        ):
            raise InputError(
                f"{cls.name} tells values apart by the moduli of their columns, which are flat"
                " over each frame of this model. Use --method auto."
            )
        require_few_steps(problem, cls.name, operator.data_size, "--method auto")
        _require_sets(cls.name, options.sets, problem.count // constraints.sparsity)
        needed = 3 * operator.data_size * constraints.sparsity * operator.dtype.itemsize
        require_memory(needed, cls.name, "Use --method auto.")

    def own_start(self) -> Array:
        """Return a field of zeros, which the first pass fills once the support is known."""
        return self.problem.new_field()

    def prepare(self, given_start: bool) -> None:
        """Select the support, and set up altmin-resampled on the matrix of its columns."""
        constraints = self.constraints
        self._kept = np.flatnonzero(constraints.largest(self._column_scores()))
        columns = [self.operator.forward(self._field_of(unit)) for unit in np.eye(len(self._kept))]
        matrix = np.stack([self.operator.arrange(c, c.dtype).ravel() for c in columns], axis=1)
        real = constraints.real and constraints.basis != "fourier"
        inner = Constraints(real, constraints.nonnegative and not constraints.basis)
        reduced = Problem(Matrix(matrix), self.problem.data.reshape(1, -1), inner)
        start = constraints.coefficients(self.field).flat[self._kept] if given_start else None
        self.inner = ResampledAltMin(reduced, start, self.options, self.rng)

    def _column_scores(self) -> Array:
        """Return the sum over i of abs(A[i, j]) * amplitude[i], in the prior's basis."""
        amplitudes, shape = self.problem.amplitudes.reshape(-1), self.operator.field_shape
        scores = np.zeros(shape)
        for places in row_tiles(self.problem, np.flatnonzero(amplitudes)):
            rows, chosen = rows_of(self.operator).rows(places)
            for row, amplitude in zip(rows[chosen], amplitudes[places], strict=True):
                scores += amplitude * abs(self.constraints.coefficients(row.conj().reshape(shape)))
        return scores

    def _field_of(self, values: Array) -> Array:
        """Return the field that has these values as its selected coefficients."""
        coefficients = self.problem.new_field()
        coefficients.flat[self._kept] = values
        return self.constraints.synthesise(coefficients)

    def step(self) -> float:
        """Make one pass on the selected columns, update the field, and return the residual."""
        residual = self.inner.step()
        self.field[...] = self._field_of(self.inner.field)
        self.constraints.turn(self.field)
        self.constraints.project(self.field)
        return residual


def _unknown_pixels(problem: Problem) -> int:
    """Return the number of unknown pixels: those in the support, or else all of the field's."""
    support = problem.constraints.support
    return problem.operator.field_size if support is None else int(support.sum())


def _require_sets(name: str, wanted: int, most: int) -> None:
    """Raise InputError unless the data can be split into the wanted sets, and at least two."""
    if max(wanted, 2) > most or wanted == 1:
        raise InputError(
            f"{name} needs two or more sets of rows or frames, each with a measurement for every"
            f" value of the field, and these data fill {most}. Use altmin, or auto."
        )


def _sets(problem: Problem, count: int) -> list[Problem]:
    """Split a problem into `count` problems with disjoint data, dropping any without light."""
    parts = problem.operator.data_shape[0]
    count = count or min(
        max(problem.count // (_MEASUREMENTS_PER_UNKNOWN * _unknown_pixels(problem)), 2), parts
    )
    data, sets = problem.data.reshape(parts, -1), []
    for first, last in itertools.pairwise(np.arange(count + 1) * parts // count):
        operator = divisible(problem.operator).part(slice(first, last))
        own = data[first:last].reshape(operator.frames, -1)
        sets.append(replace(problem, operator=operator, data=own))
    return [each for each in sets if each.energy]
