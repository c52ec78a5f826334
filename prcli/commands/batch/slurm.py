"""Keeps a number of SLURM jobs in the queue, and explains why if they cannot run.

dask-jobqueue writes their script. It is not used to submit them, because it never asks what became
of a job: it would wait for ever for one that ended before its worker had connected.
"""

import os
import re
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path

from prcli.commands.batch.slurm_states import GONE, why_lost
from prcli.errors import InputError, MachineError
from prcli.watcher import Watcher

_MOST_FAILURES = 4  # in a row, in each slot
_FIRST_RETRY, _LATEST_RETRY = 2.0, 600.0  # seconds; each wait is three times the last
_FIRST_LOOK, _LATEST_LOOK = 1.0, 30.0  # seconds between calls of squeue, which loads SLURM
_COMMAND_SECONDS = 120
_LOG_TAIL = 4096  # bytes


class _Refused(Exception):
    """Raised when one of SLURM's commands fails, with what that command said."""


@dataclass
class _Job:
    """A submitted SLURM job, and whether its worker has ever connected to the scheduler."""

    number: str
    worker: str  # its worker's name in Dask
    cluster: list[str]  # the --clusters option, if sbatch chose one of several clusters
    has_connected: bool = False


@dataclass
class _Slot:
    """One of the --jobs slots, which holds one job at a time, and when to try it again."""

    job: _Job | None = None
    failures: int = 0
    due: float = 0.0


class Jobs:
    """A set of `count` SLURM jobs, each of which is replaced when it ends or fails.

    `script` returns the job script for a worker's name. `connected` holds the names of the workers
    that are connected to the scheduler.
    """

    def __init__(
        self,
        count: int,
        script: Callable[[str], str],
        connected: Container[str],
        log_stem: Path,
        watcher: Watcher,
    ) -> None:
        self._slots = [_Slot() for _ in range(count)]
        self._script, self._connected, self._log_stem = script, connected, log_stem
        self._watcher = watcher
        self._begun = False
        self._looked, self._pause = time.monotonic(), _FIRST_LOOK
        self._cause = ""  # of the last failure
        self._told: set[str] = set()

    def maintain(self, scans_left: int) -> None:
        """Submit a job for each empty slot. Raise MachineError if all slots keep failing."""
        self._clear_left()
        self._clear_failed()
        self._slots.sort(key=lambda slot: (slot.job is None, slot.failures))
        del self._slots[max(scans_left, len(self._jobs)) :]
        if not self._jobs and all(slot.failures >= _MOST_FAILURES for slot in self._slots):
            raise MachineError(
                f"No SLURM job has run in {_MOST_FAILURES} tries. {self._cause}\n"
                "Once that is fixed, a rerun does what is left."
            )
        for slot in self._slots:
            if slot.job is None and time.monotonic() >= slot.due:
                self._fill(slot)
        if not self._begun:
            self._begun, count = True, len(self._jobs)
            jobs = "1 SLURM job" if count == 1 else f"{count} SLURM jobs"
            self._watcher.note(f"Submitted {jobs}, whose logs go to {self._log_stem.parent}.")

    def cancel(self) -> None:
        """Cancel all jobs."""
        for job in self._jobs:
            self._cancel(job)

    @property
    def _jobs(self) -> list[_Job]:
        """The jobs that are queued or running."""
        return [slot.job for slot in self._slots if slot.job]

    def _fill(self, slot: _Slot) -> None:
        """Submit a job for an empty slot. If sbatch refuses the very first, raise InputError."""
        worker = f"prcli-{uuid.uuid4().hex[:12]}"
        try:
            slot.job = _submit(self._script(worker), worker)
        except _Refused as refusal:
            if not (self._begun or self._jobs):
                raise InputError(f"sbatch refused the workers' jobs: {refusal}") from None
            self._fail(slot, f"sbatch refused a job: {refusal}")
        self._pause = _FIRST_LOOK

    def _clear_left(self) -> None:
        """Cancel the jobs whose workers have disconnected, since they may still hold a node."""
        for slot in self._slots:
            if slot.job and slot.job.worker in self._connected:
                slot.job.has_connected = True
            elif slot.job and slot.job.has_connected:
                self._cancel(slot.job)
                slot.job, slot.failures = None, 0

    def _clear_failed(self) -> None:
        """Ask SLURM about the jobs that have not connected yet, and drop those that never will."""
        silent = [(p, p.job) for p in self._slots if p.job and not p.job.has_connected]
        if not silent or time.monotonic() < self._looked + self._pause:
            return
        states = self._states([job for _, job in silent])
        self._looked, self._pause = time.monotonic(), min(1.5 * self._pause, _LATEST_LOOK)
        all_pending = [state for state, _ in states.values()].count("PENDING") == len(self._jobs)
        for slot, job in silent:
            state, reason = states.get(job.number, ("", ""))
            if cause := why_lost(state, reason):
                if state != GONE:  # SLURM may still requeue or release it
                    self._cancel(job)
                self._fail(slot, f"Job {job.number} {cause}. {self._last_words(job)}")
            elif all_pending and reason != "None":
                self._tell_once(f"The jobs are waiting in the queue ({reason}).")

    def _states(self, jobs: list[_Job]) -> dict[str, tuple[str, str]]:
        """Return each job's state and the reason for it, or nothing if SLURM does not answer."""
        states = {job.number: (GONE, "") for job in jobs}
        command = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}"]
        try:
            for cluster in {tuple(job.cluster) for job in jobs}:
                listing = _run(*command, "--format=%i %T %r", *cluster)
                for number, state, reason in re.findall(r"^(\d+) (\S+) (.*)", listing, re.M):
                    if number in states:
                        states[number] = state, reason
        except _Refused as refusal:
            self._tell_once(f"Warning: squeue fails, so the jobs cannot be watched: {refusal}")
            return {}
        return states

    def _fail(self, slot: _Slot, cause: str) -> None:
        """Empty a slot after a failure, and delay its next job by exponential backoff."""
        wait = min(_FIRST_RETRY * 3**slot.failures, _LATEST_RETRY)
        slot.job, slot.due, self._cause = None, time.monotonic() + wait, cause
        slot.failures = min(slot.failures + 1, 2 * _MOST_FAILURES)
        if slot.failures == 1:
            self._tell_once(f"{cause}\nAnother will be submitted.")

    def _last_words(self, job: _Job) -> str:
        """Return a sentence that quotes the last line of a job's error log."""
        log = Path(f"{self._log_stem}-{job.number}.err")
        try:
            with log.open("rb") as file:
                file.seek(max(log.stat().st_size - _LOG_TAIL, 0))
                lines = file.read().decode(errors="replace").strip().splitlines()
        except OSError:
            return "It left no log."
        return f"The last line of {log} is:\n{lines[-1]}" if lines else "Its log is empty."

    def _cancel(self, job: _Job) -> None:
        """Cancel one job with scancel, and warn if that fails."""
        try:
            _run("scancel", job.number, "--quiet", *job.cluster)
        except _Refused as refusal:
            self._watcher.note(f"Warning: job {job.number} may still be queued: {refusal}")

    def _tell_once(self, text: str) -> None:
        """Show a note, unless one that differs only in its numbers has been shown."""
        kind = re.sub(r"\d+", "", text)
        if kind not in self._told:
            self._told.add(kind)
            self._watcher.note(text)


