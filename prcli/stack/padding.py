"""--padding auto: finds whether the sample, or its light, goes on beyond the frame's edge."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

from prcli.arrays import Array, distance
from prcli.operators.abilities import Propagating, visible
from prcli.plans.attempts import Start
from prcli.plans.auto import first_fit
from prcli.plans.solution import EXACT, Solution
from prcli.quality.checks import Judgement, at_most, percent
from prcli.quality.misfit_places import lies_at_rim, squared_misfits
from prcli.result import FAILED, UNCERTAIN
from prcli.solvers.driver import Driver
from prcli.solvers.task import Fit
from prcli.stack.building import with_padding
from prcli.stack.job import StackJob
from prcli.stack.outcome import Outcome
from prcli.stack.recipe import PLAIN
from prcli.stack.trial_fits import BETTER

_MULTIPLE = 8  # the padding is a multiple of this many pixels, so that its FFT is fast


@dataclass(frozen=True, eq=False)
class PaddingJob(StackJob):
    """A near-field job that fits a periodic field, and a padded one if the edges fit badly."""

    def steps(self, driver: Driver, start: Array | None) -> Iterator[Outcome]:
        """Solve as a StackJob does, after choosing the padding if that is left to prcli."""
        if not self.settings.finds_padding:
            yield from super().steps(driver, start)
            return
        if self.settings.solver.automatic:
            yield from self._both_models(driver, start)
            return
        # A named method only steps as published, so auto chooses its model beforehand.
        solver = replace(self.settings.solver, method="auto", set={})
        automatic = replace(self.request, settings=replace(self.settings, solver=solver))
        with driver.aside("choosing the padding"):
            *_, chosen = replace(self, request=automatic)._both_models(driver, None)
        request = replace(chosen.request, settings=self.settings)
        yield from StackJob(request, self.recipe).steps(driver, start)

    def judge(self, driver: Driver, state: Outcome) -> Judgement:
        """Give the verdict; if padding was ruled out, also check whether it was needed."""
        judgement = super().judge(driver, state)
        settled = self.settings.finds_padding or self.recipe != PLAIN
        if settled or judgement.failed_check == "better_conventions":
            return judgement
        with driver.aside("checking"):
            if not _misfits_at_edges(driver, state.solution):
                return judgement
            periodic = first_fit(driver, state.given, state.solution.fit.field)
            padded = self._padded_job().posed(driver)
            rival = first_fit(driver, padded.given, None)
        if not _is_better(rival, periodic):
            return judgement
        apart = distance(state.field, _seen_field(padded, rival, state))
        reason = "The sample or its light crosses the frame's edge, and a padded field differs by"
        reason += f" {percent(apart)}: give --padding auto."
        verdict = FAILED if judgement.verdict == FAILED else UNCERTAIN
        error = judgement.estimated_error or 0
        if (check := at_most("edges_crossed", apart, error / 2, reason, verdict)).passed:
            return judgement
        estimate = max(apart, error) if verdict == UNCERTAIN else None
        return replace(judgement.overruled(check), estimated_error=estimate)

    def _both_models(self, driver: Driver, kept: Array | None) -> Iterator[Outcome]:
        """Solve the periodic model and, if need be, the padded one; yield the better one last."""
        periodic = self.posed(driver)
        yield periodic
        start: Start | Fit = self.start(periodic.given, kept)
        if self.recipe == PLAIN:
            # Look before any term is fitted, since a blur would absorb the misfit at the edges.
            rough = first_fit(driver, periodic.given, self.start(periodic.given, kept))
            start = rough.fit
            if _misfits_at_edges(driver, rough):
                padded_job = self._padded_job()
                yield (padded := padded_job.posed(driver))
                rival = first_fit(driver, padded.given, padded_job.start(padded.given, kept))
                if _is_better(rival, rough):
                    yield padded_job.solved(driver, padded, rival.fit)
                    return
                yield (periodic := self.posed(driver))
        yield (periodic := self.solved(driver, periodic, start))
        # Look again, since another fault may have hidden the misfit at the edges before.
        if _misfits_at_edges(driver, periodic.solution):
            yield from self._against_padded(driver, periodic)

    def _against_padded(self, driver: Driver, periodic: Outcome) -> Iterator[Outcome]:
        """Solve the padded model in full and yield its states, then the periodic one unless worse.

        If the two fit about equally well, the padded field is kept as a rival for the verdict.
        """
        for padded in self._padded_job().steps(driver, None):
            yield padded
        if _is_better(padded.solution, periodic.solution):
            return
        rival = _seen_field(padded, padded.solution, periodic)
        as_good = padded.solution.problem.is_determined and not _is_better(
            periodic.solution, padded.solution
        )
        solution = replace(periodic.solution, rival=rival if as_good else None)
        yield replace(self.posed(driver), given=periodic.given, solution=solution)

    def _padded_job(self) -> StackJob:
        """Return this job with padding, as wide as the finest detail diffracts sideways.

        The padding is at most half a frame on each side.
        """
        operator = cast(Propagating, self.request.operator)
        spread = operator.space.spread(float(abs(operator.distances).max())).max()
        reach = min(spread, min(operator.space.shape) / 2)
        pixels = max(math.ceil(reach / _MULTIPLE), 1) * _MULTIPLE
        note = f"The sample or its light crosses the frame's edge: padded by {pixels} pixels."
        request = with_padding(self.request, pixels)
        return StackJob(replace(request, notes=(*request.notes, note)), self.recipe)


def _seen_field(padded: Outcome, solution: Solution, periodic: Outcome) -> Array:
    """Return the part of a padded solution that the detector sees, in the periodic one's units."""
    field = visible(padded.given.operator, solution.fit.field)
    return field * (padded.given.field_unit / periodic.given.field_unit)


def _misfits_at_edges(driver: Driver, solution: Solution) -> bool:
    """Say whether the misfit is concentrated at the edges of the frames."""
    solution = solution.plain or solution
    problem, fit = solution.problem, solution.fit
    if driver.spent or fit.residual < EXACT or not problem.is_determined:
        return False
    return lies_at_rim(problem, squared_misfits(problem, fit.field))


def _is_better(solution: Solution, other: Solution) -> bool:
    """Say whether a solution leaves clearly less variance unexplained than another.

    The variance allows for the number of unknowns, which padding raises.
    """
    own, others = (each.problem.unexplained(each.fit.residual) for each in (solution, other))
    return solution.problem.is_determined and own < BETTER * others
