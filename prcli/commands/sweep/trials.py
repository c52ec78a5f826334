"""Simulates each experiment of a sweep and reconstructs it, in this process or in a pool."""

import multiprocessing
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from prcli.commands.compare import error_of_result
from prcli.commands.simulate import simulate_files
from prcli.errors import InputError, MachineError
from prcli.files.reading import read_array
from prcli.models.simulation import Simulation
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.running import run
from prcli.pipeline.setup import Setup
from prcli.result import RECOVERED, Result
from prcli.settings import Settings
from prcli.solvers.registry import Method, parse_chain

# Turns the arguments of `prcli reconstruct` into its options by name.
Parse = Callable[[list[str]], dict[str, Any]]


class Score(NamedTuple):
    """One method's errors and time on one experiment, or the message with which it refused."""

    error: float | None = None
    unrefined_error: float | None = None
    estimated_error: float | None = None
    seconds: float | None = None
    recovered: bool = False
    refusal: str = ""


@dataclass(frozen=True)
class SweepTrial:
    """One simulated experiment for all methods. It goes through files, as a user's data would."""

    asked: Simulation
    methods: tuple[str, ...]
    parse: Parse

    def scores(self) -> list[Score]:
        """Simulate the experiment in a temporary folder, and return each method's score."""
        with tempfile.TemporaryDirectory(prefix="prcli-") as folder:
            paths, arguments = simulate_files(Path(folder), self.asked, overwrite=False)
            return [self._score(method, arguments, paths[1]) for method in self.methods]

    def _score(self, method: str, arguments: list[str], truth_path: Path) -> Score:
        """Reconstruct by one method, and score the result against the truth.

        A lifted method is also scored without its refinement.
        """
        truth = read_array(str(truth_path), "field")
        options = self.parse(arguments) | {"method": method, "threads": 1, "seed": self.asked.seed}
        try:
            result = _reconstructed(options)
        except InputError as error:
            return Score(refusal=" ".join(str(error).split()))
        unrefined = None
        if (settings := _without_refinement(method)) is not None:
            bare = _reconstructed(options | {"set": settings}) if settings else result
            unrefined = error_of_result(bare, truth)
        figures = error_of_result(result, truth), unrefined, result.estimated_error, result.seconds
        return Score(*figures, result.verdict == RECOVERED)


def _without_refinement(method: str) -> Mapping[str, str] | None:
    """Return the settings that stop a lifted method after its relaxation, or None for others."""
    (first, _), *others = parse_chain(method)
    return first.unrefined if isinstance(first, Method) and not others else None


def _reconstructed(options: dict[str, Any]) -> Result:
    """Run the pipeline with these options of `prcli reconstruct`, without writing files."""
    setup = Setup(Settings.from_options(options))
    with read(setup, options["intensities"]) as stored:
        work = build(setup, clean(setup, stored))
    return run(work)


def scored(trials: Sequence[SweepTrial], jobs: int) -> Iterator[tuple[SweepTrial, list[Score]]]:
    """Run the trials in `jobs` processes, and yield each with its scores as it ends."""
    if jobs == 1:
        yield from ((trial, trial.scores()) for trial in trials)
        return
    # A forked worker would inherit FFTW's and BLAS's threads in an unknown state.
    context, others = multiprocessing.get_context("spawn"), {*multiprocessing.active_children()}
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        futures = {pool.submit(trial.scores): trial for trial in trials}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    except BrokenProcessPool as error:
        raise MachineError(
            "A worker of the sweep died, perhaps for lack of memory. Try --jobs 1."
        ) from error
    finally:
        for worker in {*multiprocessing.active_children()} - others:
            worker.terminate()  # rather than wait for the trials that have begun
        pool.shutdown(cancel_futures=True)