def log_directives(stem: Path) -> list[str]:
    """Return sbatch's options that send a job's output to STEM-NUMBER.out and .err."""
    if re.search(r"[\\\n\r]", str(stem)):
        raise InputError(
            f"SLURM cannot write logs to {stem.parent}, for a backslash or line break in the name."
            "\nChoose another --out-dir."
        )
    pattern = str(stem).replace("%", "%%").replace('"', '\\"')
    return [f'-o "{pattern}-%j.out"', f'-e "{pattern}-%j.err"']


def _submit(script: str, worker: str) -> _Job:
    """Submit a job script with sbatch, and return the job that its output names."""
    with tempfile.NamedTemporaryFile(suffix=".sh") as file:
        file.write(os.fsencode(script))
        file.flush()
        said = _run("sbatch", file.name)
    found = re.search(r"(?:^|batch job )(\d+)(?:(?: on cluster |;)(\S+))?\s*$", said, re.M)
    if not found:
        raise _Refused(f"it named no job, but said: {said.strip()}")
    return _Job(found[1], worker, [f"--clusters={found[2]}"] if found[2] else [])


def _run(*command: str) -> str:
    """Run one of SLURM's commands and return its output. Raise _Refused if it fails."""
    # These variables would hide jobs from squeue and scancel.
    filters = ("SQUEUE_", "SCANCEL_")
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            env={name: value for name, value in os.environ.items() if not name.startswith(filters)},
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C must not end sbatch before it has named its job
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _Refused(str(error)) from error
    if done.returncode:
        raise _Refused(" ".join(done.stderr.split()))
    return done.stdout
