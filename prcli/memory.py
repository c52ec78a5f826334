"""Measures how much memory this job may still take, and refuses work that needs more."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from prcli.errors import InputError, Resumable

PROCESS = 190_000_000  # bytes: the interpreter and the libraries
COMPILER = 150_000_000  # bytes more, in a run that has to compile some of its loops
PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")

# The files that hold a control group's limit and use, in versions 2 and 1.
_CGROUP_FILES = (
    ("memory.max", "memory.current"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes"),
)


def available_memory() -> int:
    """Return the bytes left under the tightest of the machine's and the job's limits."""
    return max(0, min([_machine_room(), *_cgroup_room(), *_rlimit_room(), *_slurm_room()]))


def own_memory() -> int:
    """Return the bytes that this process has resident, or 0 if the system does not say."""
    return _own_use("VmRSS:")


class OverLimit(InputError, Resumable):
    """The error that the work needs more memory than it is allowed."""


def require_memory(needed: int, what: str, remedy: str, limit: int | None = None) -> None:
    """Refuse `what` if it needs more bytes than the job has, or than `limit` if that is given.

    The limit applies to the whole process. If it is below the size of the bare process, it applies
    to the arrays alone.
    """
    if limit is None:
        room = available_memory()
        cause = f"this job has {size_text(room)} (--max-memory overrides that limit)"
    else:
        needed, room = needed + PROCESS * (limit > PROCESS), limit
        cause = f"--max-memory is {size_text(limit)}"
    if needed > room:
        raise OverLimit(f"{what} needs {size_text(needed)} of memory, but {cause}.\n{remedy}")


def size_text(size: float) -> str:
    """Format a number of bytes in decimal units, as in 70.6 GB."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _machine_room() -> int:
    """Return the machine's available memory in bytes, or its total if that is not known."""
    if kilobytes := _table(PROC / "meminfo").get("MemAvailable:"):
        return 1024 * kilobytes
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _cgroup_room() -> Iterator[int]:
    """Yield the bytes left under each memory limit of this process's control groups."""
    for folder in _cgroup_folders():
        for limit_file, use_file in _CGROUP_FILES:
            limit = _text(folder / limit_file).strip()
            if not limit.isdigit():
                continue
            use = int(_text(folder / use_file).strip() or 0)
            stat = _table(folder / "memory.stat")
            # Cached files do not count, since the kernel frees them before it kills the job.
            cache = sum(
                stat.get(f"total_{key}", stat.get(key, 0))
                for key in ("active_file", "inactive_file")
            )
            yield int(limit) - max(0, use - cache)


def _cgroup_folders() -> Iterator[Path]:
    """Yield the folders of this process's control groups and of their parents, which bind too."""
    for line in _text(PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (own, *own.parents))


def _rlimit_room() -> Iterator[int]:
    """Yield the bytes left under the limits on address space and data (`ulimit -v` and `-d`)."""
    if sys.platform != "win32":
        import resource

        for kind, use in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - _own_use(use)


def _slurm_room() -> Iterator[int]:
    """Yield the bytes left of the SLURM job's memory allocation, if there is one.

    Some clusters enforce it by polling, so no control group shows it.
    """

    def number(name: str) -> int:
        """Return the value of a SLURM environment variable, or 0 if it is not a number."""
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdigit() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * (number("CPUS_ON_NODE") or 1)
    if megabytes:
        yield megabytes * 2**20 - own_memory()


def _own_use(key: str) -> int:
    """Return one of the memory figures in /proc/self/status, in bytes, or 0 if it is missing."""
    return 1024 * _table(PROC / "self/status").get(key, 0)


def _table(path: Path) -> dict[str, int]:
    """Read a file whose lines each start with a name and a whole number."""
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _text(path: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
