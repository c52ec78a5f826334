"""The interface between the pipeline and a model: jobs, which the pipeline runs all alike."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from prcli.arrays import Array
from prcli.detector.frames import Frames
from prcli.files.reading import Loaded
from prcli.memory_plan import MemoryPlan
from prcli.operators.base import ForwardModel
from prcli.problem.noise import Noise
from prcli.quality.checks import Judgement
from prcli.settings import Settings
from prcli.solvers.driver import Driver
from prcli.watcher import Watcher

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class Inputs:
    """The settings, frames and other inputs from which a model builds its jobs."""

    settings: Settings
    frames: Frames
    fields: Mapping[str, Loaded]  # the "support", the "start" and the "truth", where given
    earlier: Mapping[str, Any]  # the facts of the result that --calibration names
    notes: tuple[str, ...]  # from reading the model's own files
    cache: dict[object, Any]  # kept through a batch, so that its inputs can share operators
    memory: MemoryPlan
    watcher: Watcher


class FittedTerm(NamedTuple):
    """A fitted calibration term: its values in the user's units, and a short description."""

    report: Mapping[str, Any]
    text: str


class NoiseLevel(NamedTuple):
    """The noise model, gain and read noise in the user's units. What is unknown is None."""

    model: str | None = None
    gain: float | None = None
    read_noise: float | None = None
    excess_misfit: float | None = None  # the residual divided by what the known noise explains

    @classmethod
    def of(cls, noise: Noise, mean: float, unit: float) -> "NoiseLevel":
        """Convert a fitted noise model from the solvers' units to the user's.

        `mean` is the mean intensity in the solvers' units, and `unit` is the user's intensity that
        corresponds to 1 in them.
        """
        if noise.photon and noise.confounded:
            return cls("poisson", float(f"{noise.photon * unit:.6g}"), None, noise.over_known)
        if noise.confounded:
            return cls()
        return cls(
            "poisson" if noise.gain * mean > noise.read or noise.counting else "gaussian",
            float(f"{noise.gain * unit:.6g}") or None,  # so that counts have a gain of exactly 1
            0.0 if noise.counting else math.sqrt(noise.read) * unit,
            noise.over_known,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Presented:
    """A job's finished field and the facts that every result reports, in the user's units."""

    field: Array
    judgement: Judgement
    operator: ForwardModel
    residual: float  # of the model as given, without calibration terms
    corrected_residual: float  # with the fitted calibration terms
    energy: float  # the sum of the intensities, which weighs this residual against other channels'
    stop: str
    double: bool
    threads: int
    ambiguities: Sequence[str]
    origin: str | None
    orientation: str
    measurements: int
    unknowns: int
    unlit_pixels: int
    hot_pixels: int
    noise: NoiseLevel
    terms: Mapping[str, FittedTerm]
    pixel_size: list[float] | None  # of the field, in metres
    scored: Array  # the field as the driver's `score` takes it, for the last row of the log
    error_column: int = 0  # which of the values of `score` is the error
    guesses: Sequence[str] = ()  # assumptions that no fit can check, but `recovered` relies on
    caveat: str = ""  # a sentence that follows the reason for `recovered`
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of this model alone
    arrays: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Job(Protocol[State]):
    """The reconstruction of one field. Only the job knows what its states hold."""

    @property
    def settings(self) -> Settings:
        """The options that it is solved with."""

    def steps(self, driver: Driver, start: Array | None) -> Iterator[State]:
        """Run the reconstruction, yielding the best state so far after each step.

        `start` is the field that `best_start` chose from a checkpoint, or None.
        """

    def salvaged(self, driver: Driver, state: State) -> State | None:
        """After an interruption, return the state updated with the driver's best fit, or None."""

    def best_start(self, state: State, unknowns: Iterable[Array]) -> Array | None:
        """Choose a field to restart from, among those in a checkpoint made by a different plan."""

    def judge(self, driver: Driver, state: State) -> Judgement:
        """Run the checks that decide the verdict on this state's field."""

    def present(self, state: State, judgement: Judgement) -> Presented:
        """Convert the field, and the facts about it, to the user's units and conventions."""


@dataclass(frozen=True, eq=False)
class Solved(Generic[State]):
    """A job that has finished or was interrupted, with its driver and its final state."""

    job: Job[State]
    driver: Driver
    state: State
    seconds: float
    interrupted: bool = False


Solve = Callable[[Job[Any]], Solved[Any]]


@dataclass(frozen=True, eq=False)
class Work:
    """The jobs for one input: one for each colour channel or shot, or None where it has no data.

    `coordinated` returns replacement jobs that share what they have in common, such as calibration
    terms, which it may find by solving some of them first. The pipeline fills in each job's
    `intensities` (frames first) and the run's `memory`. It calls `close` after the run, to free the
    jobs' resources.
    """

    jobs: Sequence[Job[Any] | None]
    shots: bool = False
    blas_threads: int = 1
    coordinated: Callable[[Solve], Sequence[Job[Any] | None]] | None = None
    intensities: Sequence[Array] = ()
    memory: MemoryPlan = dataclasses.field(default_factory=MemoryPlan)
    close: Callable[[], None] = lambda: None
