"""Measurements that are known to share their phase (Waldspurger et al., 3.6.1 and 3.6.2).

Write the phases as u = P v, with one entry of v for each group. For a group with amplitudes b and
waves w, and with e = b / ‖b‖, the misfit is

    ‖w - b v‖² = |eᵀw - ‖b‖ v|² + ‖w‖² - |eᵀw|².

So a group acts as one measurement, with the row eᵀA and the amplitude ‖b‖. The rest does not depend
on the phases: it is a quadratic penalty on the field.
"""

from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.problem import Problem


def group_numbers(labels: Array) -> Array:
    """Return each measurement's group index, counted from 0. A label of 0 means its own group."""
    own = labels.max(initial=0) + 1 + np.arange(labels.size)
    return np.unique(np.where(labels != 0, labels, own), return_inverse=True)[1]


class Merger:
    """The linear map that combines each group of equal-phase measurements into one measurement."""

    def __init__(self, labels: Array, amplitudes: Array) -> None:
        """Compute each group's amplitude ‖b‖, and the sparse matrix of the weights b / ‖b‖."""
        from scipy.sparse import csr_array

        groups = group_numbers(labels)
        self.amplitudes = np.sqrt(np.bincount(groups, amplitudes**2))
        dark = self.amplitudes[groups] == 0  # any unit vector serves such a group
        weights = np.where(dark, 1.0, amplitudes)
        weights = weights / np.sqrt(np.bincount(groups, weights**2))[groups]
        self._matrix: Any = csr_array((weights, (groups, np.arange(groups.size))))

    def merged(self, rows: Array) -> Array:
        """Return the amplitude-weighted sum of the rows in each group, along the first axis."""
        return np.asarray(self._matrix @ rows)

    def nearest(self, waves: Array) -> Array:
        """Project waves onto those that have the measured amplitudes and one phase in each group.

        There is a row for each measurement. Several columns count as incoherent modes.
        """
        merged = self.merged(waves)
        norms = np.sqrt(squared(merged).sum(axis=1))
        merged *= (self.amplitudes / np.where(norms, norms, 1))[:, None]
        return np.asarray(self._matrix.T @ merged)


class EqualPhases:
    """Matrix-free projections for data in which groups of measurements share their phase."""

    def __init__(self, problem: Problem) -> None:
        """Group the measured pixels by their labels from --equal-phases."""
        assert problem.equal_phases is not None
        self._problem, natural = problem, problem.operator.natural
        self._measured = natural(problem.measured).ravel()
        amplitudes = natural(problem.amplitudes).ravel()[self._measured].astype(float)
        self._merger = Merger(problem.equal_phases.ravel()[self._measured], amplitudes)

    def misfits(self, fields: Array) -> Array:
        """Return each field's waves minus their projection onto the amplitudes and phases."""
        operator = self._problem.operator
        waves = np.stack([operator.forward(field).ravel() for field in fields], axis=1)
        misfits, seen = np.zeros_like(waves), waves[self._measured]
        misfits[self._measured] = seen - self._merger.nearest(seen)
        return misfits.T.reshape(-1, *operator.data_shape)

    def alternate(self, field: Array) -> None:
        """Make one step of alternating minimisation in place, keeping each group's phases equal."""
        operator, constraints = self._problem.operator, self._problem.constraints
        field -= operator.least_squares(self.misfits(field[None])[0], constraints.real)
        constraints.project(field)
