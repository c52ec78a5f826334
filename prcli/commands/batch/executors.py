"""Where the calls of `run_scan` run: in threads of this process, or on a Dask cluster."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Pool:
    """An executor for a batch's scans, with the operations that depend on where it runs."""

    executor: Executor
    everywhere: Callable[..., list[Any]]  # calls a function, with arguments, on every machine
    window: int  # how many scans may be submitted at a time
    explain: Callable[[BaseException], str]  # says why a call was lost; raises if all would be
    shared_memory: bool  # whether the workers compete for one machine's memory
    # Called often, with the number of scans that are left. Raises if no worker can be started.
    maintain: Callable[[int], None] = lambda left: None


@contextlib.contextmanager
def local_pool(jobs: int) -> Iterator[Pool]:
    """Yield a pool that runs `jobs` scans at a time on this machine."""

    def explain(error: BaseException) -> str:
        """Raise the error again, since a local call can be lost only through a bug."""
        raise error

    with ThreadPoolExecutor(jobs, "batch") as executor:
        yield Pool(executor, lambda call, *given: [call(*given)], 2 * jobs, explain, True)
