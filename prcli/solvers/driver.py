"""The loop that runs every solver: stopping, timing, the log, progress and checkpoints."""

import contextlib
import copy
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import Interrupted, Resumable
from prcli.kernels.threads import share
from prcli.memory_plan import MemoryPlan
from prcli.result import INTERRUPTED
from prcli.solvers.base import Iteration
from prcli.solvers.stage_records import Carried, PlanChanged, Record, StageRecords
from prcli.solvers.task import LIMIT, NON_FINITE, STALL, TOLERANCE, AnyTask, Fit
from prcli.stopping import Overdue, abortable
from prcli.watcher import Watcher

Goal = Callable[[Array, float], bool]

_AUXILIARY_TOLERANCE = 1e-5  # the residual at which fits made only for a check or a choice stop
_TURN_SECONDS = 0.1  # how long stages run between reports of progress and chances to checkpoint


class LogRow(NamedTuple):
    """One pass in the convergence log, with its errors against the truth if that was given."""

    seconds: float
    stage: int
    method: str
    residual: float
    errors: tuple[float, ...]


class Driver:
    """Runs the stages of one reconstruction. A stage is one solver's run from one start.

    A stage's random numbers depend only on the seed and on its place in the run. `budget` limits
    the passes of all stages together. `score` compares a field with the truth, only for the log.
    Stages that `records` holds from a checkpoint are not run again.
    """

    def __init__(
        self,
        tolerance: float = 1e-6,
        budget: int | None = None,
        seed: int = 0,
        watcher: Watcher | None = None,
        score: Callable[[Array], tuple[float, ...]] | None = None,
        records: StageRecords | None = None,
        memory: MemoryPlan | None = None,
    ) -> None:
        self.tolerance, self.budget, self.seed = tolerance, budget, seed
        self.watcher, self.score = watcher or Watcher(), score
        self.records = records or StageRecords()
        self.memory = memory or MemoryPlan()  # a plan revises it before it allocates
        self.best: dict[Shape, Fit] = {}  # for an interrupted run; a plan may use coarser grids too
        self.rows: list[LogRow] = []
        self.stages: list[dict[str, Any]] = []
        self.purpose: str | None = None
        self.enlarge: Callable[[Array], Array] | None = None  # from a plan's coarser grid
        self.for_user: Callable[[Array], Array] = np.copy  # makes a field in the user's units
        self._reporting, self._passes_reported = threading.Lock(), 0
        self.goal: Goal | None = None
        self._numbers_taken = 0
        self._origin = time.perf_counter()

    @property
    def seconds(self) -> float:
        """The time since the run began, including the time before it was resumed."""
        return time.perf_counter() - self._origin

    @property
    def passes_left(self) -> float:
        """The passes left in the budget: infinite without a budget, and during auxiliary fits."""
        return math.inf if self.budget is None or self.purpose else self.budget - len(self.rows)

    @property
    def spent(self) -> bool:
        """Whether the budget of passes is used up."""
        return self.passes_left < 1

    def advance_clock(self, seconds: float) -> None:
        """Move the clock forward to at least `seconds`, the time recorded in a checkpoint."""
        self._origin = min(self._origin, time.perf_counter() - seconds)

    def report_pass(self, field: Array, residual: float) -> None:
        """Call the user's callback, if there is one, with the field in the user's units.

        Passes of auxiliary fits are not reported.
        """
        if self.watcher.after_pass is None or self.purpose:
            return
        with self._reporting:  # stages may run side by side
            self._passes_reported += 1
            shown = self.for_user(self.on_full_grid(field))
            self.watcher.after_pass(self._passes_reported, shown, residual)

    def on_full_grid(self, field: Array) -> Array:
        """Return the field at full resolution, if the plan is working on a coarser grid."""
        return self.enlarge(field) if self.enlarge else field

    def rng(self) -> np.random.Generator:
        """Return a new random generator, determined by the seed and how many came before."""
        self._numbers_taken += 1
        return np.random.default_rng([self.seed, 0x70726C69, self._numbers_taken])

    @contextlib.contextmanager
    def aside(self, purpose: str) -> Iterator[None]:
        """Mark the stages in this block as auxiliary fits, which the log and the budget leave out.

        They serve a check or a choice, which `purpose` names, and do not lead to the result.
        """
        before, self.purpose = self.purpose, purpose
        try:
            yield
        finally:
            self.purpose = before

    @contextlib.contextmanager
    def until(self, goal: Goal) -> Iterator[None]:
        """Within this block, also end a stage as converged once `goal(field, residual)` is true."""
        before, self.goal = self.goal, goal
        try:
            yield
        finally:
            self.goal = before

    def run(self, task: AnyTask[Any]) -> Fit:
        """Run one stage, and return its fit.

        If the stage starts from a Fit and the budget is spent, that Fit is returned unchanged.
        """
        if isinstance(task.start, Fit):
            if self.spent:
                return task.start
            task = replace(task, start=task.start.field)
        return self.run_all([task])[0]

    def run_all(self, tasks: Sequence[AnyTask[Any]], threads: int = 1) -> list[Fit]:
        """Run stages, `threads` at a time, and return their fits. They share the budget equally.

        Stages that run at the same time each need their own copy of the operator.
        """
        tasks[0].expect_memory(self.memory, bool(self.purpose), min(threads, len(tasks)))
        allowance = self.passes_left / len(tasks)
        stages = [
            _Stage(self, task, len(self.stages) + place + 1, allowance)
            for place, task in enumerate(tasks)
        ]
        try:
            while active := [stage for stage in stages if stage.fit is None][:threads]:
                with abortable(False):
                    self._take_turn(active)
        except Interrupted:
            for stage in () if self.purpose else stages:
                stage.cut_short()
            self._log(stages)
            raise
        self.watcher.stage_ended(self.purpose or "choosing the next stage")
        return self._log(stages)

    def _log(self, stages: list["_Stage"]) -> list[Fit]:
        """Return the finished stages' fits, and log them unless they are auxiliary."""
        fits = [stage.fit for stage in stages if stage.fit is not None]
        if not self.purpose:
            for fit in fits:
                if fit.residual <= self.best.setdefault(fit.field.shape, fit).residual:
                    self.best[fit.field.shape] = fit
            self.rows += sorted(row for stage in stages for row in stage.rows)
            self.stages += [
                {"method": f.method, "iterations": f.passes, "residual": f.residual, "stop": f.stop}
                for f in fits
            ]
        return fits

    def _take_turn(self, active: list["_Stage"]) -> None:
        """Run the active stages in parallel briefly, report progress, and checkpoint if due."""
        first, until = active[0], self.seconds + _TURN_SECONDS
        activity = self.purpose or first.task.solver.name
        number = None if self.purpose else first.number
        self.watcher.in_stage(number, activity, len(first.rows), first.limit)
        try:
            with contextlib.suppress(Overdue):  # the save below ends the run
                share(lambda index, _: active[index].advance(until), len(active), len(active))
        except Resumable as fault:
            self._save(active)
            fault.saved = True
            raise
        if rows := first.rows:
            self.watcher.progress(activity, len(rows), rows[-1].residual)
        for stage in active:
            if stage.fit is not None:
                self.records.keep(stage.entry, stage.record())
        if self.records.due:
            self._save(active)

    def _save(self, active: list["_Stage"]) -> None:
        """Write a checkpoint that includes the state of the stages that are still running."""
        self.records.save({stage.entry: stage.record() for stage in active if stage.carried})


