"""The parts of a stack's job that a model may choose for itself."""

from collections.abc import Callable
from dataclasses import dataclass

from prcli.detector.frames import Frames
from prcli.plans.auto import solve_automatically
from prcli.plans.smooth import solve_smoothly
from prcli.plans.solution import Solution
from prcli.problem.noise import Detector
from prcli.problem.prediction import possible_terms
from prcli.problem.problem import Problem
from prcli.quality.checks import Judgement
from prcli.quality.smooth_verdict import judge_smooth
from prcli.quality.verdict import judge
from prcli.solvers.driver import Driver
from prcli.stack.building import with_fractional_centre
from prcli.stack.request import Request


@dataclass(frozen=True)
class Recipe:
    """How a field is solved and judged. The defaults suit random masks, filters and matrices."""

    plan: Callable[..., Solution] = solve_automatically  # what `--method auto` runs
    judge: Callable[[Driver, Problem, Solution, Detector], Judgement] = judge
    terms: Callable[[Problem], list[str]] = possible_terms  # lists the terms for --calibrate
    centring: Callable[[Request, Frames], Request] = with_fractional_centre
    preparations: tuple[Callable[[Driver, Problem], Problem], ...] = ()  # before any method runs


PLAIN = Recipe()
SMOOTH = Recipe(solve_smoothly, judge_smooth)
