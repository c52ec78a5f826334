"""Runs the jobs of any model: solves, judges and presents each in turn."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from prcli.arrays import Array
from prcli.errors import Interrupted, Resumable
from prcli.job import Job, Presented, Solved, State, Work
from prcli.memory_plan import MemoryPlan
from prcli.pipeline.assembling import assembled
from prcli.pipeline.channels import joined, part_name, unsolved
from prcli.quality.checks import Judgement
from prcli.quality.no_signal import signal_check
from prcli.result import FAILED, INTERRUPTED, Result
from prcli.solvers.driver import Driver
from prcli.solvers.stage_records import PlanChanged, StageRecords
from prcli.stopping import Overdue, abortable
from prcli.watcher import Watcher

_UNJUDGED = Judgement(INTERRUPTED, "A signal stopped the run: this is only the best field so far.")


def run(work: Work, watcher: Watcher | None = None, records: StageRecords | None = None) -> Result:
    """Solve and judge the jobs, and join their fields. After a signal, return the best so far."""
    with contextlib.closing(work), work.memory.running():
        result = _run(work, watcher or Watcher(), records or StageRecords())
    return replace(result, facts=result.facts | {"estimated_memory": work.memory.estimate})


def _run(work: Work, watcher: Watcher, records: StageRecords) -> Result:
    """Run each job in turn under the limit on BLAS threads, and return the joined result."""
    solve = functools.partial(_solve, watcher=watcher, records=records, memory=work.memory)
    with threadpool_limits(work.blas_threads, "blas"):
        jobs = work.jobs
        if work.coordinated:
            with _saved_if_dropped(records):
                jobs = work.coordinated(lambda job: solve(job, salvaging=False))
        results, energies = dict[int, Result](), [0.0] * len(jobs)
        try:
            for place, job in enumerate(jobs):
                if job is None:
                    continue
                if len(jobs) > 1:
                    watcher.begin(part_name(place, len(jobs), work.shots))
                solved = solve(job, salvaging=True)
                apart = records.counted_apart() if len(jobs) > 1 else contextlib.nullcontext()
                with apart, _saved_if_dropped(records):
                    presented = _judged(solved, work.intensities[place])
                results[place], energies[place] = assembled(solved, presented), presented.energy
                if presented.judgement is _UNJUDGED:
                    break
                # A job replayed from records makes no pass, so it never looks for a due checkpoint.
                if place + 1 < len(jobs) and records.due:
                    records.save({})
        except Interrupted:
            if not results:
                raise
    first = next(iter(results.values()))
    if len(jobs) == 1 and not work.shots:
        return first
    empty, unreached = unsolved(first, FAILED), unsolved(first, INTERRUPTED)
    every = [results.get(place, unreached if job else empty) for place, job in enumerate(jobs)]
    return joined(every, energies, work.shots)


@contextlib.contextmanager
def _saved_if_dropped(records: StageRecords) -> Iterator[None]:
    """Let a signal abort the enclosed work, and save a checkpoint if it is aborted or fails.

    It encloses work between stages, which a resumed run repeats in any case.
    """
    try:
        with abortable():
            yield
    except Overdue:
        with abortable(False):
            records.save({})
        raise
    except Resumable as fault:
        if not fault.saved:
            with abortable(False):
                records.save({})
            fault.saved = True
        raise


def _judged(solved: Solved[Any], intensities: Array) -> Presented:
    """Judge a solved job, unless a signal has stopped it, and return its presented field.

    Whatever the model, frames that hold no signal overrule the job's own verdict.
    """
    job, judgement = solved.job, _UNJUDGED
    if not solved.interrupted:
        solved.driver.watcher.stage_ended("checking")
        with contextlib.suppress(Interrupted), _saved_if_dropped(solved.driver.records):
            judgement = job.judge(solved.driver, solved.state)
    presented = job.present(solved.state, judgement)
    if judgement is _UNJUDGED:
        return replace(presented, judgement=_UNJUDGED)
    spare = 1 - presented.unknowns / max(presented.measurements, 1)
    residual = 1.0 if judgement.verdict == FAILED else presented.corrected_residual
    check = signal_check(intensities, residual, spare)
    if check.passed:
        return presented
    return job.present(solved.state, judgement.overruled(check))


def _solve(
    job: Job[State], watcher: Watcher, records: StageRecords, memory: MemoryPlan, salvaging: bool
) -> Solved[State]:
    """Run a job's steps to their end, and return its last state.

    With `salvaging`, a signal gives the best field so far instead of an exception. If a checkpoint
    does not match the plan, the job starts again from the best recorded field.
    """
    settings, first_stage = job.settings.solver, records.stages + 1
    driver = Driver(
        settings.tolerance, settings.iterations, settings.seed, watcher, None, records, memory
    )
    last: list[State] = []  # earlier states are let go, since each holds a field
    try:
        with _saved_if_dropped(records):
            for state in job.steps(driver, records.kept_start(first_stage)):
                last[:] = [state]
    except PlanChanged:
        records.start_again(
            first_stage, lambda unknowns: job.best_start(last[0], unknowns) if last else None
        )
        return _solve(job, watcher, records, memory, salvaging)
    except Interrupted:
        with abortable():
            best = job.salvaged(driver, last[0]) if salvaging and last else None
        if best is None:
            raise
        return Solved(job, driver, best, driver.seconds, interrupted=True)
    return Solved(job, driver, last[0], driver.seconds)
