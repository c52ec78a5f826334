"""Finds the positions' axes, their turn and the first probe, by short fits to a patch of the scan.

Each is scored on frames that it has not seen, since a narrow probe fits any frames that it has.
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
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import PROBE
from prcli.solvers.driver import Driver

_PATCH, _HELD_OUT = 60, 6  # frames; one in so many
_PASSES, _MORE_PASSES, _MANY_PASSES, _FINALISTS = 3, 8, 40, 3
_CONVINCING, _NO_SIGN = 0.7, 0.98  # misfits of the held-out frames, over the mean frame's
_AS_GOOD, _LEAD = 1.02, 1.2  # ratios of those scores
_TURN_STEP = 4.0  # degrees: a fit mends a turn of this size by moving the positions


class Guess(NamedTuple):
    axes: Axes
    defocus: float | None  # None for the probe that was given


@dataclass(frozen=True, eq=False)
class ProbeTrial:
    guess: Guess
    estimate: ScanEstimate  # of the patch
    score: float

    @property
    def rank(self) -> float:
        """The score, with a lead for the user's probe and for axes that are not turned.

        Errors in a small patch's positions can favour a slight turn, so it must be clearly better.
        """
        leads = (self.guess.defocus is None) + (not self.guess.axes.degrees)
        return self.score / _LEAD**leads


def _is_barely_turned(axes: Axes) -> bool:
    """Short fits cannot tell a turn of one step from none, and most scans have none."""
    return round(abs(axes.degrees) / _TURN_STEP) <= 1


class ProbeSearch:
    """A turn is found only roughly, so it is searched for only if the positions will be refined."""

    def __init__(
        self,
        driver: Driver,
        problem: ScanProblem,
        scan: Scan,
        probe: Array | None,
        refined: bool,
    ):
        self._driver, self._problem, self._scan, self._probe = driver, problem, scan, probe
        self._beam, self._trials = Beam(problem), dict[Guess, ProbeTrial]()
        self._patch = patch_of(problem, scan.positions, _PATCH)
        places = np.arange(len(self._patch))
        held = (places % (_HELD_OUT // 2) == 1) & (places <= len(places) // 2)
        self._seen, self._held = places[~held], places[held]
        self._fitted, self._unseen = (problem.of_frames(self._patch[at]) for at in (~held, held))
        self._axes = [axes._replace(degrees=scan.rotation or 0.0) for axes in AXES]
        self._finds_turn = refined and scan.rotation is None

    def best(self) -> ProbeTrial:
        """Try the likely guesses first, and the rest only if none of them convinces."""
        far_field = self._problem.far_field
        rounds = [self._given] * (self._probe is not None)
        rounds += [self._likely, self._all_defoci] if far_field else [self._likely]
        for guesses in rounds:
            self._try(guesses(), _PASSES)
            self._climb()
            if self._ranked[0].score < _CONVINCING:
                break
        else:  # a probe that no lens made, such as a diffuser's, takes long to form
            self._try(self._in_focus(), _MANY_PASSES)
        if self._ranked[0].score > _NO_SIGN:  # positions that are far off may yet be refined
            return next(iter(self._trials.values()))
        finalists = [self._fit(t.guess, t.estimate, _MORE_PASSES) for t in self._leaders()]
        stated = self._scan.stated_axes
        return min(finalists, key=lambda t: t.rank / (_AS_GOOD if t.guess.axes == stated else 1))

    @property
    def _ranked(self) -> list[ProbeTrial]:
        return sorted(self._trials.values(), key=lambda trial: trial.rank)

    def _leaders(self) -> list[ProbeTrial]:
        """Return the best few trials, first the best for each of the axes: no fit mends those."""
        close = [each for each in self._ranked if each.rank <= 1.3 * self._ranked[0].rank]
        best_of_axes: dict[Axes, ProbeTrial] = {}
        for trial in close:
            best_of_axes.setdefault(trial.guess.axes.unturned, trial)
        return [*dict.fromkeys([*best_of_axes.values(), *close])][:_FINALISTS]

    @property
    def _distinct_axes(self) -> list[Axes]:
        """In the far field, negating both axes and the defocus fits equally, so four are enough."""
        return self._axes[:4] if self._problem.far_field else self._axes

    @functools.cached_property
    def _turned_axes(self) -> list[Axes]:
        """The distinct axes, turned in small steps through a quarter turn."""
        turns = np.linspace(0, 90, round(90 / _TURN_STEP), endpoint=False)[1:]
        turned = (axes.turned(turn) for axes in self._distinct_axes for turn in turns)
        return [axes for axes in turned if not _is_barely_turned(axes)]

    @functools.cached_property
    def _from_curl(self) -> list[Guess]:
        """The axes under which the beam's deflections are most like a gradient, if turned."""
        if not (self._finds_turn and self._problem.far_field):
            return []
        patch = self._scan.of_frames(self._patch)
        deflections = Deflections(self._problem.of_frames(self._patch), patch.positions)
        candidates = (*self._distinct_axes, *self._turned_axes)
        axes = min(candidates, key=lambda each: deflections.curl(patch.along(each)))
        return [Guess(axes, 0.0)] if axes.degrees else []

    @functools.cached_property
    def _from_shadows(self) -> list[Guess]:
        """The two axes under which neighbouring frames match best, and any turn that beats them."""
        shadows, defoci = Shadows(self._problem, self._scan.positions), None
        if self._problem.far_field:
            defoci = np.geomspace(self._beam.widest / 12, self._beam.widest, 120)
            defoci = np.concatenate([defoci, -defoci])

        def peak(axes: Axes) -> tuple[float, Guess]:
            likeness = shadows.likeness(self._scan.along(axes), defoci)
            defocus = 0.0 if defoci is None else float(defoci[likeness.argmax()])
            return float(likeness.max()), Guess(axes, defocus)

        peaks = sorted(map(peak, self._distinct_axes), key=lambda each: -each[0])[:2]
        if self._finds_turn:
            turned = max(map(peak, self._turned_axes), key=lambda each: each[0])
            peaks += [turned] * (turned[0] > peaks[0][0])
        return [guess for _, guess in peaks]

    def _given(self) -> list[Guess]:
        turned = [
            g.axes for g in (*self._from_shadows, *self._from_curl) if g.axes not in self._axes
        ]
        return [Guess(axes, None) for axes in (*self._axes, *turned, *(a.negated for a in turned))]

    def _in_focus(self) -> list[Guess]:
        return [Guess(axes, 0.0) for axes in self._distinct_axes]

    def _likely(self) -> list[Guess]:
        if self._problem.far_field:
            return [*self._from_shadows, *self._from_curl, *self._in_focus()]
        return [*dict.fromkeys([*self._in_focus(), *self._from_shadows])]

    def _all_defoci(self) -> list[Guess]:
        defoci = [2 * self._beam.step(0)]
        while defoci[-1] < self._beam.widest:
            defoci.append(defoci[-1] + 2.5 * self._beam.step(defoci[-1]))
        axes = self._distinct_axes
        return [Guess(a, way * each) for a in axes for each in defoci[:-1] for way in (1, -1)]

    def _climb(self) -> None:
        """Step the leader's defocus, or else its turn, either way for as long as that helps."""
        while guesses := self._other_defoci() or self._other_turns():
            self._try(guesses, _PASSES)

    def _other_defoci(self) -> list[Guess]:
        """Return the defoci on either side of the leader's that have not been tried."""
        axes, defocus = self._ranked[0].guess
        if defocus is None or not self._problem.far_field:
            return []
        step = self._beam.step(defocus)
        known = [guess.defocus or 0 for guess in self._trials if guess.axes == axes]
        steps = [defocus + way * step for way in (1, -1)]
        steps = [each for each in steps if abs(np.subtract(known, each)).min() > step / 2]
        return [Guess(axes, each) for each in steps if abs(each) < self._beam.widest]

    def _other_turns(self) -> list[Guess]:
        """Return the turns on either side of the leader's that have not been tried."""
        axes, defocus = self._ranked[0].guess
        guesses = []
        for step in (_TURN_STEP, -_TURN_STEP):
            turned = axes.turned(step)
            if _is_barely_turned(turned):
                turned = turned.unturned if axes.degrees else turned.turned(step)
            guesses.append(Guess(turned, defocus))
        return [each for each in guesses if self._finds_turn and each not in self._trials]

    def _try(self, guesses: list[Guess], passes: int) -> None:
        for guess in guesses:
            given = self._probe if guess.defocus is None else None
            probe = self._beam.probe(guess.defocus or 0) if given is None else given[:1]
            start = ScanEstimate.flat(probe, np.rint(self._scan.along(guess.axes)[self._patch]))
            self._trials[guess] = self._fit(guess, start, passes)

    def _fit(self, guess: Guess, start: ScanEstimate, passes: int) -> ProbeTrial:
        fit = ScanFit(self._fitted, start.of_frames(self._seen), (PROBE,))
        found = fit.descended(self._driver, passes).estimate
        estimate = ScanEstimate(found.field, found.probe, start.positions, start.exposures)
        misfit = ScanFit(self._unseen, estimate.of_frames(self._held)).rescaled_misfits().sum()
        score = misfit / self._problem.scatter[self._patch[self._held]].sum()
        return ProbeTrial(guess, estimate, float(np.nan_to_num(score, nan=np.inf)))
