"""What a worker process does with one scan, for prcli.commands.batch.pool."""

import contextlib
import functools
import shlex
import time

from prcli.commands.batch.child import Parent
from prcli.commands.batch.order import BatchItem, Order, Reply, ScanStatus
from prcli.commands.reconstruct import Caller, reconstruct_files
from prcli.commands.resuming import Conflict, Earlier
from prcli.errors import InputError, Interrupted, MachineError, unforeseen
from prcli.files.handles import Handles
from prcli.files.output.locks import Marked, Taken
from prcli.files.output.names import Outputs
from prcli.files.output.summary import ERROR
from prcli.files.reading import open_source
from prcli.pipeline.setup import Setup
from prcli.result import FAILED, INTERRUPTED, Result
from prcli.solvers.options import parse_options
from prcli.solvers.registry import parse_chain
from prcli.watcher import Watcher

_setups: dict[str, Setup] = {}  # by batch, and a worker serves only one


class _Notes(Watcher):
    """A watcher that collects a run's notes, and ends the run if the parent process dies."""

    def __init__(self, parent: Parent) -> None:
        self._parent = parent
        self.notes: dict[str, None] = {}

    def progress(self, activity: str, passes: int, residual: float) -> None:
        """Check that the parent is alive, and show nothing."""
        self._parent.require_alive()

    def frames_done(self, done: int, total: int) -> None:
        """Check that the parent is alive, and show nothing."""
        self._parent.require_alive()

    def note(self, text: str) -> None:
        """Keep a note for the scan's row of the summary, without duplicates."""
        self.notes[text] = None


def answer(parent: Parent, order: Order, scan: BatchItem) -> Reply:
    """Reconstruct one scan in this worker, reusing the batch's setup, and return the reply."""
    if order.batch not in _setups:
        _setups[order.batch] = Setup(order.settings)
    try:
        reply = _reconstruct(parent, order, scan, _setups[order.batch])
    except Interrupted:
        return scan.stopped()
    # A library may turn the signal's exception into one of its own, which is no fault of the scan.
    return scan.stopped() if parent.signals.received and reply.row.verdict == ERROR else reply


def _reconstruct(parent: Parent, order: Order, scan: BatchItem, setup: Setup) -> Reply:
    """Lock a scan's outputs, reconstruct it, and turn its result or its error into a reply."""
    try:
        _check_shared(setup)
    except InputError as error:
        return Reply(ScanStatus.BAD_SETUP, scan.row(str(error)))
    watcher = _Notes(parent)
    try:
        with contextlib.ExitStack() as stack:
            outputs = _wait_for(order.outputs(scan), stack, parent)
            command = f"{order.command} {shlex.quote(scan.given)}"
            caller = Caller(command, watcher, parent.signals, order.checkpoint_every)
            result, earlier = reconstruct_files([scan.path], setup, outputs, caller)
    except Exception as error:
        setup.prepared.clear()
        return _failure(scan, error)
    if result.verdict == FAILED:  # an overflow may have left NaN in the operator's work arrays
        setup.prepared.clear()
    skipped = earlier is Earlier.FINISHED and order.resume
    return _reply(scan, result, skipped, list(watcher.notes))


@functools.lru_cache(1)
def _check_shared(setup: Setup) -> None:
    """Check the options and files that all scans share, so that an error is reported once."""
    settings = setup.settings
    if not settings.solver.automatic:
        solvers = [method.load() for method, _ in parse_chain(settings.solver.method)]
        parse_options({solver.name: solver.Options for solver in solvers}, settings.solver.set)
    for role in ("support", "bad_pixels", "good_pixels", "dark", "flat"):
        if spec := settings.options()[role]:
            with contextlib.closing(Handles()) as handles:
                open_source([spec], role, handles)
    if settings.model.named:  # or else each scan may bring its own
        _ = setup.checksums


def _wait_for(outputs: Outputs, stack: contextlib.ExitStack, parent: Parent) -> Outputs:
    """Lock a scan's outputs, waiting while another job holds them.

    When that job lets go, the scan is either finished or free to run. A marker file is not waited
    for, since the job that made it may have died.
    """
    while True:
        try:
            return stack.enter_context(outputs.lock())
        except Marked:
            raise
        except Taken:
            parent.require_alive()
            time.sleep(0.1)


def _failure(scan: BatchItem, error: Exception) -> Reply:
    """Turn an exception into a reply, whose status says whether to retry or to end the batch."""
    if isinstance(error, MemoryError):
        return Reply(ScanStatus.LOST, scan.row("Out of memory. Try --crop, --bin or fewer --jobs."))
    if isinstance(error, Conflict | MachineError):
        status = ScanStatus.CONFLICT if isinstance(error, Conflict) else ScanStatus.BAD_MACHINE
        return Reply(status, scan.row(str(error)))
    explained = isinstance(error, InputError | OSError)
    return Reply(ScanStatus.DONE, scan.row(str(error) if explained else unforeseen(error)))


def _reply(scan: BatchItem, result: Result, skipped: bool, notes: list[str]) -> Reply:
    """Turn a result into a reply, whose row has its verdict, its figures and its messages."""
    message = " ".join([result.reason, *result.warnings, *notes])
    row = scan.row(message, result.verdict)._replace(
        residual=float(result.residual),
        corrected_residual=result.facts.get("corrected_residual"),
        estimated_error=None if result.estimated_error is None else float(result.estimated_error),
        iterations=result.iterations,
        seconds=round(result.seconds, 3),
    )
    if result.verdict == INTERRUPTED:
        return Reply(ScanStatus.STOPPED, row)
    return Reply(ScanStatus.SKIPPED if skipped else ScanStatus.DONE, row)
