"""Runs rounds of random starts on one pattern, and ranks them by cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, distance
from prcli.fourier import registered
from prcli.plans.pattern.chains import expected_residual
from prcli.plans.pattern.rules import FIRST_ROUND, Rule, rules_of_round
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import core_of, filled, overlap, shrunk
from prcli.solvers.driver import Driver
from prcli.solvers.projections.methods import RelaxedReflections
from prcli.solvers.task import Fit, Task

_SAME_FIELD, _CLOSE = 0.25, 0.12  # how near the best a start agrees: if it is good, and if not
ROUND_PASSES = 1200  # in the first round; later ones are up to twice as long

_SETTLING = 60
_GOOD, _CLOSE_FIT = 1.25, 3e-3  # a ratio of scores, and a score that makes any start good
_COMPACTNESS = 0.6  # the power of a field's area in its score
SAME_SHAPE = 0.75  # an overlap
_NEARLY_BEST = 1.1
_KEPT, _IDENTICAL = 8, 0.02
_FEW_PIXELS = 1 << 16  # below this, Python's lock leaves a second thread nothing to gain
_SETTLE = RelaxedReflections.Options(beta=0.7, shrinkwrap="background", blur=0.5, every=10)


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
        self.driver = driver
        self.pattern = Pattern(
            replace(problem, constraints=replace(problem.constraints, sparsity=None))
        )
        self._held = self.pattern.held_out(driver.rng()) & self._can_spare_pixels(problem)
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

    @staticmethod
    def _can_spare_pixels(problem: Problem) -> bool:
        """Say whether the measurements outnumber the unknowns by enough to hold some out."""
        return problem.constraints.support is None or problem.spare > 0.2 * problem.count

    @property
    def good(self) -> list[ScoredStart]:
        """The starts whose scores are about as low as the best one's."""
        most = max(_GOOD * self.starts[0].score, _CLOSE_FIT)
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
        return [s for s in self.starts if s.apart <= (self.same_field if s in good else _CLOSE)]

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
        weights = np.exp((scores.min() - scores) / (_GOOD - 1) / max(best.score, _CLOSE_FIT))
        return math.sqrt(np.average([start.apart**2 for start in others], weights=weights))

    def run_round(self, given: Array | None = None) -> None:
        """Run one round of starts, score them, and rank them among the earlier ones.

        Each start searches by its own rule. It then settles under RAAR, on a support that takes
        back the faint parts which the search cut off. A `given` field replaces the last random
        start.
        """
        rules = rules_of_round(self.rounds)
        total = min(ROUND_PASSES * min(1 + self.rounds / 2, 2), 0.9 * self.driver.passes_left)
        passes = int(total / len(rules))
        settling = min(_SETTLING, passes // 5)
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

    def _task(self, rule: Rule, place: int, passes: int) -> Task:
        """Build the search stage of the round's start number `place`, with its first field.

        Where the user gave a support, every second start keeps it fixed and the others shrink it.
        """
        pattern, bound = self.pattern, self._problem.constraints.support
        core = None if rule.reach and rule.threshold else core_of(self.starts[0].field)
        if core is not None and rule.reach is None:
            support = filled(core)
        else:
            support = shrunk(pattern.first_support, rule.reach or 1) if bound is None else bound
        start = rule.fill(pattern, support, self.driver.rng())
        constraints = rule.constraints(self._problem.constraints, pattern.is_centrosymmetric)
        problem = replace(self._problem, operator=self._operators[place], constraints=constraints)
        fixed = bound is not None and place % 2 == 1 - self.rounds % 2
        options = rule.options(passes, 1.0 if core is None else float(core.mean()), fixed)
        return Task(rule.solver, problem, start, options, max(passes, 1))

    def _scored(self, fit: Fit, task: Task, rule: Rule) -> ScoredStart:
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
        score = both * (area / self._usual_area) ** _COMPACTNESS
        real, own_support = problem.constraints.real, rule.reach is not None
        return ScoredStart(fit, both, float(score), held_out, real, own_support, fit.field)

    def _rank(self, new: Sequence[ScoredStart]) -> None:
        """Merge new starts into the ranking, keep the best few, and align them with the first.

        The best score comes first, unless no start agrees with it and several agree with one that
        scores nearly as well.
        """
        ranked = sorted([*self.starts, *new], key=lambda start: start.score)[:_KEPT]
        rankings: list[list[ScoredStart]] = []
        for leader in ranked[:3]:
            if leader.score > _NEARLY_BEST * ranked[0].score:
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
