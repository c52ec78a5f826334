"""Finds the positions' axes, their rotation and a first probe, by short fits to a patch of frames.

Each trial is scored on held-out frames, since a narrow probe can fit any frames that it is given.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.operators.scan import AXES, Axes, Scan
from prcli.scan.plan.patches import patch_of
from prcli.scan.plan.search.beam import Beam
from prcli.scan.plan.search.curl import Deflections
from prcli.scan.plan.search.shadows import Shadows
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.nearby import PATCH_FRAMES
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import PROBE
from prcli.solvers.driver import Driver

_HELD_OUT = 6  # one frame in this many is held out, all from the patch's inner half
_SCREENING_PASSES = 3  # every guess is fitted for this many passes
_FINALISTS, _FINAL_PASSES = 3, 8  # the best few guesses are then fitted for this many more
_DIFFUSER_PASSES = 40  # a probe that no lens made, such as a diffuser's, takes this many to form
_CONVINCING_SCORE = 0.7  # a score below this ends the search for further guesses
_USELESS_SCORE = 0.98  # a score above this predicts no better than the mean frame
_AS_GOOD = 1.02  # the stated axes win unless another finalist's score is lower by this factor
_CLEARLY_BETTER = 1.2  # scores of short fits must differ by this factor to be told apart
_TURN_STEP = 4.0  # degrees between tried rotations; position refinement corrects one of this size


class Guess(NamedTuple):
    """A candidate of the search: how to read the scan positions, and which probe to start from."""

    axes: Axes
    defocus: float | None  # None for the probe that was given


@dataclass(frozen=True, eq=False)
class ProbeTrial:
    """A guess after a short fit, and how well that fit predicts the held-out frames."""

    guess: Guess
    estimate: ScanEstimate  # of the patch
    score: float  # the held-out frames' misfit, over that which the mean frame leaves

    @property
    def rank(self) -> float:
        """The score, lowered in favour of the user's probe and of axes that are not rotated.

        Errors in a small patch's positions can favour a slight rotation that is not there, so a
        rotation must be clearly better. The lowest rank wins.
        """
        preferences = (self.guess.defocus is None) + (not self.guess.axes.degrees)
        return self.score / _CLEARLY_BETTER**preferences


def _is_barely_turned(axes: Axes) -> bool:
    """Say whether the axes are rotated by one step at most, which short fits cannot detect."""
    return round(abs(axes.degrees) / _TURN_STEP) <= 1


class ProbeSearch:
    """Searches the axes' order and signs, the scan's rotation and the probe's defocus.

    A rotation is found only roughly, so it is searched for only if the positions will be `refined`
    afterwards.
    """

    def __init__(
        self,
        driver: Driver,
        problem: ScanProblem,
        scan: Scan,
        probe: Array | None,
        refined: bool,
    ):
        """Choose a patch of frames, and split it into frames to fit and frames to hold out."""
        self._driver, self._problem, self._scan, self._probe = driver, problem, scan, probe
        self._beam, self._trials = Beam(problem), dict[Guess, ProbeTrial]()
        self._patch = patch_of(problem, scan.positions, PATCH_FRAMES)
        places = np.arange(len(self._patch))
        held = (places % (_HELD_OUT // 2) == 1) & (places <= len(places) // 2)
        self._seen, self._held = places[~held], places[held]
        self._fitted, self._unseen = (problem.of_frames(self._patch[at]) for at in (~held, held))
        self._axes = [axes._replace(degrees=scan.rotation or 0.0) for axes in AXES]
        self._finds_turn = refined and scan.rotation is None

    def best(self) -> ProbeTrial:
        """Run the search, and return the trial that predicts the held-out frames best.

        The likely guesses are tried first, and the rest only if none of them is convincing.
        """
        far_field = self._problem.far_field
        rounds = [self._with_given_probe] * (self._probe is not None)
        rounds += [self._likely, self._all_defoci] if far_field else [self._likely]
        for guesses in rounds:
            self._try(guesses(), _SCREENING_PASSES)
            self._climb()
            if self._ranked[0].score < _CONVINCING_SCORE:
                break
        else:
            self._try(self._in_focus(), _DIFFUSER_PASSES)
        if self._ranked[0].score > _USELESS_SCORE:
            # The scores are only noise. Take the likeliest guess: refined positions may yet fit.
            return next(iter(self._trials.values()))
        finalists = [self._fit(t.guess, t.estimate, _FINAL_PASSES) for t in self._finalists()]
        stated = self._scan.stated_axes
        return min(finalists, key=lambda t: t.rank / (_AS_GOOD if t.guess.axes == stated else 1))

    @property
    def _ranked(self) -> list[ProbeTrial]:
        """All trials so far, the best first."""
        return sorted(self._trials.values(), key=lambda trial: trial.rank)

    def _finalists(self) -> list[ProbeTrial]:
        """Return the few trials that are close to the best, and so deserve a longer fit.

        The best trial of each order and sign of the axes comes first, since no later fit can
        correct those.
        """
        limit = _CLEARLY_BETTER * self._ranked[0].rank
        close = [each for each in self._ranked if each.rank <= limit]
        best_of_axes: dict[Axes, ProbeTrial] = {}
        for trial in close:
            best_of_axes.setdefault(trial.guess.axes.unturned, trial)
        return [*dict.fromkeys([*best_of_axes.values(), *close])][:_FINALISTS]

    @property
    def _distinct_axes(self) -> list[Axes]:
        """The orders and signs of the axes that the data can tell apart: eight, or four.

        In the far field, negating both axes and the defocus gives the twin, which fits equally.
        """
        return self._axes[:4] if self._problem.far_field else self._axes

    @functools.cached_property
    def _turned_axes(self) -> list[Axes]:
        """The distinct axes, each rotated in small steps through 90 degrees."""
        turns = np.linspace(0, 90, round(90 / _TURN_STEP), endpoint=False)[1:]
        turned = (axes.turned(turn) for axes in self._distinct_axes for turn in turns)
        return [axes for axes in turned if not _is_barely_turned(axes)]

    @functools.cached_property
    def _from_curl(self) -> list[Guess]:
        """The in-focus guess whose axes give the deflections the least curl, if rotated."""
        if not (self._finds_turn and self._problem.far_field):
            return []
        patch = self._scan.of_frames(self._patch)
        deflections = Deflections(self._problem.of_frames(self._patch), patch.positions)
        candidates = (*self._distinct_axes, *self._turned_axes)
        axes = min(candidates, key=lambda each: deflections.curl(patch.along(each)))
        return [Guess(axes, 0.0)] if axes.degrees else []

    @functools.cached_property
    def _from_shadows(self) -> list[Guess]:
        """The guesses under which neighbouring frames correlate best, each at its best defocus.

        They are the two best unrotated axes, and the best rotated ones if those beat both.
        """
        shadows, defoci = Shadows(self._problem, self._scan.positions), None
        if self._problem.far_field:
            defoci = np.geomspace(self._beam.widest / 12, self._beam.widest, 120)
            defoci = np.concatenate([defoci, -defoci])

        def peak(axes: Axes) -> tuple[float, Guess]:
            """Return the highest correlation over all defoci for these axes, and its guess."""
            likeness = shadows.likeness(self._scan.along(axes), defoci)
            defocus = 0.0 if defoci is None else float(defoci[likeness.argmax()])
            return float(likeness.max()), Guess(axes, defocus)

        peaks = sorted(map(peak, self._distinct_axes), key=lambda each: -each[0])[:2]
        if self._finds_turn:
            turned = max(map(peak, self._turned_axes), key=lambda each: each[0])
            peaks += [turned] * (turned[0] > peaks[0][0])
        return [guess for _, guess in peaks]

    def _with_given_probe(self) -> list[Guess]:
        """Return guesses that pair the user's probe with all axes, and any likely rotation."""
        turned = [
            g.axes for g in (*self._from_shadows, *self._from_curl) if g.axes not in self._axes
        ]
        return [Guess(axes, None) for axes in (*self._axes, *turned, *(a.negated for a in turned))]

    def _in_focus(self) -> list[Guess]:
        """Return a guess with zero defocus for each of the distinct axes."""
        return [Guess(axes, 0.0) for axes in self._distinct_axes]

    def _likely(self) -> list[Guess]:
        """Return the guesses that the frames suggest without a fit, and those in focus."""
        if self._problem.far_field:
            return [*self._from_shadows, *self._from_curl, *self._in_focus()]
        return [*dict.fromkeys([*self._in_focus(), *self._from_shadows])]

    def _all_defoci(self) -> list[Guess]:
        """Return a coarse grid of defoci, on both sides of the focus, for all distinct axes."""
        defoci = [2 * self._beam.step(0)]
        while defoci[-1] < self._beam.widest:
            defoci.append(defoci[-1] + 2.5 * self._beam.step(defoci[-1]))
        axes = self._distinct_axes
        return [Guess(a, way * each) for a in axes for each in defoci[:-1] for way in (1, -1)]

    def _climb(self) -> None:
        """Step the best trial's defocus, and then its rotation, while its rank improves."""
        while guesses := self._other_defoci() or self._other_turns():
            self._try(guesses, _SCREENING_PASSES)

    def _other_defoci(self) -> list[Guess]:
        """Return the untried guesses whose defocus is one step from the best trial's."""
        axes, defocus = self._ranked[0].guess
        if defocus is None or not self._problem.far_field:
            return []
        step = self._beam.step(defocus)
        known = [guess.defocus or 0 for guess in self._trials if guess.axes == axes]
        steps = [defocus + way * step for way in (1, -1)]
        steps = [each for each in steps if abs(np.subtract(known, each)).min() > step / 2]
        return [Guess(axes, each) for each in steps if abs(each) < self._beam.widest]

    def _other_turns(self) -> list[Guess]:
        """Return the untried guesses whose rotation is one step from the best trial's."""
        axes, defocus = self._ranked[0].guess
        guesses = []
        for step in (_TURN_STEP, -_TURN_STEP):
            turned = axes.turned(step)
            if _is_barely_turned(turned):
                turned = turned.unturned if axes.degrees else turned.turned(step)
            guesses.append(Guess(turned, defocus))
        return [each for each in guesses if self._finds_turn and each not in self._trials]

    def _try(self, guesses: list[Guess], passes: int) -> None:
        """Fit each guess from a blank field for this many passes, and record its trial."""
        for guess in guesses:
            given = self._probe if guess.defocus is None else None
            probe = self._beam.probe(guess.defocus or 0) if given is None else given[:1]
            start = ScanEstimate.flat(probe, np.rint(self._scan.along(guess.axes)[self._patch]))
            self._trials[guess] = self._fit(guess, start, passes)

    def _fit(self, guess: Guess, start: ScanEstimate, passes: int) -> ProbeTrial:
        """Fit the field and the probe to most of the patch, and score the held-out frames."""
        fit = ScanFit(self._fitted, start.of_frames(self._seen), (PROBE,))
        found = fit.descended(self._driver, passes).estimate
        estimate = ScanEstimate(found.field, found.probe, start.positions, start.exposures)
        misfit = ScanFit(self._unseen, estimate.of_frames(self._held)).rescaled_misfits().sum()
        score = misfit / self._problem.scatter[self._patch[self._held]].sum()
        return ProbeTrial(guess, estimate, float(np.nan_to_num(score, nan=np.inf)))
