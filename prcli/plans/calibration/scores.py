"""Ranks calibration terms without fitting any, by Rao's score test on a few frames."""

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
from prcli.problem.resampling import even_sample
from prcli.problem.terms.base import Stage, Term
from prcli.problem.terms.camera import CameraTerm
from prcli.problem.terms.shifts import Shifts
from prcli.solvers.lbfgs.solver import LBFGS, loss_loop

OVERFIT = 0.005  # the fraction of the misfit that a blur or an offset removes even from pure noise
_NUDGE = 0.01  # the step of a term's values for a finite difference
_OUTLIER_QUANTILE = 0.99  # values far above this quantile are clipped


class Scores:
    """Score tests of whether a further term would lower the loss of an estimate.

    `given` holds the uncorrected data, and `fitted_to` the part that the estimate was fitted to.
    """

    def __init__(
        self, given: Problem, fitted_to: Problem, estimate: CalibratedField, loss: LBFGS.Options
    ) -> None:
        """Predict the amplitudes of a few frames, and compute the loss's gradient by them."""
        # A shift shows only between two frames.
        self._stated, self._field = last_frames(given, least=2), estimate.field
        self._few = last_frames(corrected(fitted_to, estimate.terms, estimate.field), least=2)
        self._moduli = self._few.operator.moduli(estimate.field)
        slopes, respond = self._moduli.astype(self._few.operator.dtype), loss_loop(self._few, loss)
        for wave, data in zip(slopes, self._few.data, strict=True):
            respond(wave, data)
        self._slopes = _winsorised(slopes.real)
        self.lacks_contrast = lost_contrast(self._few, estimate.field) > 0

    def of(self, start: Term, may_be_noise: bool = True) -> float:
        """Return a term's score statistic, less an allowance for chance. Large means needed.

        The statistic is the squared slope of the loss along the term, over that slope's variance. A
        field that has fitted noise favours terms that lower the contrast, so with `may_be_noise`
        those get a further allowance.
        """
        if not (size := start.size(self._stated)):
            return 0.0
        term = type(start)(self._stated, np.zeros(size), start.variant)
        products = self._slopes * _winsorised(self._change(term))
        score = float(products.sum(dtype=float) ** 2 / max(np.vdot(products, products), 1e-30))
        favoured = may_be_noise and term.lowers_contrast and not self.lacks_contrast
        return score - 2 * size - (OVERFIT * self._few.count if favoured else 0)

    def _change(self, term: Term) -> Array:
        """Return how the predicted amplitudes change for a small step along a term's gradient."""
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
        """Return the change of the amplitudes for a term that only displaces the pattern.

        That is the displacement times the pattern's spatial gradient, which needs no resampling.
        """
        operator, change = self._few.operator, np.zeros_like(self._moduli)
        if isinstance(term, Shifts):
            for rate in self._spatial_gradients:
                pulls = np.einsum("lp,lp->l", self._slopes, rate)
                change += (pulls - pulls.mean())[:, None] * rate
            return change / (abs(change).max() or 1)
        rows, columns = (line.astype(change.dtype) for line in term.camera(operator).lines())
        for rate, step in zip(
            self._spatial_gradients, term.displacement(rows[:, None], columns), strict=True
        ):
            operator.natural(change)[...] += operator.natural(rate) * step
        return change

    @functools.cached_property
    def _spatial_gradients(self) -> list[Array]:
        """For each axis, the change of the amplitudes when all frames shift a little along it."""
        operator = self._few.operator
        steps = _NUDGE * np.eye(len(operator.data_shape) - 1)
        moved = (cast(Shiftable, operator).shifted(np.tile(s, (operator.frames, 1))) for s in steps)
        return [each.moduli(self._field) - self._moduli for each in moved]


def _nudged(term: Term, direction: Array) -> Term:
    """Return the term with its values set to a small step from zero in this direction."""
    return replace(term, values=_NUDGE * direction / (np.linalg.norm(direction) or 1))


def _winsorised(values: Array) -> Array:
    """Clip outliers to 3 times a high quantile of the absolute values.

    Otherwise the few bright pixels of a zero order would outweigh all the others.
    """
    sample = abs(even_sample(values))
    rank = int(_OUTLIER_QUANTILE * (len(sample) - 1))
    limit = 3 * float(np.partition(sample, rank)[rank])
    return values.clip(-limit, limit)
