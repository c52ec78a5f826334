"""Ranks the terms without fitting any, by Rao's score test on a few frames."""

import functools
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Shiftable
from prcli.plans.calibration.contrast import lost_contrast
from prcli.plans.calibration.estimate import CalibratedField, last_frames
from prcli.problem.prediction import Instrument, corrected
from prcli.problem.problem import Problem
from prcli.problem.readout import Readout
from prcli.problem.terms.base import Stage, Term
from prcli.problem.terms.camera import CameraTerm
from prcli.problem.terms.shifts import Shifts
from prcli.solvers.lbfgs.solver import LBFGS, loss_loop

OVERFIT = 0.005  # of the misfit: any fit to noise seems to gain this much from a blur or an offset
_NUDGE = 0.01


class Scores:
    """The misfit of an estimate that was `fitted_to` some of the `given` data."""

    def __init__(
        self, given: Problem, fitted_to: Problem, estimate: CalibratedField, loss: LBFGS.Options
    ) -> None:
        # A shift shows only between two frames.
        self._stated, self._field = last_frames(given, least=2), estimate.field
        self._few = last_frames(corrected(fitted_to, estimate.terms, estimate.field), least=2)
        self._moduli = self._few.operator.moduli(estimate.field)
        slopes, respond = self._moduli.astype(self._few.operator.dtype), loss_loop(self._few, loss)
        for wave, data in zip(slopes, self._few.data, strict=True):
            respond(wave, data)
        self._slopes = _tamed(slopes.real)
        self.faded = lost_contrast(self._few, estimate.field) > 0

    def of(self, start: Term, may_be_noise: bool = True) -> float:
        """Say how far beyond chance the misfit lies along what the term can change.

        A fit to noise flatters the terms that lower the contrast, so they must then score more.
        """
        if not (size := start.size(self._stated)):
            return 0.0
        term = type(start)(self._stated, np.zeros(size), start.variant)
        products = self._slopes * _tamed(self._change(term))
        score = float(products.sum(dtype=float) ** 2 / max(np.vdot(products, products), 1e-30))
        flattered = may_be_noise and term.lowers_contrast and not self.faded
        return score - 2 * size - (OVERFIT * self._few.count if flattered else 0)

    def _change(self, term: Term) -> Array:
        """Return how the moduli change with a small step of the term, down the loss's slope."""
        operator, field = self._few.operator, self._field
        if isinstance(term, CameraTerm | Shifts):
            return self._by_displacement(term)
        direction = np.ones(1)
        if term.stage is Stage.INTENSITIES:
            intensities, every = self._moduli**2, slice(None)
            if term.values.size > 1:
                readout = Readout([term], intensities, every)
                direction = readout.gradients(readout.by_record(self._slopes))[1][term]
            moduli = Readout([_nudged(term, direction)], intensities, every).moduli()
        else:
            if term.values.size > 1:
                direction = Instrument(operator, [term]).gradient(field, self._slopes)
            moduli = Instrument(operator, [_nudged(term, direction)]).predicted(field)
        return np.asarray(moduli - self._moduli)

    def _by_displacement(self, term: CameraTerm | Shifts) -> Array:
        """All terms that move the pattern share its gradient, and need no resampling."""
        operator, change = self._few.operator, np.zeros_like(self._moduli)
        if isinstance(term, Shifts):
            for rate in self._rates:
                pulls = np.einsum("lp,lp->l", self._slopes, rate)
                change += (pulls - pulls.mean())[:, None] * rate
            return change / (abs(change).max() or 1)
        rows, columns = (line.astype(change.dtype) for line in term.camera(operator).lines())
        for rate, step in zip(self._rates, term.displacement(rows[:, None], columns), strict=True):
            operator.natural(change)[...] += operator.natural(rate) * step
        return change

    @functools.cached_property
    def _rates(self) -> list[Array]:
        """For each axis, how the moduli change as all frames move a little along it."""
        operator = self._few.operator
        steps = _NUDGE * np.eye(len(operator.data_shape) - 1)
        moved = (cast(Shiftable, operator).shifted(np.tile(s, (operator.frames, 1))) for s in steps)
        return [each.moduli(self._field) - self._moduli for each in moved]


def _nudged(term: Term, direction: Array) -> Term:
    return replace(term, values=_NUDGE * direction / (np.linalg.norm(direction) or 1))


def _tamed(values: Array) -> Array:
    """Clip the largest values, or the few pixels of a zero order would drown all the others."""
    sample = abs(values.ravel()[:: (values.size >> 16) | 1])
    rank = int(0.99 * (len(sample) - 1))
    limit = 3 * float(np.partition(sample, rank)[rank])
    return values.clip(-limit, limit)
