"""Frames on the workers of a Dask cluster.

Each worker reads and keeps a compact part of the scan. In a pass it gets the probe and its box of
the field, and returns their gradients, which the client adds up.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.scans.reader import FrameReader
from prcli.detector.settings import DetectorSettings
from prcli.kernels.scan_engine import ScanEngine, ScanPass
from prcli.memory import PROCESS, available_memory, own_memory
from prcli.scan.frames.packing import Packing
from prcli.scan.frames.scratch import InScratch, scratch_folder
from prcli.scan.frames.store import Answer, Given, Hits, InMemory, LocalStore, Store, cropped
from prcli.scan.frames.survey import Survey
from prcli.scan.frames.team import Team
from prcli.watcher import Watcher

_OF_DASKS_LIMIT = 0.6  # the fraction of a worker's memory beyond which Dask begins to intervene


@dataclass(frozen=True, eq=False)
class _Source:
    """Tells a worker how to read some frames of the scan."""

    open: Callable[[], FrameReader]
    numbers: Array  # the frames' indices in the reader that `open` returns

    @classmethod
    def of(cls, reader: FrameReader, frames: Array) -> "_Source":
        """Describe how a worker gets these frames: from their files if possible, or as a copy."""
        if reader.reopen is None:  # the frames came as an array, so they have to be sent
            return cls(
                functools.partial(FrameReader.of, reader.read(frames)), np.arange(len(frames))
            )
        return cls(functools.partial(_turned, reader.reopen, reader.turn), frames)


def _turned(reopen: Callable[[], FrameReader], turn: str) -> FrameReader:
    """Reopen a reader, and give it the orientation that the user asked for."""
    return replace(reopen(), turn=turn)


def spread_survey(
    client: Any,
    reader: FrameReader,
    positions: Array,
    frames: Array,
    typical: Array,
    watcher: Watcher,
) -> Survey:
    """Have each worker survey its part of the frames, and return the combined survey."""

    def recipe(own: Array) -> Callable[[], Survey]:
        """Return the call with which a worker surveys its own frames."""
        return functools.partial(_surveyed, _Source.of(reader, frames[own]), typical)

    with contextlib.closing(Team(client, positions[frames], recipe, watcher)) as team:
        return Survey.joined(team.map(_itself, np.arange(len(frames)), lambda _: ()))


class Spread(Store):
    """A store whose frames are divided among the workers of a Dask cluster."""

    def __init__(
        self,
        client: Any,
        reader: FrameReader,
        positions: Array,
        packing: Packing,
        engine: ScanEngine,
        settings: DetectorSettings,
        watcher: Watcher,
    ) -> None:
        super().__init__(len(positions), packing, engine, watcher)

        def recipe(own: Array) -> Callable[[], LocalStore]:
            """Return the call with which a worker reads and packs its own frames."""
            source, hits = _Source.of(reader, own), self._own_places(self.hits.places, own)
            return functools.partial(_packed, source, packing, hits, settings)

        self._team = Team(client, positions, recipe, watcher)
        in_scratch = [each for _, each in self.map(_is_in_scratch, np.arange(self.count))]
        workers = f"{len(in_scratch)} Dask worker{'s' * (len(in_scratch) > 1)}"
        scratch = f", {sum(in_scratch)} of them with a scratch file" * any(in_scratch)
        watcher.note(f"Spread {self.count:,} frames over {workers}{scratch}.")

    def take(self, frames: Array) -> Array:
        """Fetch some frames' packed values from the workers."""
        values = np.empty((len(frames), *self.packing.frame_shape), self.packing.stored_type)
        for rows, own in self.map(_taken, frames):
            values[rows] = own
        return values

    def sweep(
        self, at: ScanPass, offset: float, by_field: Array | None, by_probe: Array | None
    ) -> Array:
        """Have each worker compare its frames with the model, and add up their gradients."""
        boxes = {}  # by a share's first row

        def given(rows: Array) -> tuple[Any, ...]:
            """Return a worker's arguments, with the field cropped to the box that it needs."""
            part, boxes[rows[0]] = cropped(at.part(rows), self.engine.shape)
            return part, offset, by_field is not None, None if by_probe is None else by_probe.shape

        answers = self.map(_swept, at.frames, given)
        sums = np.empty((len(at.frames), answers[0][1][0].shape[1]))
        for rows, (own_sums, own_by_field, own_by_probe) in answers:
            sums[rows] = own_sums
            if by_field is not None:
                by_field[boxes[rows[0]]] += own_by_field
            if by_probe is not None:
                by_probe += own_by_probe
        return sums

    def map(
        self, function: Callable[..., Answer], frames: Array, given: Given = lambda rows: ()
    ) -> list[tuple[Array, Answer]]:
        """Call a function on each worker that has some of the frames, as Store.map describes."""
        return self._team.map(function, frames, given)

    def leave_out(self, places: Array) -> None:
        """Have the workers mark the values at these flat indices as unmeasured."""

        def given(own: Array) -> tuple[Array]:
            """Return the indices that lie in one worker's frames, as its only argument."""
            return (self._own_places(places, own),)

        values = np.empty(len(places), self.packing.stored_type)
        for own, found in self.map(_left_out, np.arange(self.count), given):
            values[np.isin(places // self.packing.faulty.size, own)] = found
        self._hits = Hits(places, values)

    def close(self) -> None:
        """Have the workers free their frames."""
        self._team.close()

    def _own_places(self, places: Array, own: Array) -> Array:
        """Select the flat indices that lie in the frames `own`, and renumber them within those."""
        frames, pixels = np.divmod(places, size := self.packing.faulty.size)
        inside = np.isin(frames, own)
        return np.asarray(np.searchsorted(own, frames[inside]) * size + pixels[inside])


# The functions below run on the workers.


def _surveyed(source: _Source, typical: Array) -> Survey:
    """Read and survey a worker's frames."""
    return Survey.of(source.open(), source.numbers, typical, Watcher())


def _itself(kept: Survey, _: Array) -> Survey:
    """Return the survey that the worker has kept."""
    return kept


def _packed(
    source: _Source, packing: Packing, hits: Array, settings: DetectorSettings
) -> LocalStore:
    """Read and pack a worker's frames, into memory if they fit and else into a scratch file."""
    from distributed import get_worker

    worker, count = get_worker(), len(source.numbers)
    limits = (worker.memory_manager.memory_limit, settings.max_memory)
    rooms = [_OF_DASKS_LIMIT * limit - max(own_memory(), PROCESS) for limit in limits if limit]
    engine = packing.engine(worker.state.nthreads)
    store: LocalStore
    if count * packing.frame_bytes <= min([_OF_DASKS_LIMIT * available_memory(), *rooms]):
        store = InMemory(count, packing, engine, Watcher())
    else:
        store = InScratch(count, packing, engine, Watcher(), scratch_folder(settings.scratch))
    store.fill(source.open(), source.numbers)
    store.leave_out(hits)
    return store


def _is_in_scratch(store: LocalStore, _: Array) -> bool:
    """Say whether the worker keeps its frames in a scratch file."""
    return isinstance(store, InScratch)


def _taken(store: LocalStore, frames: Array) -> Array:
    """Return the packed values of some of the worker's frames."""
    return store.take(frames)


def _swept(
    store: LocalStore,
    frames: Array,
    at: ScanPass,
    offset: float,
    to_field: bool,
    probe_shape: tuple[int, ...] | None,
) -> tuple[Array, Array | None, Array | None]:
    """Compare a worker's frames with the model. Return their sums and the wanted gradients."""
    by_field = np.zeros_like(at.field) if to_field else None
    by_probe = np.zeros(probe_shape, at.field.dtype) if probe_shape else None
    return store.sweep(replace(at, frames=frames), offset, by_field, by_probe), by_field, by_probe


def _left_out(store: LocalStore, _: Array, places: Array) -> Array:
    """Mark the values at these flat indices as unmeasured, and return what they were."""
    store.leave_out(places)
    return store.hits.values
