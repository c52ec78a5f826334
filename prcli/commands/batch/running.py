"""Submits a batch's scans to a pool, and updates the summary as the replies come."""

import time
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

from prcli.commands.batch import pool as workers
from prcli.commands.batch.executors import Pool
from prcli.commands.batch.order import BatchItem, Order, Reply, ScanStatus
from prcli.commands.signals import Signals
from prcli.errors import InputError, MachineError
from prcli.files.output.names import Stamp, stamp
from prcli.files.output.summary import SUMMARY, SummaryRow, update_summary
from prcli.result import RECOVERED, UNCERTAIN
from prcli.watcher import Watcher

_TICK = 0.2  # seconds between looks at the signals
_LAST_REPLIES = 2.0  # seconds to wait for the last replies, once all workers have stopped
_SUMMARY_SHARE = 0.02  # the fraction of the time that rewriting a long summary may take
_MOST_STOPS = 5  # give up on a scan after this many stops in a row without a new checkpoint
_NO_PROGRESS = (
    f"It was stopped {_MOST_STOPS} times before it could save any progress."
    " Give the jobs a longer time limit."
)


class Batch:
    """The execution of a batch. After `run`, `verdicts` and `statuses` count the outcomes."""

    def __init__(self, order: Order, watcher: Watcher, signals: Signals) -> None:
        self.order, self.watcher, self.signals = order, watcher, signals
        self.verdicts: Counter[str] = Counter()
        self.statuses: Counter[ScanStatus] = Counter()
        self.judged: list[tuple[str, float | None]] = []  # each scan's verdict and estimated error
        self.conflict = ""  # the message of the first conflict with earlier work
        self._fault: Exception | None = None
        self._total = 0
        self._stops: Counter[BatchItem] = Counter()
        self._checkpoints: dict[BatchItem, Stamp | None] = {}  # as each was at its last submission
        self._rows: list[SummaryRow] = []  # not yet written to the summary
        # Also unwritten. They are kept apart, since they must not replace an earlier result's row.
        self._conflicts: list[SummaryRow] = []
        self._summary_due = 0.0

    def run(self, scans: Sequence[BatchItem], pool: Pool) -> None:
        """Run all scans, try once more those whose workers died, and write the summary."""
        self._total = len(scans)
        try:
            with self.signals.deferred():
                lost = self._round(scans, pool, pool.window, last=False)
                # Lost scans may have run out of memory, so each now has the machine to itself.
                pool.everywhere(workers.dismiss, self.order.batch)
                self._round(lost, pool, 1 if pool.shared_memory else pool.window, last=True)
        finally:
            pool.everywhere(workers.stop, self.order.batch, True)
            self._write_summary()
        if self._fault:
            raise self._fault

    def _round(
        self, scans: Sequence[BatchItem], pool: Pool, window: int, last: bool
    ) -> list[BatchItem]:
        """Run the scans, at most `window` at a time, and record their replies.

        Return the scans whose workers died, unless this is their `last` try.
        """
        waiting, last_busy = deque(scans), time.monotonic()
        lost: list[BatchItem] = []
        running: dict[Future[Reply], BatchItem] = {}
        while running or (waiting and not self._stopping):
            while waiting and len(running) < window and not self._stopping:
                scan = waiting.popleft()
                running[self._submit(pool, scan)] = scan
            if not self._stopping:
                pool.maintain(len(running) + len(waiting) + len(lost))
            if not self._stopping or any(pool.everywhere(workers.stop, self.order.batch)):
                last_busy = time.monotonic()
            for scan, reply in self._replies(running, pool):
                if self._stopping or reply.status not in (ScanStatus.STOPPED, ScanStatus.LOST):
                    self._record(reply)
                elif self._should_resubmit(scan, reply):
                    waiting.append(scan)
                elif reply.status is ScanStatus.STOPPED:
                    self._record(Reply(ScanStatus.DONE, scan.row(_NO_PROGRESS)))
                elif last:
                    self._record(reply)
                else:
                    cause = reply.row.message.splitlines()[0]
                    self.watcher.note(f"{scan.given}: {cause} It gets one more try.")
                    lost.append(scan)
            self._report()
            if self._stopping and time.monotonic() > last_busy + _LAST_REPLIES:
                break  # what a cluster still has in its queue is left behind
        return lost

    def _submit(self, pool: Pool, scan: BatchItem) -> Future[Reply]:
        """Submit a scan to the pool, noting its checkpoint's stamp to detect progress later."""
        self._checkpoints[scan] = stamp(self.order.outputs(scan).checkpoint)
        try:
            return pool.executor.submit(workers.run_scan, self.order, scan)
        except Exception as error:
            raise MachineError(pool.explain(error)) from error

    def _replies(
        self, running: dict[Future[Reply], BatchItem], pool: Pool
    ) -> list[tuple[BatchItem, Reply]]:
        """Wait briefly, remove the finished calls from `running`, and return their replies.

        A finished future must not be kept, or Dask would run its scan again when its worker leaves.
        """
        done = {each: running.pop(each) for each in wait(running, _TICK, FIRST_COMPLETED).done}
        return [(scan, self._reply(future, scan, pool)) for future, scan in done.items()]

    def _reply(self, future: Future[Reply], scan: BatchItem, pool: Pool) -> Reply:
        """Return a finished call's reply, or a reply of LOST if the call itself failed."""
        try:
            return future.result()
        except Exception as error:
            return Reply(ScanStatus.LOST, scan.row("" if self._stopping else pool.explain(error)))

    @property
    def _stopping(self) -> bool:
        """Whether a signal, or an error that affects all scans, is ending the batch."""
        return bool(self.signals.received or self._fault)

    def _should_resubmit(self, scan: BatchItem, reply: Reply) -> bool:
        """Say whether to submit a stopped or lost scan again.

        Time limits may end any number of a scan's workers, as long as each leaves a new checkpoint.
        Without one, a stopped scan gets only a few more tries.
        """
        if stamp(self.order.outputs(scan).checkpoint) not in (None, self._checkpoints[scan]):
            del self._stops[scan]
            return True
        self._stops[scan] += 1
        return reply.status is ScanStatus.STOPPED and self._stops[scan] < _MOST_STOPS

    def _record(self, reply: Reply) -> None:
        """Count a reply and queue its row for the summary, or note an error that ends the batch."""
        status, row = reply.status, reply.row
        if status in (ScanStatus.BAD_SETUP, ScanStatus.BAD_MACHINE):
            kind = InputError if status is ScanStatus.BAD_SETUP else MachineError
            self._fault = self._fault or kind(row.message)
            return
        if (
            self._stopping
            and status in (ScanStatus.STOPPED, ScanStatus.LOST)
            and row.residual is None
        ):
            return  # nothing was written
        self.statuses[status] += 1
        if status is ScanStatus.CONFLICT:
            self.conflict = self.conflict or row.message
            self._conflicts.append(row)
            return
        self.verdicts[row.verdict] += 1
        error = row.estimated_error
        self.judged.append((row.verdict, None if error is None or error == "" else float(error)))
        self._rows.append(row)
        if row.verdict not in (RECOVERED, UNCERTAIN) and status is not ScanStatus.STOPPED:
            self.watcher.note(f"{row.scan}: {row.verdict}: {' '.join(row.message.split())}")

    def _report(self) -> None:
        """Show the batch's progress, and write the summary if that is due."""
        self.watcher.scans(self.statuses.total(), self._total, self.verdicts)
        if time.monotonic() >= self._summary_due:
            self._write_summary()

    def _write_summary(self) -> None:
        """Add the queued rows to the summary file, and set the time of its next update."""
        if not (self._rows or self._conflicts):
            return
        began = time.monotonic()
        try:
            update_summary(self.order.folder / SUMMARY, self._rows, self._conflicts)
        except OSError as error:
            self._fault = self._fault or error
        self._rows, self._conflicts = [], []
        self._summary_due = began + (time.monotonic() - began) / _SUMMARY_SHARE
