"""Lets the Dask worker of a SLURM job, which preloads this, end cleanly at the time limit.

SLURM sends SIGTERM to every process of the job. Left alone, Dask would end at once: its scan would
be killed before the checkpoint, and the scheduler would count a crash against it.
"""

import asyncio
import signal
import time
from typing import Any

from prcli.commands.batch import pool

_TICK = 0.1
_HANDOVER_SECONDS = 10  # for the batch to fetch the last reply


def dask_setup(worker: Any) -> None:
    """Make SIGTERM close the worker gracefully. Dask calls this when the worker starts."""
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, lambda: loop.create_task(_leave(worker)))


async def dask_teardown(worker: Any) -> None:
    """Stop the running scans, and wait until they have saved their checkpoints.

    Dask also calls this when the batch and its scheduler are gone.
    """
    while pool.stop_all():
        await asyncio.sleep(_TICK)


async def _leave(worker: Any) -> None:
    """Take no more scans, save the running ones, deliver their replies, and close the worker."""
    from distributed import Status

    if worker.status is Status.running:
        worker.status = Status.closing_gracefully  # so that it is given no other scan
    await dask_teardown(worker)
    deadline = time.monotonic() + _HANDOVER_SECONDS
    while (worker.state.executing or worker.data) and time.monotonic() < deadline:
        await asyncio.sleep(_TICK)
    await worker.close(reason="SIGTERM")
