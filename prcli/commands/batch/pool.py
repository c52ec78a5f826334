"""The worker processes of this machine. Local threads and Dask's both call `run_scan`.

A worker serves one batch, and keeps its masks and plans from scan to scan.
"""

import signal
import threading
from collections import defaultdict

from prcli.commands.batch.child import Child, Died
from prcli.commands.batch.order import BatchItem, Order, Reply, ScanStatus
from prcli.files.crash_guard import Ending
from prcli.files.spec import split_spec

_WORKER = "prcli.commands.batch.worker:answer"


class _Workers:
    """One batch's worker processes on this machine, and whether the batch has been stopped."""

    def __init__(self) -> None:
        self.idle: list[Child] = []
        self.busy: set[Child] = set()
        self.stopped = False


_workers: dict[str, _Workers] = defaultdict(_Workers)  # by batch
_lock = threading.Lock()


def run_scan(order: Order, scan: BatchItem) -> Reply:
    """Reconstruct a scan in an idle or a new worker process, and return its reply."""
    with _lock:
        workers = _workers[order.batch]
        if workers.stopped:
            return scan.stopped()
        while workers.idle and workers.idle[-1].process.poll() is not None:
            workers.idle.pop().close()
        try:
            threads = order.settings.solver.threads or 1
            child = workers.idle.pop() if workers.idle else Child(_WORKER, order.home, threads)
        except OSError as error:
            message = f"A worker cannot start in {order.home}: {error.strerror}."
            return Reply(
                ScanStatus.BAD_MACHINE, scan.row(f"{message} It must see the same folders.")
            )
        workers.busy.add(child)
    try:
        reply: Reply = child.call(order, scan)
    except Died as death:
        reply = _after_death(death.ending, order, scan)
    if ended := reply.status is ScanStatus.STOPPED or child.process.poll() is not None:
        child.close()
    with _lock:
        workers.busy.remove(child)
        if not ended:
            workers.idle.append(child)
    return reply


def stop(batch: str, force: bool = False) -> int:
    """Stop a batch on this machine, and return how many of its workers are still busy.

    Busy workers save a checkpoint and end, or with `force` are killed. No further scan is begun.
    """
    with _lock:
        _workers[batch].stopped = True
        for child in _workers[batch].busy:
            child.process.send_signal(signal.SIGKILL if force else signal.SIGTERM)
    dismiss(batch)
    return len(_workers[batch].busy)


def stop_all() -> int:
    """Stop every batch that this machine serves, and count the workers that are still busy."""
    return sum(stop(batch) for batch in list(_workers))


def dismiss(batch: str) -> None:
    """End the idle workers, which frees their memory."""
    with _lock:
        children, _workers[batch].idle = _workers[batch].idle, []
    for child in children:
        child.close()


def _after_death(ending: Ending, order: Order, scan: BatchItem) -> Reply:
    """Return the reply for a scan whose worker died, with the likely cause as its message."""
    if ending.damage:
        status = ScanStatus.BAD_SETUP if _is_shared(ending.file, order, scan) else ScanStatus.LOST
        return Reply(status, scan.row(str(ending.damage)))
    if ending.code == 0:  # a signal came before it had begun
        return scan.stopped()
    if ending.code == -signal.SIGKILL:
        message = "Its worker was killed, perhaps for lack of memory. Try --crop or --bin."
    else:
        cause = signal.strsignal(-ending.code) if ending.code < 0 else f"exit code {ending.code}"
        message = f"Its worker died ({cause}). Check the scan with prcli inspect."
    return Reply(ScanStatus.LOST, scan.row(message))


def _is_shared(name: str, order: Order, scan: BatchItem) -> bool:
    """Say whether an option names this file, so that every scan would read it."""
    file = order.home / split_spec(name)[0]
    specs = [value for value in order.settings.options().values() if isinstance(value, str)]
    named = {order.home / split_spec(spec)[0] for spec in specs if spec}
    return file in named and file != split_spec(scan.path)[0]
