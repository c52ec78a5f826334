"""Recommends --smooth where the data are too few or too noisy, if a trial shows that it helps."""

from dataclasses import replace

from prcli.operators.abilities import Divisible
from prcli.plans.hologram import is_unmasked
from prcli.plans.smooth import suffices
from prcli.quality.checks import Judgement, percent
from prcli.quality.held_out import blindness, largest_error, restart_without_some
from prcli.quality.smooth_verdict import OF_POOR_DATA
from prcli.solvers.driver import Driver
from prcli.stack.outcome import Outcome

_FEWEST = 500  # with fewer measurements, too few pixels can be held out to judge a trial fit


def with_smooth_advice(driver: Driver, outcome: Outcome, judgement: Judgement) -> Judgement:
    """Add a recommendation of --smooth to a verdict of poor data, if the prior would help.

    Behind random masks, a trial fit with the prior must predict held-out pixels well.
    """
    request, problem = outcome.request, outcome.solution.problem
    if request.settings.model.smooth or judgement.failed_check not in OF_POOR_DATA:
        return judgement
    if is_unmasked(problem) and not suffices(problem):
        return judgement.with_clause("; for an object with edges, --smooth removes the twin image")
    operator = problem.operator
    if (
        operator.traits.needs_support
        or not isinstance(operator, Divisible)
        or not operator.scrambles
    ):
        return judgement
    if request.shot or not request.settings.solver.automatic or problem.count < _FEWEST:
        return judgement
    problem = replace(problem, regulariser=outcome.measurement.smoothness(outcome.convention))
    with driver.aside("trying --smooth"):
        field, error = restart_without_some(driver, problem, outcome.detector)
        error *= blindness(driver, problem, field)
    if error > largest_error(outcome.detector):
        return judgement
    return judgement.with_clause(
        f"; --smooth would give a relative error of about {percent(error)}"
    )