class _Stage:
    """One solver's run within the driver: its passes, stopping rules and checkpoint record."""

    def __init__(self, driver: Driver, task: AnyTask[Any], number: int, allowance: float) -> None:
        """Set the stage's limits and random generator, and recall any checkpoint's record of it."""
        self.driver, self.task, self.number = driver, task, number
        self.rng = driver.rng()
        self.limit = min(task.solver.passes if task.limit is None else task.limit, allowance)
        self.tolerance = max(
            _AUXILIARY_TOLERANCE if driver.purpose else driver.tolerance, task.tolerance
        )
        self.rows: list[LogRow] = []
        self.mark, self.idle = math.inf, 0  # the objective when it last fell, and passes since
        self._verified = math.inf  # the exact residual, when it was last needed
        self.solver: Iteration[Any] | None = None
        self.carried: Carried | None = None
        self.stop: str | None = None  # once the passes have ended, and until there is a fit
        self.fit: Fit | None = None
        self.entry = driver.records.stages = driver.records.stages + 1
        self._kind = f"{task.solver.name}, {driver.purpose or 'solving'}"
        self._task = task.fingerprint()
        self._state: Record | None = None  # of the solver, if an earlier run left it midway
        try:
            if record := driver.records.recall(self.entry, self._kind, self._task):
                self._recall(record)
        except PlanChanged:
            if not driver.purpose:  # an auxiliary fit is simply run again
                raise

    def record(self) -> Record:
        """Return what a checkpoint stores of this stage: its fit, or its solver's state."""
        log = np.array([(row.seconds, row.residual, *row.errors) for row in self.rows])
        record = {
            "kind": self._kind,
            "task": self._task,
            "seconds": self.driver.seconds,
            "log": log,
        }
        if self.carried is None:
            return record | {"fit": vars(self.fit)}
        running = {"mark": self.mark, "idle": self.idle, "stop": self.stop}
        return record | running | {"solver": self.carried.read()}

    def _recall(self, record: Record) -> None:
        """Restore the stage's log, and its fit or unfinished state, from a checkpoint."""
        self.driver.advance_clock(record["seconds"])
        self.rows = [
            LogRow(seconds, self.number, self.task.solver.name, residual, tuple(errors))
            for seconds, residual, *errors in record["log"].tolist()
        ]
        if "fit" in record:
            self.fit = Fit(**record["fit"])
        else:
            self.mark, self.idle, self._state = record["mark"], record["idle"], record["solver"]
            self.stop = record.get("stop")

    def cut_short(self) -> None:
        """End a running stage after an interruption, keeping its current field as the fit."""
        if self.solver is not None:
            with np.errstate(all="ignore"):
                self.fit = self._end(self.solver, INTERRUPTED)

    def advance(self, until: float) -> None:
        """Make at least one pass, and go on until the stage stops or the clock reaches `until`."""
        with np.errstate(all="ignore"):  # a stage that overflows is stopped, and says so
            solver = self.solver = self.solver or self._begin()
            self.stop = self.stop or (LIMIT if self.limit < 1 else self._pass(solver))
            while self.stop is None and self.driver.seconds < until:
                self.stop = self._pass(solver)
            if self.stop:
                self.fit, self.solver, self.carried = self._end(solver, self.stop), None, None

    def _begin(self) -> Iteration[Any]:
        """Construct the solver, and restore its state if a checkpoint holds one."""
        task = self.task
        options = task.options or task.solver.Options()
        with abortable():
            solver = task.solver(task.problem, task.first_field(self.rng), options, self.rng)
        self.carried = Carried(solver)
        if self._state and self.carried.can_restore(self._state):
            self.carried.restore(self._state)
        elif self._state:  # a different memory limit changed the state's size, so start again
            self.rows, self.mark, self.idle, self.stop = [], math.inf, 0, None
        self._state = None
        return solver

    def _step(self, solver: Iteration[Any]) -> float | None:
        """Call the solver's `step`, and roll its state back if the pass is abandoned midway."""
        if not (solver.moves_within_pass and self.carried):
            return solver.step()
        before = copy.deepcopy(self.carried.read())
        try:
            return solver.step()
        except (Overdue, Resumable):
            self.carried.restore(before)
            raise

    def _pass(self, solver: Iteration[Any]) -> str | None:
        """Make and log one pass. Return the reason to stop, or None if the stage should go on."""
        residual = self._step(solver)
        if residual is None:
            return solver.ending
        self.rows.append(self._row(solver, residual))
        if not math.isfinite(residual):
            return NON_FINITE
        if self.driver.watcher.after_pass:  # some solvers must compute their field to show it
            self.driver.report_pass(solver.field, residual)
        if residual <= solver.lag * self.tolerance:
            self._verified = solver.exact_residual()
            if self._verified <= self.tolerance:
                return TOLERANCE
        if self.driver.goal and self.driver.goal(solver.field, residual):
            self._verified = solver.exact_residual()
            return TOLERANCE
        objective = solver.objective(residual)
        if objective < self.mark * (1 - self.task.progress):
            self.mark, self.idle = objective, 0
        else:
            self.idle += 1
        if solver.finished:
            return solver.ending
        if self.idle >= (self.task.patience or solver.patience or math.inf):
            return STALL
        return LIMIT if len(self.rows) + 1 > self.limit else None

    def _row(self, solver: Iteration[Any], residual: float) -> LogRow:
        """Return the log's row for the current pass, with the errors against the truth if known."""
        driver = self.driver
        errors: tuple[float, ...] = ()
        if driver.score and not driver.purpose:
            errors = driver.score(driver.on_full_grid(solver.scored))
        return LogRow(driver.seconds, self.number, solver.name, residual, errors)

    def _end(self, solver: Iteration[Any], stop: str) -> Fit:
        """Finalise the solver's field, and return it as a Fit with its exact residual.

        A field that has overflowed is replaced by zeros, with a residual of 1.
        """
        fit = Fit(solver.name, solver.field, math.inf, NON_FINITE, len(self.rows), {})
        if stop != NON_FINITE:
            field, extras = solver.field.copy(), solver.finish()
            known = stop == TOLERANCE and not extras and np.array_equal(field, solver.field)
            residual = self._verified if known else solver.exact_residual()
            field = field if known else solver.field.copy()
            stop = TOLERANCE if residual <= self.tolerance else stop
            fit = replace(fit, field=field, residual=residual, extras=extras)
        if not math.isfinite(fit.residual):
            return replace(fit, field=solver.problem.new_field(), residual=1.0)
        if self.rows:
            self.rows[-1] = self._row(solver, fit.residual)
        return replace(fit, stop=stop)
