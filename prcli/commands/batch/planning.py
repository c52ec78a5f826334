"""Sets up a batch from its command line: name its scans, choose its pool, and run it."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from prcli.commands.batch import cluster
from prcli.commands.batch.executors import Pool, local_pool
from prcli.commands.batch.naming import named_scans
from prcli.commands.batch.order import BatchItem, Order
from prcli.commands.batch.running import Batch
from prcli.commands.batch.sizing import local_size, scan_memory
from prcli.commands.signals import Signals
from prcli.files.output.names import require_not_inputs, require_writable, stamp
from prcli.files.output.summary import SUMMARY, read_summary_rows
from prcli.files.spec import split_spec
from prcli.watcher import Watcher

_SLURM_JOBS = 4
_GIGABYTE = 2**30
_JOB_ITSELF = _GIGABYTE  # for Dask's process, and the libraries of the worker beside it


@dataclass(frozen=True)
class Allocation:
    """The options that say which of the scans run, where, and how many at a time."""

    jobs: int | None = None
    scheduler: str | None = None
    slurm: bool = False
    shard: tuple[int, int] = (1, 1)  # the Ith of N, from 1


def run_batch(
    specs: Sequence[str], order: Order, placement: Allocation, watcher: Watcher, signals: Signals
) -> tuple[Batch, int]:
    """Reconstruct this shard's scans. Return the Batch with their outcomes, and their number."""
    summary = order.folder / SUMMARY
    require_writable([summary], overwrite=True)
    scans = named_scans(specs, read_summary_rows(summary, order.overwrite))
    written = [path for scan in scans for path in order.outputs(scan).paths]
    require_not_inputs([summary, *written], [split_spec(scan.path)[0] for scan in scans])
    del written
    scans = scans[placement.shard[0] - 1 :: placement.shard[1]]
    if not scans:
        return Batch(order, watcher, signals), 0
    if not order.resume:
        scans = [_starting_afresh(scan, order) for scan in scans]

    threads, place = _pool(scans, order, placement, watcher)
    solver = replace(order.settings.solver, threads=threads)
    batch = Batch(replace(order, settings=replace(order.settings, solver=solver)), watcher, signals)
    with place as pool:
        batch.run(scans, pool)
    return batch, len(scans)


def _starting_afresh(scan: BatchItem, order: Order) -> BatchItem:
    """Mark a scan's existing result and checkpoint as outdated, so that neither is resumed."""
    outputs = order.outputs(scan)
    found = map(stamp, (outputs.result, outputs.checkpoint))
    return replace(scan, outdated=frozenset(filter(None, found)))


def _pool(
    scans: Sequence[BatchItem], order: Order, placement: Allocation, watcher: Watcher
) -> tuple[int, AbstractContextManager[Pool]]:
    """Choose a Dask cluster, SLURM or this machine. Return the threads per scan, and the pool."""
    settings = order.settings
    threads = settings.solver.threads or 1
    if placement.scheduler:
        return threads, cluster.running_cluster(placement.scheduler, watcher)
    if placement.slurm:
        jobs, logs = min(placement.jobs or _SLURM_JOBS, len(scans)), order.folder / "slurm"
        arrays = settings.detector.max_memory or scan_memory(scans, settings)
        memory = _GIGABYTE * math.ceil((arrays + _JOB_ITSELF) / _GIGABYTE)
        return threads, cluster.slurm_cluster(jobs, threads, memory, logs.absolute(), watcher)
    size = local_size(scans, settings, placement.jobs)
    if size.remark:
        watcher.note(f"{size.remark} Running {size.jobs} at a time.")
    return size.threads, local_pool(size.jobs)
