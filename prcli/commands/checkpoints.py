"""Decides when a run's stage records are written to its checkpoint file."""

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
    """Stage records that are saved to a file at intervals, and when a signal arrives.

    A failure to save never ends the run.
    """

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
        """Load the records of an earlier run from the checkpoint file."""
        for number, record in read_records(self._path):
            self.keep(number, record)

    def close(self) -> None:
        """Close the temporary store of records."""
        self._store.close()

    def recall(self, number: int, kind: str, task: str) -> Record | None:
        """Return an earlier run's record of this stage, if any. Raise PlanChanged on a mismatch."""
        record = self._store.get(number)
        if record is None:
            return None
        # Records of format 1 name no task. Trust them only for the first stage, or a named chain.
        settings = self._provenance.settings
        labelled = number == 1 or (
            settings["method"] != AUTO and "exposures" not in settings["set"]
        )
        if record["kind"] == kind and record.get("task", task if labelled else None) == task:
            return record
        raise PlanChanged

    def start_again(self, first: int, choose: Callable[[Iterable[Array]], Array | None]) -> None:
        """Drop the records from stage `first` on, keeping the best of their fields as a start."""
        stale = (self._store.get(number) or {} for number in self._store if abs(number) >= first)
        best = choose(values for record in stale for values in _unknowns(record))
        how = "starting afresh" if best is None else "continuing from its best field"
        self._watcher.note(f"The plan has changed since {self._path}: {how}.")
        self._store.forget_from(first)
        if best is not None:
            self.keep(-first, {"fit": {"field": best}})
        self.stages = first - 1

    def kept_start(self, first: int) -> Array | None:
        """Return the starting field that `start_again` kept for stage `first`, or None."""
        record = self._store.get(-first)
        return record["fit"]["field"] if record else None

    def keep(self, number: int, record: Record) -> None:
        """Store a finished stage's record. If that fails, write no more checkpoints."""
        try:
            if self._complete:
                self._store.put(number, record)
        except OSError as error:
            self._complete = False
            self._watcher.note(f"No more checkpoints in {self._path.parent}: {error.strerror}.")

    @property
    def due(self) -> bool:
        """Whether to write a checkpoint now, because a signal came or the interval has passed."""
        return bool(self._signals.received) or time.monotonic() - self._last >= self._every

    def save(self, running: dict[int, Record]) -> None:
        """Write the checkpoint, and then raise Interrupted if a signal has asked to stop."""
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
    """Yield a stage's unknowns as one flat array, whether the stage had finished or not."""
    values = record.get("fit") or record["solver"]["values"]
    for name in ("field", "point", "iterate.values"):
        if values.get(name) is not None:
            yield values[name].ravel()
            return
