"""Pools of workers on a Dask cluster, which is either running already or started on SLURM."""

import contextlib
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from prcli.commands.batch.executors import Pool
from prcli.commands.batch.slurm import Jobs, log_directives
from prcli.dask_client import SAME_PRCLI, connected, optional, quietly
from prcli.errors import InputError, MachineError
from prcli.watcher import Watcher

_WINDOW = 1024
_NOWHERE = "127.0.0.1:0"  # for the web servers that Dask starts even with no dashboard
_NO_DASHBOARD = ("--no-dashboard", f"--dashboard-address={_NOWHERE}")
_PRELOAD = "--preload=prcli.commands.batch.time_limit"


@contextlib.contextmanager
def running_cluster(address: str, watcher: Watcher) -> Iterator[Pool]:
    """Connect to the Dask scheduler at this address, and yield a pool of its workers."""
    with connected(address, set_as_default=False) as client:
        if not client.nthreads():
            watcher.note(f"Waiting for workers. Start them with: dask worker {address}")
        yield _pool(client, address)


@contextlib.contextmanager
def slurm_cluster(
    jobs: int, threads: int, memory: int, logs: Path, watcher: Watcher
) -> Iterator[Pool]:
    """Start a Dask scheduler, and yield a pool whose workers are SLURM jobs.

    Each job is one Dask worker, which takes one scan at a time. A job that ends is replaced.
    """
    jobqueue, dask = optional("dask_jobqueue", "--slurm"), optional("dask", "--slurm")
    if not shutil.which("sbatch"):
        raise InputError("--slurm needs sbatch, which is not on the PATH. Run it on a login node.")

    def own(name: str) -> Any:
        """Return the user's Dask setting jobqueue.slurm.NAME, or None."""
        return dask.config.get(f"jobqueue.slurm.{name}", None)

    def own_list(name: str, former_name: str) -> list[str]:
        """Return the user's setting that is a list, under its present or its former name."""
        return list(own(name) or own(former_name) or [])

    log_stem = Path(own("log-directory") or logs).absolute() / (own("name") or "worker")
    options = {
        "cores": 1,
        "processes": 1,
        "nanny": False,  # a nanny would kill the worker at the time limit, before the checkpoint
        "job_cpu": threads,
        "memory": own("memory") or memory,
        "python": own("python") or shlex.quote(sys.executable),
        "job_extra_directives": [
            *log_directives(log_stem),
            *own_list("job-extra-directives", "job-extra"),
        ],
        # SLURM kills what is left of a job once its script ends, so the script ignores SIGTERM.
        "job_script_prologue": [*own_list("job-script-prologue", "env-extra"), "trap : TERM"],
        "worker_extra_args": [*_NO_DASHBOARD, _PRELOAD, *own_list("worker-extra-args", "extra")],
    }
    scheduler = {"dashboard": False, "dashboard_address": _NOWHERE} | own("scheduler-options")
    log_stem.parent.mkdir(parents=True, exist_ok=True)
    with quietly(), contextlib.ExitStack() as stack:
        stack.enter_context(
            dask.config.set({"jobqueue.slurm.log-directory": None})
        )  # Dask does not quote it
        try:
            cluster = jobqueue.SLURMCluster(scheduler_options=scheduler, **options)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"Dask's scheduler cannot start: {error}\nCheck the settings under jobqueue.slurm."
            ) from error
        stack.callback(cluster.close)
        client = optional("distributed", "--slurm").Client(cluster, set_as_default=False)
        stack.callback(client.close)

        def script(worker: str) -> str:
            """Return the job script that starts a Dask worker of this name."""
            job = cluster.job_cls(
                cluster.scheduler_address, name=worker, **cluster.new_spec["options"]
            )
            return str(job.job_script())

        queue = Jobs(jobs, script, cluster.scheduler.aliases, log_stem, watcher)
        stack.callback(queue.cancel)
        yield replace(_pool(client, cluster.scheduler_address), maintain=queue.maintain)


def _pool(client: Any, address: str) -> Pool:
    """Wrap a Dask client as a Pool."""
    from distributed import KilledWorker

    def everywhere(call: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a function on every worker, and return the answers of those that succeed."""
        try:
            return list(client.run(call, *arguments, on_error="ignore").values())
        except Exception:  # if the cluster is gone, there is no worker to call
            return []

    def explain(error: BaseException) -> str:
        """Say why a scan was lost, or raise MachineError if every scan would be lost too."""
        if isinstance(error, KilledWorker):
            return "Every Dask worker that took this scan died."
        if isinstance(error, ImportError | AttributeError | TypeError | RuntimeError):
            raise MachineError(f"The cluster cannot run a scan ({error}). {SAME_PRCLI}")
        raise MachineError(f"Lost the Dask scheduler at {address}. A rerun does what is left.")

    return Pool(client.get_executor(pure=False), everywhere, _WINDOW, explain, False)
