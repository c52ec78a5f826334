"""Chooses the terms that the data show, by how well they predict held-out pixels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.plans.attempts import attempts
from prcli.plans.calibration.contrast import lost_contrast
from prcli.plans.calibration.estimate import Estimate, is_large, last_frames
from prcli.plans.calibration.geometry_search import far_geometry
from prcli.plans.polish import likelihood
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import Prediction, corrected, in_order
from prcli.problem.problem import Problem
from prcli.problem.resampling import held_out_pixels
from prcli.problem.terms.base import Geometry, Term
from prcli.problem.terms.registry import find_term
from prcli.solvers.driver import Driver
from prcli.solvers.lbfgs.solver import loss_loop

_HELD_OUT, _MOST_HELD_OUT = 0.08, 40_000  # a share of the pixels, and their number
_PROMISING = 16.0  # a score, beyond its mean under chance; that of one value is a squared deviation
_ALIKE = 0.25  # of the best score: other variants above this are fitted too
_OVERFIT = 0.005  # of the misfit: any fit to noise seems to gain this much from a blur or an offset
_CONFIRMED = 2.5  # standard deviations by which held-out pixels must be predicted better
_MINOR = 0.5  # a term that lowers the loss by less than this share may stand in for a later one
FAR_OFF = 0.03  # the unexplained share of the data from which the geometry is searched for
_NUDGE = 0.01


class Selection:
    """Adds the most promising term while that predicts held-out pixels better, then prunes."""

    def __init__(
        self, driver: Driver, given: Problem, solution: Solution, detector: Detector
    ) -> None:
        self._driver, self._given, self._detector = driver, given, detector
        self._kept = kept = solution.kept(given)
        share = min(_HELD_OUT, _MOST_HELD_OUT / kept.count, 0.25 * kept.spare / kept.count)
        self._held = held_out_pixels(kept, share, driver.rng())
        self._seen = kept.without(self._held)
        self._far_off = solution.problem.unexplained(solution.fit.residual) > FAR_OFF
        self._adopt(Estimate(solution.fit.field, solution.terms), self._kept)

    def select(self, asked: Sequence[str], tried: set[str]) -> Estimate:
        self._sure = {*asked, *(term.name for term in self._best.terms if term.held)}
        if self._far_off and (far := far_geometry(self._given, {*asked, *tried})):
            self._try([far], afresh=True)
        for name in asked:
            if starts := self._starts([name]):
                self._adopt(
                    self._refitted([*self._best.terms, max(starts, key=self._score)]), self._seen
                )
        if not self._kept.is_generic and (starts := self._starts(tried & {"background"})):
            # Without random masks the field absorbs so much of it that no score can tell.
            tried = tried - {"background"}
            self._try([starts], must_gain=True)
        while starts := self._starts(tried) if self._faded or not self._noise.quiet else []:
            scores = {start: self._score(start) for start in starts}
            first = max(starts, key=scores.__getitem__)
            if scores[first] < _PROMISING:
                break
            tried = tried - {first.name}
            # A field that has absorbed part of the fault may favour the wrong variant.
            alike = [each for each in starts if scores[each] > _ALIKE * scores[first]]
            # A geometry makes every later pass many times dearer, so it must matter.
            choices = [[each] for each in alike if each.name == first.name]
            self._try(choices, must_gain=isinstance(first, Geometry))
        for term in self._best.terms if self._unseen else ():
            if not term.held and term.name not in asked:
                self._try_without(term.name)
        return self._best

    def _adopt(self, estimate: Estimate, fitted_to: Problem) -> None:
        self._best, self._unseen = estimate, fitted_to is self._seen
        self._noise = estimate.noise(fitted_to, self._detector)
        # With few photons, least squares on amplitudes would invent a background.
        self._loss = likelihood(fitted_to, replace(self._noise, structured=False), self._detector)
        self._few = _scored_part(corrected(fitted_to, estimate.terms, estimate.field))
        self._plain = Prediction(self._few.operator, (), estimate.field)
        self._faded = lost_contrast(self._few, estimate.field) > 0
        slopes = self._plain.compare(self._few.data, loss_loop(self._few, self._loss))[1]
        self._slopes = _tamed(slopes)

    def _starts(self, names: Iterable[str]) -> list[Term]:
        """List the terms that could be added, in the variants that go with those already there."""
        known = {term.name for term in self._best.terms}
        starts = (
            term
            for name in sorted({*names} - known)
            for term in find_term(name).starts(self._given)
        )
        return [term for term in starts if all(map(term.goes_with, self._best.terms))]

    def _score(self, start: Term) -> float:
        """Say how far beyond chance the misfit lies along what the term can change (Rao's test)."""
        stated, operator, field = _scored_part(self._given), self._few.operator, self._plain.field
        size = start.size(stated)
        if not size:
            return 0.0
        term, direction = type(start)(stated, np.zeros(size), start.variant), np.ones(1)
        if size > 1:
            direction = Prediction(operator, [term], field).gradients(self._slopes)[1]
        nudged = replace(term, values=_NUDGE * direction / (np.linalg.norm(direction) or 1))
        change = Prediction(operator, [nudged], field).moduli - self._plain.moduli
        products = self._slopes * _tamed(change)
        score = float(products.sum(dtype=float) ** 2 / max(np.vdot(products, products), 1e-30))
        flattered = term.lowers_contrast and not self._faded
        return score - 2 * size - (_OVERFIT * self._few.count if flattered else 0)

    def _refitted(self, terms: Iterable[Term], field: Array | None = None) -> Estimate:
        start = Estimate(self._best.field if field is None else field, in_order(terms))
        progress = 5e-3 if is_large(self._seen) else 1e-3
        return start.refitted(self._driver, self._seen, self._loss, progress)[0]

    def _try(
        self, choices: Sequence[Sequence[Term]], afresh: bool = False, must_gain: bool = False
    ) -> None:
        """Fit each choice of new terms, and keep the best if held-out pixels confirm it."""
        if not self._unseen:  # the field must forget the held-out pixels first
            self._best, self._unseen = self._refitted(self._best.terms), True
        trials = []
        for new in choices:
            terms, field = in_order([*self._best.terms, *new]), None
            if afresh:
                problem = corrected(self._seen, terms, None)
                field = next(attempts(problem))(self._driver, problem, None).field
            trials.append(self._refitted(terms, field))
        if len(trials) > 1:
            trials.sort(key=lambda trial: float(self._losses(trial).sum()))
        best = trials[0]
        if not all(term.is_physical for term in best.terms if term.name not in self._sure):
            return
        if self._predicts_better(best, self._best) and (not must_gain or self._gains(best)):
            self._adopt(best, self._seen)

    def _gains(self, trial: Estimate) -> bool:
        """Say whether the loss falls by more than a fit to noise would gain (Wilks's test)."""
        seen = self._seen
        before, after = (self._losses(each, seen.measured).sum() for each in (self._best, trial))
        return bool(seen.spare * (before - after) > (_PROMISING + _OVERFIT * seen.count) * after)

    def _try_without(self, name: str) -> None:
        others = tuple(term for term in self._best.terms if term.name != name)
        if not others:
            return
        with_it, without = (
            self._losses(Estimate(self._best.field, each)).sum()
            for each in (self._best.terms, others)
        )
        if without < (1 + _MINOR) * with_it:
            simpler = self._refitted(others)
            if not self._predicts_better(self._best, simpler):
                self._best = simpler

    def _predicts_better(self, estimate: Estimate, other: Estimate) -> bool:
        # Roots, because one pixel's large loss would hide what all the others show.
        falls = np.sqrt(self._losses(other)) - np.sqrt(self._losses(estimate))
        return bool(falls.sum() > _CONFIRMED * math.sqrt(falls.size * falls.var()))

    def _losses(self, estimate: Estimate, pixels: Array | None = None) -> Array:
        """Return the loss of each of these pixels, or else of the held-out ones."""
        pixels = self._held if pixels is None else pixels
        roots, moduli = self._kept.data[pixels].astype(float), estimate.moduli(self._kept)[pixels]
        measured, predicted = roots * abs(roots), moduli.astype(float) ** 2
        if self._loss.likelihood == "amplitude":
            return np.asarray((roots.clip(0) - moduli) ** 2)
        if self._loss.likelihood == "gaussian":
            return np.asarray((measured - predicted) ** 2)
        offset = self._loss.offset * self._kept.energy / self._kept.count
        measured, predicted = (measured + offset).clip(1e-30), predicted + offset
        return np.asarray(predicted - measured + measured * np.log(measured / predicted)).clip(0)


def _scored_part(problem: Problem) -> Problem:
    """Return the frames on which terms are scored. A shift shows only between two of them."""
    return last_frames(problem, least=2)


def _tamed(values: Array) -> Array:
    """Clip the largest values, or the few pixels of a zero order would drown all the others."""
    sample = abs(values.ravel()[:: (values.size >> 16) | 1])
    limit = 3 * float(np.quantile(sample, 0.99))
    return values.clip(-limit, limit)
