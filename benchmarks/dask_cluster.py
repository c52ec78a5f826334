"""Starts a Dask cluster on this machine, with `dask scheduler` and `dask worker`."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

DASK = str(Path(sys.executable).with_name("dask"))
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_SUBNET = "10.231.7"
_WAIT = """
import sys, distributed
with distributed.Client(sys.argv[1]) as client:
    client.wait_for_workers(int(sys.argv[2]), timeout=60)
"""


@dataclass
class Cluster:
    address: str
    workers: list[subprocess.Popen]
    prefix: list[str]  # of a command that is to reach it


@contextlib.contextmanager
def started_cluster(workers, namespaces):
    """Each worker has one thread. With `namespaces`, each process is a host of its own."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hosts = (
            _namespaces(2 + workers, stack) if namespaces else [([], "127.0.0.1")] * (2 + workers)
        )
        prefix, _ = hosts.pop(0)

        def start(prefix, host, *arguments):
            options = "--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"
            process = subprocess.Popen(
                [*prefix, DASK, *map(str, arguments), *options],
                cwd=folder,
                env=os.environ | ONE_THREAD,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = folder / "scheduler.json"
        scheduler = start(*hosts[0], "scheduler", "--port", 0, "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            if scheduler.poll() is not None:
                raise RuntimeError("The scheduler did not start.")
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        options = "worker", address, "--nthreads", 1, "--no-nanny", "--memory-limit", "4GB"
        processes = [start(*host, *options) for host in hosts[1:]]
        subprocess.run([*prefix, sys.executable, "-c", _WAIT, address, str(workers)], check=True)
        yield Cluster(address, processes, prefix)


def _namespaces(count, stack):
    """Join new network namespaces by a bridge in the first. Return their prefixes and addresses."""

    def ip(line):
        subprocess.run(["ip", *line.split()], check=True)

    names = [f"prcli-{os.getpid()}-{number}" for number in range(count)]
    for number, name in enumerate(names):
        ip(f"netns add {name}")
        stack.callback(ip, f"netns delete {name}")
        if number:
            ip(f"-n {names[0]} link add port{number} type veth peer name eth0 netns {name}")
            ip(f"-n {names[0]} link set port{number} master eth0 up")
        else:
            ip(f"-n {name} link add eth0 type bridge")
        ip(f"-n {name} address add {_SUBNET}.{number + 1}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")
        ip(f"-n {name} link set lo up")
    return [(["ip", "netns", "exec", name], f"{_SUBNET}.{n + 1}") for n, name in enumerate(names)]
