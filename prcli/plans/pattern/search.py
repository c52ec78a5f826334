"""Independent starts on one pattern, in rounds, ranked by pixels that none of them has seen."""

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
class Start:
    """`misfit` is the residual to be expected on new data; `score` also counts the area."""

    fit: Fit
    misfit: float
    score: float
    held_out: float
    real: bool
    own_support: bool  # whether it began without the support of an earlier start
    field: Array  # brought onto the best start
    apart: float = 0.0  # from the best start
    overlap: float = 1.0  # with its shape
    leader: Fit | None = None  # the best start, when this one was placed


class StartSearch:
    """`starts` are the best so far, best first."""

    def __init__(self, driver: Driver, problem: Problem) -> None:
        self.driver = driver
        self.pattern = Pattern(
            replace(problem, constraints=replace(problem.constraints, sparsity=None))
        )
        self._held = self.pattern.held_out(driver.rng()) & self._can_spare_pixels(problem)
        self._problem = self.pattern.problem.without(self.pattern.arranged(self._held))
        # Few threads take a start each. Many do better to share the tiles of one start.
        operator, threads = problem.operator, problem.operator.threads
        alone = threads >= 2 * len(FIRST_ROUND) or operator.field_size < _FEW_PIXELS
        self._together = 1 if alone else threads
        self._operators = [
            operator if self._together == 1 else operator.prepared(operator.dtype, 1)
            for _ in FIRST_ROUND
        ]
        self._usual_area = self.pattern.first_support.sum() / 2 ** len(operator.field_shape)
        self.starts: list[Start] = []
        self.rounds = self.tried = 0

    @staticmethod
    def _can_spare_pixels(problem: Problem) -> bool:
        return problem.constraints.support is None or problem.spare > 0.2 * problem.count

    @property
    def good(self) -> list[Start]:
        """The starts that predict the data about as well as the best."""
        most = max(_GOOD * self.starts[0].score, _CLOSE_FIT)
        return [start for start in self.starts if start.score <= most]

    @property
    def same_field(self) -> float:
        """How far apart two starts may be and yet show one object. Poor data blur it more."""
        return min(max(_SAME_FIELD, 5 * self.starts[0].misfit), 2 * _SAME_FIELD)

    @property
    def agreeing(self) -> list[Start]:
        good = self.good
        return [s for s in self.starts if s.apart <= (self.same_field if s in good else _CLOSE)]

    @property
    def of_one_shape(self) -> list[Start]:
        """The starts that show the best one's shape, whatever their values."""
        return [start for start in self.starts if start.overlap >= SAME_SHAPE]

    @property
    def needed(self) -> int:
        """Three starts must agree, or two so closely that chance is out of the question."""
        return 2 if any(start.apart < _IDENTICAL for start in self.agreeing[1:]) else 3

    @property
    def is_confirmed(self) -> bool:
        return len(self.agreeing) >= self.needed

    @property
    def spread(self) -> float:
        """How far the other starts are from the best, each counting less the worse it fits."""
        best, *others = self.starts
        scores = np.array([start.score for start in others])
        weights = np.exp((scores.min() - scores) / (_GOOD - 1) / max(best.score, _CLOSE_FIT))
        return math.sqrt(np.average([start.apart**2 for start in others], weights=weights))

    def run_round(self, given: Array | None = None) -> None:
        """Search by each rule, then let every start settle on all that rises above background."""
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

    def _scored(self, fit: Fit, task: Task, rule: Rule) -> Start:
        """Join two estimates of the misfit on new data, of which each alone is unsteady.

        One is measured on the held-out pixels, and the other inferred from those that were seen.
        A loose support also fits a real detector's smooth faults, on the held-out pixels too, so a
        field pays for its area.
        """
        problem = task.problem
        expected = held_out = expected_residual(problem, fit)
        if self._held.any():
            misfit = self.pattern.misfit(fit.field)[self._held]
            held_out = problem.relative(float(np.mean(misfit**2)) * problem.count)
        both, area = math.sqrt(expected * held_out), max(np.count_nonzero(fit.field), 1)
        score = both * (area / self._usual_area) ** _COMPACTNESS
        real, own_support = problem.constraints.real, rule.reach is not None
        return Start(fit, both, float(score), held_out, real, own_support, fit.field)

    def _rank(self, new: Sequence[Start]) -> None:
        """Lead with the best score, unless that stands alone and one nearly as good does not."""
        ranked = sorted([*self.starts, *new], key=lambda start: start.score)[:_KEPT]
        rankings: list[list[Start]] = []
        for leader in ranked[:3]:
            if leader.score > _NEARLY_BEST * ranked[0].score:
                break
            others = [_placed(start, leader) for start in ranked if start is not leader]
            self.starts = [_placed(leader, leader), *others]
            if len(self.agreeing) > 1 + bool(rankings):
                return
            rankings.append(self.starts)
        self.starts = rankings[0]


def _placed(start: Start, leader: Start) -> Start:
    if start.leader is leader.fit:
        return start
    best = leader.fit.field
    field = best if start is leader else registered(start.fit.field, best)
    apart, shared = distance(field, best), overlap(field, best)
    return replace(start, field=field, apart=apart, overlap=shared, leader=leader.fit)
