"""What the pipeline asks of a model: jobs that it can run without knowing their kind."""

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
    """All that a model makes its jobs from, besides its operator."""

    settings: Settings
    frames: Frames
    fields: Mapping[str, Loaded]  # the "support", the "start" and the "truth", where given
    earlier: Mapping[str, Any]  # the facts of the result that --calibration names
    notes: tuple[str, ...]  # from reading the model's own files
    cache: dict[object, Any]  # lasts through a batch, whose scans may share plans and factors
    memory: MemoryPlan
    watcher: Watcher


class FittedTerm(NamedTuple):
    """A term of the instrument: its values in the user's units, and the same in a few words."""

    report: Mapping[str, Any]
    text: str


class NoiseLevel(NamedTuple):
    """The noise in the user's units, as far as it is known."""

    model: str | None = None
    gain: float | None = None
    read_noise: float | None = None
    excess_misfit: float | None = None  # the residual over that of the noise, if that is known

    @classmethod
    def of(cls, noise: Noise, mean: float, unit: float) -> "NoiseLevel":
        """`mean` is the mean intensity, and `unit` the user's intensity for the solvers' 1."""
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
    """A job's field, and what every result says of its field, in the user's units."""

    field: Array
    judgement: Judgement
    operator: ForwardModel
    residual: float  # of the model as it was stated
    corrected_residual: float  # with the fitted terms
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
    guesses: Sequence[str] = ()  # that no fit can check, and on which `recovered` depends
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
        """Solve, and yield the best state so far. `start` is what `best_start` chose, if it ran."""

    def salvaged(self, driver: Driver, state: State) -> State | None:
        """After a signal, bring the last state up to the driver's best fit, if it has one."""

    def best_start(self, state: State, unknowns: Iterable[Array]) -> Array | None:
        """Choose a field to go on from, among the stages that another plan has recorded."""

    def judge(self, driver: Driver, state: State) -> Judgement:
        """Decide whether the field is right."""

    def present(self, state: State, judgement: Judgement) -> Presented:
        """Take the field, and the facts about it, to the user's units and conventions."""


@dataclass(frozen=True, eq=False)
class Solved(Generic[State]):
    """A job whose steps have ended."""

    job: Job[State]
    driver: Driver
    state: State
    seconds: float
    interrupted: bool = False


Solve = Callable[[Job[Any]], Solved[Any]]


@dataclass(frozen=True, eq=False)
class Work:
    """The jobs of one input: one for each colour channel or shot, or None if that has no data.

    `coordinated` replaces the jobs by ones that hold what they have in common, which it may find
    by solving some of them. The pipeline adds each job's `intensities`, frames first, and the
    run's `memory`. It calls `close` when the run has ended, to free what the jobs hold.
    """

    jobs: Sequence[Job[Any] | None]
    shots: bool = False
    blas_threads: int = 1
    coordinated: Callable[[Solve], Sequence[Job[Any] | None]] | None = None
    intensities: Sequence[Array] = ()
    memory: MemoryPlan = dataclasses.field(default_factory=MemoryPlan)
    close: Callable[[], None] = lambda: None
