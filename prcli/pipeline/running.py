"""Runs any model's jobs: solves each, and then judges each."""

import contextlib
from collections.abc import Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from prcli.errors import Interrupted
from prcli.job import Job, Solved, State, Work
from prcli.pipeline.assembling import assembled
from prcli.pipeline.channels import joined, unsolved
from prcli.quality.checks import Judgement
from prcli.result import FAILED, INTERRUPTED, Result
from prcli.solvers.driver import Driver
from prcli.solvers.stage_records import PlanChanged, StageRecords
from prcli.watcher import Watcher

_UNJUDGED = Judgement(INTERRUPTED, "A signal stopped the run: this is only the best field so far.")


def run(work: Work, watcher: Watcher | None = None, records: StageRecords | None = None) -> Result:
    """Solve and judge the jobs, and join their fields. After a signal, return the best so far."""
    watcher, records = watcher or Watcher(), records or StageRecords()
    with threadpool_limits(work.blas_threads, "blas"):
        jobs = work.jobs
        if work.coordinated:
            jobs = work.coordinated(lambda job: _solve(job, watcher, records, salvaging=False))
        solved, stopped = _solve_all(jobs, watcher, records)
        results, energies = dict[int, Result](), [0.0] * len(jobs)
        for place, each in solved.items():
            judgement = _UNJUDGED
            with contextlib.suppress(Interrupted):
                judgement = _UNJUDGED if stopped else each.job.judge(each.driver, each.state)
            stopped = judgement is _UNJUDGED
            presented = each.job.present(each.state, judgement)
            results[place], energies[place] = assembled(each, presented), presented.energy
    first = next(iter(results.values()))
    if len(jobs) == 1 and not work.shots:
        return first
    empty, unreached = unsolved(first, FAILED), unsolved(first, INTERRUPTED)
    every = [results.get(place, unreached if job else empty) for place, job in enumerate(jobs)]
    return joined(every, energies, work.shots)


def _solve_all(
    jobs: Sequence[Job[Any] | None], watcher: Watcher, records: StageRecords
) -> tuple[dict[int, Solved[Any]], bool]:
    """Return the solved jobs by their places, and whether a signal stopped the run."""
    solved: dict[int, Solved[Any]] = {}
    for place, job in enumerate(jobs):
        if job is None:
            continue
        try:
            solved[place] = _solve(job, watcher, records, salvaging=True)
        except Interrupted:
            if not solved:
                raise
            return solved, True
        if solved[place].interrupted:
            return solved, True
    return solved, False


def _solve(
    job: Job[State], watcher: Watcher, records: StageRecords, salvaging: bool
) -> Solved[State]:
    """Take a job through its steps. If `salvaging`, a signal leaves its best field so far."""
    settings, first_stage = job.settings.solver, records.stages + 1
    driver = Driver(
        settings.tolerance, settings.iterations, settings.seed, watcher, records=records
    )
    last: list[State] = []  # earlier states are let go, since each holds a field
    try:
        for state in job.steps(driver, records.kept_start(first_stage)):
            last[:] = [state]
    except PlanChanged:
        records.start_again(
            first_stage, lambda unknowns: job.best_start(last[0], unknowns) if last else None
        )
        return _solve(job, watcher, records, salvaging)
    except Interrupted:
        best = job.salvaged(driver, last[0]) if salvaging and last else None
        if best is None:
            raise
        return Solved(job, driver, best, driver.seconds, interrupted=True)
    return Solved(job, driver, last[0], driver.seconds)
