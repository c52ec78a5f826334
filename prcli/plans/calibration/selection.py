"""Selects calibration terms by cross-validation: a term must predict held-out pixels better."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import UNMEASURED
from prcli.plans.attempts import attempts
from prcli.plans.calibration.estimate import CalibratedField, is_large
from prcli.plans.calibration.geometry_search import far_geometry
from prcli.plans.calibration.scores import OVERFIT, Scores
from prcli.plans.convergence import COMPARABLE, FINE
from prcli.plans.polish import likelihood
from prcli.plans.solution import CREDIBLE, Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected, in_order
from prcli.problem.problem import Problem
from prcli.problem.resampling import HELD_OUT_FRACTION, held_out_pixels
from prcli.problem.terms.base import GeometricTerm, Term
from prcli.problem.terms.registry import find_term
from prcli.solvers.driver import Driver
from prcli.solvers.task import Fit

_MOST_HELD_OUT = 40_000  # pixels, which are enough to confirm any term that matters
_MOST_OF_SPARE = 0.25  # of the spare measurements, so that the rest still determine the field
_PROMISING = 16.0  # the score from which a term is fitted: 4 standard deviations, squared
_RIVAL_VARIANT = 0.25  # a variant with this fraction of the best one's score is fitted too
_CONFIRMED = 2.5  # standard deviations by which held-out pixels must be predicted better
_MINOR = 0.5  # a term that lowers the loss by less than this share may stand in for a later one
FAR_OFF = 0.03  # the unexplained variance above which a large error of geometry is searched for


class Selection:
    """Stepwise selection of calibration terms, by score tests and held-out pixels.

    The term with the highest score is fitted, and kept if it predicts the held-out pixels better.
    Once no term is promising, those that have become redundant are removed.
    """

    def __init__(
        self, driver: Driver, given: Problem, solution: Solution, detector: Detector
    ) -> None:
        """Begin with the solution's field and calibration terms as the best estimate so far."""
        self._driver, self._given, self._detector = driver, given, detector
        self._kept, self._rng = solution.kept(given), driver.rng()
        self._predicted = WeakKeyDictionary[CalibratedField, Array]()  # at the held-out pixels
        self._unexplained = solution.problem.unexplained(solution.fit.residual)
        self._scored = WeakKeyDictionary[CalibratedField, dict[Term, float]]()
        self._adopt(CalibratedField(solution.fit.field, solution.terms), self._kept)

    @functools.cached_property
    def _held_out(self) -> tuple[Array, ...]:
        """The indices of the held-out pixels, which are drawn only once a term is to be tried."""
        kept = self._kept
        share = min(
            HELD_OUT_FRACTION, _MOST_HELD_OUT / kept.count, _MOST_OF_SPARE * kept.spare / kept.count
        )
        return np.nonzero(held_out_pixels(kept, share, self._rng))

    @functools.cached_property
    def _training(self) -> Problem:
        """The problem without the held-out pixels, to which trial terms are fitted."""
        data = self._kept.data.copy()
        data[self._held_out] = UNMEASURED
        return replace(self._kept, data=data)

    def select(self, asked: Sequence[str], tried: set[str]) -> CalibratedField:
        """Return the field with all `asked` terms, and those `tried` terms that are confirmed."""
        self._required = {*asked, *(term.name for term in self._best.terms if term.held)}
        if is_large(self._kept) and self._unexplained < CREDIBLE:
            # Refits and the search for a geometry are slow here, so the likely terms come first.
            tried = tried - self._try_together(self._promising(tried))
        if self._unexplained > FAR_OFF and (far := far_geometry(self._given, {*asked, *tried})):
            self._try([far], afresh=True)
        for name in asked:
            if starts := self._candidates([name]):
                best = max(starts, key=self._scores().of)
                self._adopt(self._refitted([*self._best.terms, best]), self._training)
        if not self._kept.is_generic and (starts := self._candidates(tried & {"background"})):
            # Without random masks the field absorbs so much of it that no score can tell.
            tried = tried - {"background"}
            self._try([starts], must_gain=True)
        while scores := self._promising(tried):
            starts = list(scores)
            first = max(starts, key=scores.__getitem__)
            tried = tried - {first.name}
            # A field that has absorbed part of the fault may favour the wrong variant.
            alike = [each for each in starts if scores[each] > _RIVAL_VARIANT * scores[first]]
            # A geometry makes every later pass many times slower, so it must gain enough.
            choices = [[each] for each in alike if each.name == first.name]
            self._try(choices, must_gain=isinstance(first, GeometricTerm))
        for term in self._best.terms if self._blind_to_held_out else ():
            if not term.held and term.name not in asked:
                self._try_without(term.name)
        return self._best

    def _adopt(self, estimate: CalibratedField, fitted_to: Problem) -> None:
        """Make this the best estimate so far, and update the noise model and the loss from it."""
        self._best, self._blind_to_held_out = estimate, fitted_to is not self._kept
        self._noise = estimate.noise(fitted_to, self._detector)
        # With few photons, least squares on amplitudes would invent a background.
        self._loss = likelihood(fitted_to, replace(self._noise, structured=False), self._detector)
        self._fitted_to = fitted_to

    def _scores(self) -> Scores:
        """Prepare the score tests at the best estimate so far."""
        return Scores(self._given, self._fitted_to, self._best, self._loss)

    def _promising(self, names: set[str]) -> dict[Term, float]:
        """Return the score of every variant of each named term that has a significant variant."""
        if self._best not in self._scored:  # `names` only ever loses members
            self._scored[self._best] = self._scores_of(self._candidates(names))
        scores = self._scored[self._best]
        likely = names & {start.name for start in scores if scores[start] >= _PROMISING}
        return {start: score for start, score in scores.items() if start.name in likely}

    def _scores_of(self, starts: list[Term]) -> dict[Term, float]:
        """Return each candidate term's score, or nothing if the fit shows no fault any more."""
        if not starts:
            return {}
        scorer = self._scores()
        if self._noise.quiet and not scorer.lacks_contrast:
            return {}
        return {start: scorer.of(start, not self._noise.structured) for start in starts}

    def _try_together(self, scores: dict[Term, float]) -> set[str]:
        """Fit several promising terms in one go, and return the names that need no more trials.

        Terms whose variant is in doubt are left for later, as are geometric terms and a blur, which
        slow every pass. The fit without the terms has seen the held-out pixels, which only makes
        the test stricter.
        """
        new: list[Term] = []
        for term in sorted(scores, key=scores.__getitem__, reverse=True):
            others = (scores[each] for each in scores if each.name == term.name and each != term)
            is_clear = all(score <= _RIVAL_VARIANT * scores[term] for score in others)
            is_cheap = term.removable and not isinstance(term, GeometricTerm)
            if is_clear and is_cheap and all(map(term.goes_with, new)):
                new.append(term)
        if len(new) < 2:
            return set()
        trial, fit = self._refit([*self._best.terms, *new])
        unphysical = self._unphysical(trial)
        trial = replace(trial, terms=tuple(t for t in trial.terms if t.name not in unphysical))
        if not self._predicts_better(trial, self._best):
            return set()
        self._adopt(trial, self._training)
        self._unexplained = self._training.unexplained(fit.residual)
        return {term.name for term in new}

    def _forget_held_out(self) -> None:
        """Refit the best estimate without the held-out pixels, so that comparisons are fair."""
        if not self._blind_to_held_out:
            self._best, self._blind_to_held_out = self._refitted(self._best.terms), True

    def _candidates(self, names: Iterable[str]) -> list[Term]:
        """List the named terms that are not fitted yet, at zero, in each compatible variant."""
        known = {term.name for term in self._best.terms}
        starts = (
            term
            for name in sorted({*names} - known)
            for term in find_term(name).starts(self._given)
        )
        return [term for term in starts if all(map(term.goes_with, self._best.terms))]

    def _refitted(self, terms: Iterable[Term], field: Array | None = None) -> CalibratedField:
        """Return the estimate of `_refit` alone."""
        return self._refit(terms, field)[0]

    def _refit(
        self, terms: Iterable[Term], field: Array | None = None
    ) -> tuple[CalibratedField, Fit]:
        """Fit these terms and the field to the pixels that are not held out.

        The field starts from `field`, or else from the best one so far.
        """
        start = CalibratedField(self._best.field if field is None else field, in_order(terms))
        progress = COMPARABLE if is_large(self._training) else FINE
        return start.refitted(self._driver, self._training, self._loss, progress)

    def _try(
        self, choices: Sequence[Sequence[Term]], afresh: bool = False, must_gain: bool = False
    ) -> None:
        """Fit each choice of new terms, and adopt the best if held-out pixels confirm it.

        With `afresh`, the field is found from a new start. With `must_gain`, the loss on the fitted
        pixels must fall significantly too.
        """
        self._forget_held_out()
        trials = []
        for new in choices:
            terms, field = in_order([*self._best.terms, *new]), None
            if afresh:
                problem = corrected(self._training, terms, None)
                field = next(attempts(problem))(self._driver, problem, None).field
            trials.append(self._refitted(terms, field))
        if len(trials) > 1:
            trials.sort(key=lambda trial: float(self._losses(trial).sum()))
        best, earlier = trials[0], {term.name for term in self._best.terms}
        # An earlier term that only stood in for the new one now ends near zero, on either side.
        if (unphysical := self._unphysical(best)) and unphysical <= earlier:
            best = self._refitted((t for t in best.terms if t.name not in unphysical), best.field)
        if self._unphysical(best):
            return
        if self._predicts_better(best, self._best) and (not must_gain or self._lowers_loss(best)):
            self._adopt(best, self._training)

    def _unphysical(self, trial: CalibratedField) -> set[str]:
        """Name the terms with values that no instrument can have, unless asked for or held."""
        return {term.name for term in trial.terms if not term.is_physical} - self._required

    def _lowers_loss(self, trial: CalibratedField) -> bool:
        """Say whether a trial lowers the loss significantly, by a likelihood-ratio test."""
        training = self._training
        before, after = (
            self._losses(each, training.measured).sum() for each in (self._best, trial)
        )
        return bool(
            training.spare * (before - after) > (_PROMISING + OVERFIT * training.count) * after
        )

    def _try_without(self, name: str) -> None:
        """Remove the named term if the held-out pixels are predicted about as well without it."""
        others = tuple(term for term in self._best.terms if term.name != name)
        if not others:
            return
        simpler = CalibratedField(self._best.field, others)
        if self._losses(simpler).sum() >= (1 + _MINOR) * self._losses(self._best).sum():
            return
        if not is_large(self._training) or self._predicts_better(self._best, simpler):
            simpler = self._refitted(others)
        if not self._predicts_better(self._best, simpler):
            self._best = simpler

    def _predicts_better(self, estimate: CalibratedField, other: CalibratedField) -> bool:
        """Say whether `estimate` predicts the held-out pixels significantly better than `other`."""
        # A paired test on square roots, so that one pixel's large loss cannot hide the others.
        falls = np.sqrt(self._losses(other)) - np.sqrt(self._losses(estimate))
        return bool(falls.sum() > _CONFIRMED * math.sqrt(falls.size * falls.var()))

    def _losses(self, estimate: CalibratedField, pixels: Any = None) -> Array:
        """Return the estimate's loss at each of `pixels`, or else at the held-out ones."""
        if pixels is None:
            if estimate not in self._predicted:
                self._predicted[estimate] = estimate.moduli(self._kept)[self._held_out]
            pixels, moduli = self._held_out, self._predicted[estimate]
        else:
            moduli = estimate.moduli(self._kept)[pixels]
        roots = self._kept.data[pixels].astype(float)
        measured, predicted = roots * abs(roots), moduli.astype(float) ** 2
        if self._loss.likelihood == "amplitude":
            return np.asarray((roots.clip(0) - moduli) ** 2)
        if self._loss.likelihood == "gaussian":
            return np.asarray((measured - predicted) ** 2)
        offset = self._loss.offset * self._kept.energy / self._kept.count
        measured, predicted = (measured + offset).clip(1e-30), predicted + offset
        return np.asarray(predicted - measured + measured * np.log(measured / predicted)).clip(0)
