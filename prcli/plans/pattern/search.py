"""Runs rounds of random starts on one pattern, and ranks them by cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, distance
from prcli.fourier import registered
from prcli.plans.pattern.chains import expected_residual
from prcli.plans.pattern.rules import FIRST_ROUND, StartRule, later_round
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import core_of, filled, overlap, shrunk
from prcli.solvers.driver import Driver
from prcli.solvers.projections.methods import RelaxedReflections
from prcli.solvers.task import Fit, Task

ROUND_PASSES = 1200  # of all the first round's starts together; later rounds get up to twice that

# Relative distances between the fields of two starts.
_SAME_FIELD = 0.25  # within this, a start with a good score confirms the best one
CLOSE_AGREEMENT = 0.1  # within this any start does, and more rounds have little to gain
_IDENTICAL = 0.02  # so close that one confirming start is enough
SAME_SHAPE = 0.75  # the intersection over union from which two shapes count as one

_GOOD_SCORE_RATIO = 1.25  # a start is good if its score is within this factor of the best,
_ALWAYS_GOOD_SCORE = 3e-3  # or is below this, as on noiseless data, where ratios mean nothing
_LEADING_SCORE_RATIO = 1.1  # a start within this factor of the best score may be ranked first
_AREA_EXPONENT = 0.6  # a start's score grows with this power of its support's area
_STARTS_KEPT = 8  # only the best starts stay in memory
_FEW_PIXELS = 1 << 16  # below this, Python's lock leaves a second thread nothing to gain

# Each start ends with damped RAAR, on a support that takes in all that is above the background.
_SETTLE = RelaxedReflections.Options(beta=0.7, shrinkwrap="background", blur=0.5, every=10)
_SETTLING_PASSES = 60  # with more, that support goes on growing to fit the detector's faults


@dataclass(frozen=True, eq=False)
class ScoredStart:
    """The outcome of one start, with its score and its distance from the best start."""

    fit: Fit
    misfit: float  # the residual to be expected on new data
    score: float  # that misfit, with a penalty for the support's area; lower is better
    held_out: float  # the residual on the pixels that no start was fitted to
    real: bool  # whether the field was constrained to be real
    own_support: bool  # whether it began without the support of an earlier start
    field: Array  # aligned with the best start in position, global phase and twin
    apart: float = 0.0  # the relative distance of that field from the best start's
    overlap: float = 1.0  # of the two fields' shapes, as intersection over union
    leader: Fit | None = None  # the best start's fit, at the time of that alignment


class StartSearch:
    """Runs starts of HIO and RAAR in rounds, and keeps the best in `starts`, best first.

    A few pixels are held out from all starts, so that each can be scored on data it has not seen.
    """

    def __init__(self, driver: Driver, problem: Problem) -> None:
        """Draw the held-out pixels, and decide how many starts run in parallel."""
        self.driver = driver
        self.pattern = Pattern(
            replace(problem, constraints=replace(problem.constraints, sparsity=None))
        )
        can_spare_pixels = problem.constraints.support is None or problem.is_determined
        self._held = self.pattern.held_out(driver.rng()) & can_spare_pixels
        self._problem = self.pattern.problem.without(self.pattern.arranged(self._held))
        # A few threads run one start each. Many threads do better to share each start's FFTs.
        operator, threads = problem.operator, problem.operator.threads
        alone = threads >= 2 * len(FIRST_ROUND) or operator.field_size < _FEW_PIXELS
        self._together = 1 if alone else threads
        self._operators = [
            operator if self._together == 1 else operator.prepared(operator.dtype, 1)
            for _ in FIRST_ROUND
        ]
        self._usual_area = self.pattern.first_support.sum() / 2 ** len(operator.field_shape)
        self.starts: list[ScoredStart] = []
        self.rounds = self.tried = 0

    @property
    def good(self) -> list[ScoredStart]:
        """The starts whose scores are about as low as the best one's."""
        most = max(_GOOD_SCORE_RATIO * self.starts[0].score, _ALWAYS_GOOD_SCORE)
        return [start for start in self.starts if start.score <= most]

    @property
    def same_field(self) -> float:
        """The largest relative distance at which two starts count as the same field.

        It grows with the best start's misfit, since starts scatter more on poor data.
        """
        return min(max(_SAME_FIELD, 5 * self.starts[0].misfit), 2 * _SAME_FIELD)

    @property
    def agreeing(self) -> list[ScoredStart]:
        """The starts that reach the best one's field, itself included.

        A start with a poor score must come closer to count.
        """
        good = self.good
        return [
            s for s in self.starts if s.apart <= (self.same_field if s in good else CLOSE_AGREEMENT)
        ]

    @property
    def of_one_shape(self) -> list[ScoredStart]:
        """The starts whose outline overlaps the best one's, whatever their values inside it."""
        return [start for start in self.starts if start.overlap >= SAME_SHAPE]

    @property
    def needed(self) -> int:
        """The number of starts that must agree: three, or two if they are nearly identical."""
        return 2 if any(start.apart < _IDENTICAL for start in self.agreeing[1:]) else 3

    @property
    def is_confirmed(self) -> bool:
        """Whether enough starts agree on the best one's field."""
        return len(self.agreeing) >= self.needed

    @property
    def spread(self) -> float:
        """The weighted RMS relative distance of the other starts from the best.

        A start's weight falls exponentially with its score, so that failed starts barely count.
        """
        best, *others = self.starts
        scores = np.array([start.score for start in others])
        scale = (_GOOD_SCORE_RATIO - 1) * max(best.score, _ALWAYS_GOOD_SCORE)
        weights = np.exp((scores.min() - scores) / scale)
        return math.sqrt(np.average([start.apart**2 for start in others], weights=weights))

    def run_round(self, given: Array | None = None) -> None:
        """Run one round of starts, score them, and rank them among the earlier ones.

        Each start searches by its own rule. It then settles under RAAR, on a support that takes
        back the faint parts which the search cut off. A `given` field replaces the last random
        start.
        """
        rules = later_round(self.rounds, self.driver.rng()) if self.rounds else FIRST_ROUND
        total = min(ROUND_PASSES * min(1 + self.rounds / 2, 2), 0.9 * self.driver.passes_left)
        passes = int(total / len(rules))
        settling = min(_SETTLING_PASSES, passes // 5)
        tasks = [self._task(rule, place, passes - settling) for place, rule in enumerate(rules)]
        if given is not None:
            tasks[-1] = replace(tasks[-1], start=given)
        fits = self.driver.run_all(tasks, self._together)

        nonnegative = self._problem.constraints.nonnegative
        for place, (task, fit) in enumerate(zip(tasks, fits, strict=True)):
            constraints = replace(task.problem.constraints, nonnegative=nonnegative)
            problem = replace(task.problem, constraints=constraints)
            tasks[place] = Task(RelaxedReflections, problem, fit.field, _SETTLE, settling)
        fits = self.driver.run_all(tasks, self._together)
        self._rank(list(map(self._scored, fits, tasks, rules)))
        self.rounds, self.tried = self.rounds + 1, self.tried + len(rules)

    def _task(self, rule: StartRule, place: int, passes: int) -> Task:
        """Build the search stage of the round's start number `place`, with its first field.

        Where the user gave a support, every second start keeps it fixed and the others shrink it.
        """
        pattern, bound = self.pattern, self._problem.constraints.support
        core = None if rule.width and rule.threshold else core_of(self.starts[0].field)
        if core is not None and rule.width is None:
            support = filled(core)
        else:
            support = shrunk(pattern.first_support, rule.width or 1) if bound is None else bound
        start = rule.fill(pattern, support, self.driver.rng())
        constraints = rule.constraints(self._problem.constraints, pattern.is_centrosymmetric)
        problem = replace(self._problem, operator=self._operators[place], constraints=constraints)
        fixed = bound is not None and place % 2 == 1 - self.rounds % 2
        options = rule.options(passes, 1.0 if core is None else float(core.mean()), fixed)
        return Task(rule.solver, problem, start, options, max(passes, 1))

    def _scored(self, fit: Fit, task: Task, rule: StartRule) -> ScoredStart:
        """Score a start by its expected residual on new data, with a penalty for its area.

        That residual is the geometric mean of two estimates, each of which is noisy alone: one
        measured on the held-out pixels, and one from generalised cross-validation. The penalty is
        needed because a loose support also fits a detector's smooth faults, even on held-out
        pixels.
        """
        problem = task.problem
        expected = held_out = expected_residual(problem, fit)
        if self._held.any():
            misfit = self.pattern.misfit(fit.field)[self._held]
            held_out = problem.relative(float(np.mean(misfit**2)) * problem.count)
        both, area = math.sqrt(expected * held_out), max(np.count_nonzero(fit.field), 1)
        score = both * (area / self._usual_area) ** _AREA_EXPONENT
        real, own_support = problem.constraints.real, rule.width is not None
        return ScoredStart(fit, both, float(score), held_out, real, own_support, fit.field)

    def _rank(self, new: Sequence[ScoredStart]) -> None:
        """Merge new starts into the ranking, keep the best few, and align them with the first.

        The best score comes first, unless no start agrees with it and several agree with one that
        scores nearly as well.
        """
        ranked = sorted([*self.starts, *new], key=lambda start: start.score)[:_STARTS_KEPT]
        rankings: list[list[ScoredStart]] = []
        for leader in ranked[:3]:
            if leader.score > _LEADING_SCORE_RATIO * ranked[0].score:
                break
            others = [_aligned_with(start, leader) for start in ranked if start is not leader]
            self.starts = [_aligned_with(leader, leader), *others]
            if len(self.agreeing) > 1 + bool(rankings):
                return
            rankings.append(self.starts)
        self.starts = rankings[0]


def _aligned_with(start: ScoredStart, leader: ScoredStart) -> ScoredStart:
    """Return the start registered to the leader's field, with their distance and overlap."""
    if start.leader is leader.fit:
        return start
    best = leader.fit.field
    field = best if start is leader else registered(start.fit.field, best)
    apart, shared = distance(field, best), overlap(field, best)
    return replace(start, field=field, apart=apart, overlap=shared, leader=leader.fit)
