"""The one loop: stopping, the clock, the log, progress and checkpoints, for every method."""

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

_ASIDE = 1e-5  # the tolerance of stages that only gather evidence
_TURN_SECONDS = 0.1  # how long stages that run side by side go between reports


class LogRow(NamedTuple):
    seconds: float
    stage: int
    method: str
    residual: float
    errors: tuple[float, ...]


class Driver:
    """Runs the stages of one reconstruction.

    A stage's random numbers depend only on the seed and on its place in the run. `budget` bounds
    the passes of all stages together. `score` is only ever called to fill the log.
    Stages that `records` holds are not run again.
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
        return time.perf_counter() - self._origin

    @property
    def passes_left(self) -> float:
        return math.inf if self.budget is None or self.purpose else self.budget - len(self.rows)

    @property
    def spent(self) -> bool:
        """Whether the budget of passes is used up."""
        return self.passes_left < 1

    def advance_clock(self, seconds: float) -> None:
        self._origin = min(self._origin, time.perf_counter() - seconds)

    def report_pass(self, field: Array, residual: float) -> None:
        """Show the watcher a pass that leads to the result, if it wants to see each."""
        if self.watcher.after_pass is None or self.purpose:
            return
        with self._reporting:  # stages may run side by side
            self._passes_reported += 1
            shown = self.for_user(self.on_full_grid(field))
            self.watcher.after_pass(self._passes_reported, shown, residual)

    def on_full_grid(self, field: Array) -> Array:
        return self.enlarge(field) if self.enlarge else field

    def rng(self) -> np.random.Generator:
        self._numbers_taken += 1
        return np.random.default_rng([self.seed, 0x70726C69, self._numbers_taken])

    @contextlib.contextmanager
    def aside(self, purpose: str) -> Iterator[None]:
        """Run stages that do not lead to the result: they are outside the log and the budget."""
        before, self.purpose = self.purpose, purpose
        try:
            yield
        finally:
            self.purpose = before

    @contextlib.contextmanager
    def until(self, goal: Goal) -> Iterator[None]:
        """Let stages end as at the tolerance once `goal(field, residual)` holds."""
        before, self.goal = self.goal, goal
        try:
            yield
        finally:
            self.goal = before

    def run(self, task: AnyTask[Any]) -> Fit:
        """Run one stage. One that goes on from a fit returns that fit if the budget is spent."""
        if isinstance(task.start, Fit):
            if self.spent:
                return task.start
            task = replace(task, start=task.start.field)
        return self.run_all([task])[0]

    def run_all(self, tasks: Sequence[AnyTask[Any]], threads: int = 1) -> list[Fit]:
        """Run stages, `threads` at a time. Those that run together need an operator each."""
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
        self.records.save({stage.entry: stage.record() for stage in active if stage.carried})


class _Stage:
    """One solver's run, from its start to the reason it stopped."""

    def __init__(self, driver: Driver, task: AnyTask[Any], number: int, allowance: float) -> None:
        self.driver, self.task, self.number = driver, task, number
        self.rng = driver.rng()
        self.limit = min(task.solver.passes if task.limit is None else task.limit, allowance)
        self.tolerance = max(_ASIDE if driver.purpose else driver.tolerance, task.tolerance)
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
            if not driver.purpose:  # evidence is simply gathered again
                raise

    def record(self) -> Record:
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
        if self.solver is not None:
            with np.errstate(all="ignore"):
                self.fit = self._end(self.solver, INTERRUPTED)

    def advance(self, until: float) -> None:
        with np.errstate(all="ignore"):  # a stage that overflows is stopped, and says so
            solver = self.solver = self.solver or self._begin()
            self.stop = self.stop or (LIMIT if self.limit < 1 else self._pass(solver))
            while self.stop is None and self.driver.seconds < until:
                self.stop = self._pass(solver)
            if self.stop:
                self.fit, self.solver, self.carried = self._end(solver, self.stop), None, None

    def _begin(self) -> Iteration[Any]:
        task = self.task
        options = task.options or task.solver.Options()
        with abortable():
            solver = task.solver(task.problem, task.first_field(self.rng), options, self.rng)
        self.carried = Carried(solver)
        if self._state and self.carried.can_restore(self._state):
            self.carried.restore(self._state)
        elif self._state:  # another limit on memory gave it another history, so it starts again
            self.rows, self.mark, self.idle, self.stop = [], math.inf, 0, None
        self._state = None
        return solver

    def _step(self, solver: Iteration[Any]) -> float | None:
        """Make a pass. One that is dropped midway leaves the state that it found."""
        if not (solver.moves_within_pass and self.carried):
            return solver.step()
        before = copy.deepcopy(self.carried.read())
        try:
            return solver.step()
        except (Overdue, Resumable):
            self.carried.restore(before)
            raise

    def _pass(self, solver: Iteration[Any]) -> str | None:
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
        driver = self.driver
        errors: tuple[float, ...] = ()
        if driver.score and not driver.purpose:
            errors = driver.score(driver.on_full_grid(solver.scored))
        return LogRow(driver.seconds, self.number, solver.name, residual, errors)

    def _end(self, solver: Iteration[Any], stop: str) -> Fit:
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
