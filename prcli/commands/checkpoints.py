"""When a run's stage records go to its checkpoint file."""

import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from prcli.arrays import Array
from prcli.commands.signals import Signals
from prcli.files.output.checkpoint import read_records, write_checkpoint
from prcli.files.output.provenance import Provenance
from prcli.files.output.records import Record, RecordStore
from prcli.solvers.registry import AUTO
from prcli.solvers.stage_records import PlanChanged, StageRecords
from prcli.watcher import Watcher


class Checkpoints(StageRecords):
    """Saves every so many seconds, and on a signal. Failing to save never ends a run."""

    def __init__(
        self, path: Path, provenance: Provenance, every: float, signals: Signals, watcher: Watcher
    ) -> None:
        super().__init__()
        self._path, self._provenance, self._every = path, provenance, every
        self._signals, self._watcher = signals, watcher
        self._store = RecordStore(path.parent)
        self._last = time.monotonic()
        self._complete = True  # whether the store has every stage that has finished
        self._warned = False

    def load(self) -> None:
        for number, record in read_records(self._path):
            self.keep(number, record)

    def close(self) -> None:
        self._store.close()

    def recall(self, number: int, kind: str, task: str) -> Record | None:
        record = self._store.get(number)
        if record is None:
            return None
        # Format 1 names no task. Its labels hold for a chain that the user named, and for a start.
        settings = self._provenance.settings
        labelled = number == 1 or (
            settings["method"] != AUTO and "exposures" not in settings["set"]
        )
        if record["kind"] == kind and record.get("task", task if labelled else None) == task:
            return record
        raise PlanChanged

    def start_again(self, first: int, choose: Callable[[Iterable[Array]], Array | None]) -> None:
        stale = (self._store.get(number) or {} for number in self._store if abs(number) >= first)
        best = choose(values for record in stale for values in _unknowns(record))
        how = "starting afresh" if best is None else "going on from its best field"
        self._watcher.note(f"The plan has changed since {self._path}: {how}.")
        self._store.forget_from(first)
        if best is not None:
            self.keep(-first, {"fit": {"field": best}})
        self.stages = first - 1

    def kept_start(self, first: int) -> Array | None:
        record = self._store.get(-first)
        return record["fit"]["field"] if record else None

    def keep(self, number: int, record: Record) -> None:
        try:
            if self._complete:
                self._store.put(number, record)
        except OSError as error:
            self._complete = False
            self._watcher.note(f"No more checkpoints in {self._path.parent}: {error.strerror}.")

    @property
    def due(self) -> bool:
        return bool(self._signals.received) or time.monotonic() - self._last >= self._every

    def save(self, running: dict[int, Record]) -> None:
        try:
            if self._complete:
                write_checkpoint(self._path, self._provenance, running, self._store)
        except OSError as error:
            if not self._warned:
                self._watcher.note(f"Warning: {error}")
            self._warned = True
        self._last = time.monotonic()
        self._signals.check()


def _unknowns(record: Record) -> Iterator[Array]:
    """Yield the unknowns of a stage, whether it had ended or not."""
    values = record.get("fit") or record["solver"]["values"]
    for name in ("field", "point", "iterate.values"):
        if values.get(name) is not None:
            yield values[name].ravel()
            return
