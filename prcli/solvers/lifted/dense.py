"""Converts a problem to a dense double-precision matrix, with its linear constraints built in."""

import functools
import math
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost
from prcli.solvers.lifted.equal_phases import Merger, group_numbers
from prcli.solvers.lifted.lifting import Lifting, dagger

# Singular values below this fraction of the largest count as zero, since masks and matrices may
# have been stored in single precision.
_RANK_TOLERANCE = 1e-6


class LiftedSize(NamedTuple):
    """The dimensions that decide a lifted method's cost, known before any matrix is built."""

    rows: int
    columns: int
    real: bool

    @classmethod
    def of(cls, problem: Problem, in_basis: bool = False) -> "LiftedSize":
        """Count a problem's measurements (rows) and its unknowns (columns)."""
        return cls(problem.count, len(_free(problem, in_basis)), problem.constraints.real)

    @classmethod
    def of_phases(cls, problem: Problem, in_basis: bool = False) -> "LiftedSize":
        """Count as `of` does, but with one row for each group of measurements with equal phases."""
        size = cls.of(problem, in_basis)
        if problem.equal_phases is None:
            return size
        labels = problem.equal_phases[
            problem.operator.natural(problem.measured).reshape(problem.equal_phases.shape)
        ]
        return size._replace(rows=int(group_numbers(labels).max()) + 1)

    @property
    def item(self) -> int:
        """The bytes in one entry of a lifted matrix."""
        return 8 if self.real else 16

    @property
    def product(self) -> int:
        """The real operations in one multiplication and addition of such entries."""
        return 2 if self.real else 8


class Range(NamedTuple):
    """An orthonormal basis, `lifting.rows`, of the range of A, and the map back to the unknowns."""

    lifting: Lifting
    inverse: Array  # takes coordinates in that basis to the smallest unknowns that give them


class DenseModel:
    """A problem as a dense matrix, with a row for each measurement and a column for each unknown.

    The unknowns are the pixels in the support or, with `in_basis`, the coefficients in the sparsity
    basis. They are scaled so that the amplitudes have norm 1 and the columns, on average, too.
    """

    def __init__(self, problem: Problem, in_basis: bool = False) -> None:
        """Build the matrix by applying the operator to each unknown in turn, and normalise it."""
        self.problem, self.constraints = problem, problem.constraints
        self._basis = self.constraints.basis if in_basis else None
        self._free, self._unit = _free(problem, in_basis), 1.0
        operator = problem.operator.prepared(np.complex128, 1)
        roots = operator.natural(problem.data).ravel().astype(float)
        measured = roots > MEASURED_ABOVE
        columns = np.empty((len(self._free), problem.count), complex)
        for index, column in enumerate(columns):
            unit = np.arange(len(columns)) == index
            column[:] = operator.forward(self.field(unit)).ravel()[measured]

        powers = squared(columns).sum(axis=0)
        lit = powers > _RANK_TOLERANCE**4 * powers.max()  # no field changes the other pixels
        size = math.sqrt(powers.sum() / len(columns)) or 1.0
        self.matrix = np.ascontiguousarray(columns.T[lit]) / size
        self._unit = math.sqrt(problem.energy) / size
        roots = roots[measured][lit] / math.sqrt(problem.energy)
        self.amplitudes, self.intensities = roots.clip(0), roots * abs(roots)
        self._labels = (
            None if problem.equal_phases is None else problem.equal_phases.ravel()[measured][lit]
        )
        self.lifting = Lifting.of(self.matrix, self.constraints.real)

    @staticmethod
    def cost(size: LiftedSize) -> Cost:
        """Estimate the memory and operations needed to build the matrix and its SVD."""
        m, n, _ = size
        return Cost(128 * m * n + 64 * n * min(n, 2 * m), 40 * m * n * min(n, 2 * m))

    def with_measured_amplitudes(self, waves: Array) -> tuple[Array, float]:
        """Give waves the measured amplitudes, and return them with their squared misfit before.

        The waves have one value for each row of `lifting`.
        """
        moduli = np.sqrt(self.lifting.summed(squared(waves)))
        ratios = self.lifting.spread(self.amplitudes / np.maximum(moduli, 1e-150))
        return waves * ratios, float(squared(moduli - self.amplitudes).sum())

    def field(self, unknowns: Array) -> Array:
        """Convert a vector of this model's scaled unknowns to a field."""
        values = np.zeros(self.problem.operator.field_shape, complex)
        values.flat[self._free] = unknowns * self._unit
        if self._basis == "fourier" and self.constraints.real:
            # Hartley's basis: a real field is as sparse in it, and has real coefficients.
            waves = self.constraints.synthesise(values.real)
            values = (waves.real + waves.imag).astype(complex)
        elif self._basis:
            values = self.constraints.synthesise(values)
        self.constraints.confine(values)
        return values

    def pixels(self, field: Array) -> Array:
        """Convert a field to this model's scaled unknowns, which must be pixels."""
        return np.asarray(field.ravel()[self._free] / self._unit)

    def sparsity(self, unknowns: Array) -> int:
        """Count the nonzero coefficients of the unknowns' field, as --sparsity does."""
        nonzero = unknowns != 0
        if self._basis == "fourier" and self.constraints.real:
            nonzero = nonzero.reshape(self.problem.operator.field_shape)
            nonzero = nonzero | np.roll(np.flip(nonzero), 1, tuple(range(nonzero.ndim)))
        return int(np.count_nonzero(nonzero))

    @functools.cached_property
    def range(self) -> Range:
        """An orthonormal basis of the waves that the matrix can produce, from its SVD."""
        left, values, right = np.linalg.svd(self.lifting.rows, full_matrices=False)
        kept = values > _RANK_TOLERANCE * values[0]
        basis = Lifting(np.ascontiguousarray(left[:, kept]), self.lifting.parts)
        return Range(basis, dagger(right[kept]) / values[kept])

    @functools.cached_property
    def _merger(self) -> Merger | None:
        """The map that merges measurements with equal phases, or None without --equal-phases."""
        return None if self._labels is None else Merger(self._labels, self.amplitudes)

    @property
    def group_amplitudes(self) -> Array:
        """The amplitude for each unknown phase: the norm over each group with equal phases."""
        return self._merger.amplitudes if self._merger else self.amplitudes

    def grouped(self, lifting: Lifting) -> Lifting:
        """Merge the rows of measurements with equal phases, leaving one for each unknown phase."""
        if not self._merger:
            return lifting
        parts = map(self._merger.merged, np.split(lifting.rows, lifting.parts))
        return Lifting(np.vstack(list(parts)), lifting.parts)


def _free(problem: Problem, in_basis: bool) -> Array:
    """Return the flat indices of the unknowns: the support's pixels, or else all values."""
    constraints = problem.constraints
    if constraints.support is None or (in_basis and constraints.basis):
        return np.arange(problem.operator.field_size)
    return np.flatnonzero(constraints.support)
