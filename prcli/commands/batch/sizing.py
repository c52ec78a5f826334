"""Chooses how many workers to run on this machine, and how many threads each gets."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from prcli.commands.batch.child import Child, Died, Parent
from prcli.commands.batch.order import BatchItem
from prcli.errors import InputError
from prcli.files.spec import split_spec
from prcli.kernels.threads import available_cores
from prcli.memory import COMPILER, PROCESS, available_memory, size_text
from prcli.settings import Settings

_SAMPLED = 3  # the memory is estimated from this many of the largest files


@dataclass(frozen=True)
class PoolSize:
    """The number of workers and of threads for each, with any remark for the user."""

    jobs: int
    threads: int
    remark: str = ""


def local_size(scans: Sequence[BatchItem], settings: Settings, jobs: int | None) -> PoolSize:
    """Choose the number of workers and threads from this machine's cores and memory.

    Several scans at once use the cores better than threads do, so run as many as memory allows.
    """
    cores, threads = available_cores(), settings.solver.threads
    wanted = min(jobs or max(cores // (threads or 1), 1), len(scans)) or 1
    remark = ""
    if wanted > 1:
        room, each = (
            settings.detector.max_memory or available_memory(),
            scan_memory(scans, settings),
        )
        if (fitting := max(int(room // each), 1)) < wanted:
            remark = f"A scan may take {size_text(each)} of the {size_text(room)} of memory"
            remark += f", so {wanted} at once may be too many." if jobs else "."
            wanted = wanted if jobs else fitting
    threads = threads or max(cores // wanted, 1)
    if wanted * threads > cores and not remark:
        remark = f"{wanted * threads} threads in all will share {cores} cores."
    return PoolSize(wanted, threads, remark)


def scan_memory(scans: Sequence[BatchItem], settings: Settings) -> float:
    """Estimate the most bytes that one scan needs, from the headers of the largest files."""
    specs = [scan.path for scan in sorted(scans, key=_file_size)[-_SAMPLED:]]
    needs = [0]
    while specs:  # in another process, as a damaged header must not end the batch
        child = Child(f"{__name__}:{_need.__name__}", Path.cwd(), threads=1)
        with contextlib.closing(child), contextlib.suppress(Died):
            while specs:
                needs.append(child.call(specs.pop(), settings))
    return PROCESS + COMPILER + max(needs)


def _need(_: Parent, spec: str, settings: Settings) -> int:
    """Return the bytes that one scan needs, according to its model, which its file may decide."""
    from prcli.files.reading import stored_shape
    from prcli.models.registry import chosen_model
    from prcli.pipeline.setup import Setup

    try:
        settings = Setup(settings).for_inputs([spec]).settings
        return chosen_model(settings.model).memory(settings, stored_shape([spec]))
    except (InputError, OSError):  # its worker will say what is wrong
        return 0


def _file_size(scan: BatchItem) -> int:
    """Return the size of a scan's file in bytes, or 0 if it cannot be found."""
    try:
        return split_spec(scan.path)[0].stat().st_size
    except OSError:
        return 0
