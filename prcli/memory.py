"""How much memory this job may still take, a run's estimate of its peak, and refusals."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from prcli.errors import InputError, Resumable

PROCESS = 260_000_000  # bytes: the interpreter and the libraries, while loops are compiled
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
    """The work needs more memory than it may take."""


def require_memory(needed: int, what: str, remedy: str, limit: int | None = None) -> None:
    """Refuse `what` if it needs more bytes than the job has, or than `limit` if that is given.

    A limit is on the whole process. One that is below the process's own size bounds the arrays.
    """
    if limit is None:
        room = available_memory()
        cause = f"this job has {size_text(room)} (--max-memory overrides that limit)"
    else:
        needed, room = needed + PROCESS * (limit > PROCESS), limit
        cause = f"--max-memory is {size_text(limit)}"
    if needed > room:
        raise OverLimit(f"{what} needs {size_text(needed)} of memory, but {cause}.\n{remedy}")


class MemoryPlan:
    """The estimate of a run's peak, which is revised before each large allocation.

    It is the process, what the run holds throughout, and the most that any one of its steps needs.
    An estimate may be twice the truth, so only --max-memory refuses a run. The job's own limit
    decides where a scan's frames go, and gives a warning.
    """

    def __init__(self, limit: int | None = None, note: Callable[[str], None] | None = None) -> None:
        self._limit, self._note, self._noted = limit, note, set[str]()
        self._held, self._most, self._noted_excess = 0, 0, False
        self._job = available_memory() + own_memory() if limit is None else limit
        if not self.can_be_kept and limit is not None:
            self.note(
                f"Warning: --max-memory {size_text(limit)} cannot be kept, since prcli itself may"
                f" take {size_text(PROCESS)}."
            )

    @property
    def estimate(self) -> int:
        return PROCESS + self._held + self._most

    @property
    def can_be_kept(self) -> bool:
        return self._job > PROCESS

    @property
    def free(self) -> int:
        """The bytes that one step of the run may take."""
        return self._job - PROCESS * self.can_be_kept - self._held

    def hold(self, size: int, what: str, remedy: str) -> None:
        """Count bytes that last until the run ends."""
        self._held += size
        self.expect(0, what, remedy)

    def expect(self, size: int, what: str, remedy: str) -> None:
        """Count bytes that one step is about to take, and will give back."""
        self._most = max(self._most, size)
        if self._limit is not None and self.can_be_kept:
            require_memory(self._held + self._most, what, remedy, self._limit)
        elif self._limit is None and self.estimate > self._job and not self._noted_excess:
            self._noted_excess = True
            self.note(
                f"Warning: {what} may take {size_text(self.estimate)} of memory, and this job has"
                f" {size_text(self._job)}. {remedy}"
            )

    def note(self, text: str) -> None:
        """Tell the user, once."""
        if self._note and text not in self._noted:
            self._note(text)
        self._noted.add(text)


def size_text(size: float) -> str:
    """Write a number of bytes in decimal units: 70.6 GB."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _machine_room() -> int:
    if kilobytes := _table(PROC / "meminfo").get("MemAvailable:"):
        return 1024 * kilobytes
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sys.maxsize


def _cgroup_room() -> Iterator[int]:
    for folder in _cgroup_folders():
        for limit_file, use_file in _CGROUP_FILES:
            limit = _text(folder / limit_file).strip()
            if not limit.isdigit():
                continue
            use = int(_text(folder / use_file).strip() or 0)
            stat = _table(folder / "memory.stat")
            # The kernel gives cached files back before it kills the job.
            cache = sum(
                stat.get(f"total_{key}", stat.get(key, 0))
                for key in ("active_file", "inactive_file")
            )
            yield int(limit) - max(0, use - cache)


def _cgroup_folders() -> Iterator[Path]:
    """Yield this process's control groups and their parents, whose limits also bind."""
    for line in _text(PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (CGROUPS / controllers / part for part in (own, *own.parents))


def _rlimit_room() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind, use in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - _own_use(use)


def _slurm_room() -> Iterator[int]:
    """Some clusters enforce a job's memory by polling, with no control group."""

    def number(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdigit() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * (number("CPUS_ON_NODE") or 1)
    if megabytes:
        yield megabytes * 2**20 - own_memory()


def _own_use(key: str) -> int:
    return 1024 * _table(PROC / "self/status").get(key, 0)


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
