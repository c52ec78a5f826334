"""Keeps a number of SLURM jobs in the queue, and says why when they cannot run.

dask-jobqueue writes their script. It does not submit them, as it never asks what became of a job:
it would wait for ever for one that ended before its worker had called in.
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

_MOST_FAILURES = 4  # in a row, of each place in the queue
_FIRST_RETRY, _LATEST_RETRY = 2.0, 600.0  # seconds; each wait is three times the last
_FIRST_LOOK, _LATEST_LOOK = 1.0, 30.0  # seconds between calls of squeue, which loads SLURM
_COMMAND_SECONDS = 120
_LOG_TAIL = 4096  # bytes


class _Refused(Exception):
    """One of SLURM's commands failed, in these words."""


@dataclass
class _Job:
    number: str
    worker: str  # its name in Dask
    cluster: list[str]  # the option that names it, where sbatch chose one of several
    called_in: bool = False


@dataclass
class _Place:
    """One of --jobs, which one job after another fills."""

    job: _Job | None = None
    failures: int = 0
    due: float = 0.0


class Jobs:
    """`script` writes the job of a named worker, and `connected` holds the names of those alive."""

    def __init__(
        self,
        count: int,
        script: Callable[[str], str],
        connected: Container[str],
        log_stem: Path,
        watcher: Watcher,
    ) -> None:
        self._places = [_Place() for _ in range(count)]
        self._script, self._connected, self._log_stem = script, connected, log_stem
        self._watcher = watcher
        self._begun = False
        self._looked, self._pause = time.monotonic(), _FIRST_LOOK
        self._cause = ""  # of the last failure
        self._told: set[str] = set()

    def maintain(self, scans_left: int) -> None:
        """Replace the jobs that will not run. Give up when none is left and all keep failing."""
        self._clear_left()
        self._clear_failed()
        self._places.sort(key=lambda place: (place.job is None, place.failures))
        del self._places[max(scans_left, len(self._jobs)) :]
        if not self._jobs and all(place.failures >= _MOST_FAILURES for place in self._places):
            raise MachineError(
                f"No SLURM job has run in {_MOST_FAILURES} tries. {self._cause}\n"
                "When that is mended, a rerun does what is left."
            )
        for place in self._places:
            if place.job is None and time.monotonic() >= place.due:
                self._fill(place)
        if not self._begun:
            self._begun, count = True, len(self._jobs)
            jobs = "1 SLURM job" if count == 1 else f"{count} SLURM jobs"
            self._watcher.note(f"Submitted {jobs}, whose logs go to {self._log_stem.parent}.")

    def cancel(self) -> None:
        for job in self._jobs:
            self._cancel(job)

    @property
    def _jobs(self) -> list[_Job]:
        return [place.job for place in self._places if place.job]

    def _fill(self, place: _Place) -> None:
        worker = f"prcli-{uuid.uuid4().hex[:12]}"
        try:
            place.job = _submit(self._script(worker), worker)
        except _Refused as refusal:
            if not (self._begun or self._jobs):
                raise InputError(f"sbatch refused the workers' jobs: {refusal}") from None
            self._fail(place, f"sbatch refused a job: {refusal}")
        self._pause = _FIRST_LOOK

    def _clear_left(self) -> None:
        """A worker that has left will not return, and its job may hold on to the node."""
        for place in self._places:
            if place.job and place.job.worker in self._connected:
                place.job.called_in = True
            elif place.job and place.job.called_in:
                self._cancel(place.job)
                place.job, place.failures = None, 0

    def _clear_failed(self) -> None:
        """Ask SLURM about the jobs whose workers have not called in yet."""
        silent = [(p, p.job) for p in self._places if p.job and not p.job.called_in]
        if not silent or time.monotonic() < self._looked + self._pause:
            return
        states = self._states([job for _, job in silent])
        self._looked, self._pause = time.monotonic(), min(1.5 * self._pause, _LATEST_LOOK)
        all_pending = [state for state, _ in states.values()].count("PENDING") == len(self._jobs)
        for place, job in silent:
            state, reason = states.get(job.number, ("", ""))
            if cause := why_lost(state, reason):
                if state != GONE:  # SLURM may still requeue or release it
                    self._cancel(job)
                self._fail(place, f"Job {job.number} {cause}. {self._last_words(job)}")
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

    def _fail(self, place: _Place, cause: str) -> None:
        wait = min(_FIRST_RETRY * 3**place.failures, _LATEST_RETRY)
        place.job, place.due, self._cause = None, time.monotonic() + wait, cause
        place.failures = min(place.failures + 1, 2 * _MOST_FAILURES)
        if place.failures == 1:
            self._tell_once(f"{cause}\nAnother will be submitted.")

    def _last_words(self, job: _Job) -> str:
        log = Path(f"{self._log_stem}-{job.number}.err")
        try:
            with log.open("rb") as file:
                file.seek(max(log.stat().st_size - _LOG_TAIL, 0))
                lines = file.read().decode(errors="replace").strip().splitlines()
        except OSError:
            return "It left no log."
        return f"The last line of {log} is:\n{lines[-1]}" if lines else "Its log is empty."

    def _cancel(self, job: _Job) -> None:
        try:
            _run("scancel", job.number, "--quiet", *job.cluster)
        except _Refused as refusal:
            self._watcher.note(f"Warning: job {job.number} may still be queued: {refusal}")

    def _tell_once(self, text: str) -> None:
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
    with tempfile.NamedTemporaryFile(suffix=".sh") as file:
        file.write(os.fsencode(script))
        file.flush()
        said = _run("sbatch", file.name)
    found = re.search(r"(?:^|batch job )(\d+)(?:(?: on cluster |;)(\S+))?\s*$", said, re.M)
    if not found:
        raise _Refused(f"it named no job, but said: {said.strip()}")
    return _Job(found[1], worker, [f"--clusters={found[2]}"] if found[2] else [])


def _run(*command: str) -> str:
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
