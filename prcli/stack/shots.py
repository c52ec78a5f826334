"""Many shots through one matrix: each is solved alone, but they share the calibration terms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.job import Solved
from prcli.operators.abilities import Masked
from prcli.operators.shots import Shots
from prcli.plans.calibration.plan import calibrated
from prcli.plans.polish import polished
from prcli.plans.solution import EXACT, Solution
from prcli.problem.constraints import Constraints
from prcli.problem.noise import Detector
from prcli.problem.prediction import corrected, held_terms, possible_terms
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import TERMS, Calibration
from prcli.solvers.driver import Driver
from prcli.solvers.task import STALL, Fit
from prcli.stack.outcome import Outcome
from prcli.stack.request import Request

_SAMPLE_SHOTS = 8  # the terms are fitted to at least this many shots
_SAMPLE_MEASUREMENTS = 4096  # and to enough shots to have this many measurements
_FALSE_MINIMUM = 1.5  # a shot with this many times the median residual is in a false minimum


def is_empty(request: Request) -> bool:
    """Say whether this is a shot with no measured value above zero."""
    return request.shot and not (request.intensities > 0).any()


def with_shared_terms(
    requests: Sequence[Request], solve: Callable[[Request], Solved[Outcome]]
) -> list[Request]:
    """Fit calibration terms to a sample of the shots, and return requests that hold them fixed."""
    wishes, usable = requests[0].calibration, [each for each in requests if not is_empty(each)]
    count = min(max(_SAMPLE_SHOTS, _SAMPLE_MEASUREMENTS // usable[0].intensities.size), len(usable))
    sample = [usable[at] for at in np.linspace(0, len(usable) - 1, count, dtype=int)]
    plain = Calibration(held=wishes.held, suspected={})
    settings = replace(
        requests[0].settings, solver=replace(requests[0].settings.solver, method="auto", set={})
    )
    solved = [solve(replace(each, calibration=plain, settings=settings)) for each in sample]
    outcomes = [each.state for each in solved]
    possible = possible_terms(outcomes[0].given)
    asked = tuple(name for name in wishes.asked if name in possible)
    found = _joint_terms(solved[0].driver, outcomes, Calibration(TERMS, asked, wishes.held))
    wanted = {*wishes.tried, *asked, *wishes.held}
    held = {name: report for name, report in found.items() if name in wanted}
    shared = Calibration(held=held, suspected={k: v for k, v in found.items() if k not in wanted})
    warnings = tuple(
        f"--calibrate {name} was not used: these shots have no such term."
        f" They have {', '.join(possible)}."
        if name not in possible
        else f"--calibrate {name} was not used: sparse shots share no terms."
        for name in wishes.asked
        if name not in held
    )
    return [
        replace(each, calibration=shared, warnings=(*each.warnings, *warnings)) for each in requests
    ]


def _joint_terms(driver: Driver, outcomes: list[Outcome], wishes: Calibration) -> dict[str, object]:
    """Fit one set of calibration terms to several solved shots together, and return its reports.

    Shots that ended in a false minimum are left out.
    """
    usual = float(np.median([each.solution.fit.residual for each in outcomes]))
    first = outcomes[0]
    if (usual < EXACT and not wishes.asked) or first.given.constraints.sparsity:
        return dict(wishes.held)
    outcomes = [each for each in outcomes if each.solution.fit.residual <= _FALSE_MINIMUM * usual]
    operator = Shots(cast(Masked, first.given.operator), len(outcomes))
    intensities = np.stack([each.request.intensities for each in outcomes])
    given = Problem.of(operator, intensities, Constraints(first.given.constraints.real))
    given = replace(given, calibration=wishes)
    fields: Array = np.stack([each.solution.fit.field * each.given.field_unit for each in outcomes])
    field, terms = (fields / given.field_unit).astype(operator.dtype), held_terms(given)
    problem, solver = corrected(given, terms, None), first.request.settings.solver
    detector = Detector.of(given, solver.noise, solver.gain)
    solution = Solution(problem, Fit("", field, problem.residual(field), STALL, 0, {}), terms=terms)
    with driver.aside("calibrating"):
        solution = calibrated(driver, given, polished(driver, solution, detector), detector, wishes)
    return {term.name: term.report() for term in solution.terms}
