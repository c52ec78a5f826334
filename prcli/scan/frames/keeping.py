"""Decides where a scan's frames are kept, and surveys and packs them there."""

import contextlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.scans.reader import FrameReader
from prcli.detector.settings import DetectorSettings
from prcli.memory import size_text
from prcli.scan.frames.packing import Packing
from prcli.scan.frames.scratch import InScratch, is_held_in_memory, require_disk, scratch_folder
from prcli.scan.frames.spread import Spread, spread_survey
from prcli.scan.frames.store import InMemory, LocalStore, Store
from prcli.scan.frames.survey import Survey
from prcli.scan.room import Room
from prcli.watcher import Watcher


@dataclass(frozen=True, eq=False)
class Keeping(ABC):
    reader: FrameReader
    room: Room
    settings: DetectorSettings
    watcher: Watcher
    held: contextlib.ExitStack  # frees the scratch file or the workers when it is closed

    @abstractmethod
    def require_space(self, itemsize: int) -> None:
        """Refuse frames of so many bytes a value, if there is nowhere to keep them."""

    @abstractmethod
    def survey(self, frames: Array, typical: Array) -> Survey:
        """See Survey.of."""

    @abstractmethod
    def store(self, packing: Packing, threads: int) -> Store:
        """Read and pack all frames."""


class OnThisMachine(Keeping):
    def require_space(self, itemsize: int) -> None:
        if not self.room.fits(size := math.prod(self.reader.shape) * itemsize):
            require_disk(scratch_folder(self.settings.scratch), size)

    def survey(self, frames: Array, typical: Array) -> Survey:
        return Survey.of(self.reader, frames, typical, self.watcher)

    def store(self, packing: Packing, threads: int) -> Store:
        count, engine = self.reader.shape[0], packing.engine(threads)
        store: LocalStore
        if self.room.fits(size := count * packing.frame_bytes):
            self.room.hold_frames(size)
            store = InMemory(count, packing, engine, self.watcher)
        else:
            self.room.hold_blocks(packing.frame_bytes)
            folder = scratch_folder(self.settings.scratch)
            store = InScratch(count, packing, engine, self.watcher, folder)
            self.held.callback(store.close)
            self.watcher.note(f"Keeping {size_text(size)} of frames in a scratch file in {folder}.")
            if is_held_in_memory(folder):
                self.watcher.note(
                    f"Warning: {folder} is held in memory, so the scratch file counts against the"
                    " job's limit. Give --scratch a folder on a disk."
                )
        store.fill(self.reader, np.arange(count))
        return store


@dataclass(frozen=True, eq=False)
class OnCluster(Keeping):
    client: Any
    positions: Array

    def require_space(self, itemsize: int) -> None:
        """Each worker looks at its own disk when it gets its frames."""

    def survey(self, frames: Array, typical: Array) -> Survey:
        return spread_survey(
            self.client, self.reader, self.positions, frames, typical, self.watcher
        )

    def store(self, packing: Packing, threads: int) -> Store:
        self.room.hold_blocks(packing.frame_bytes)
        engine = packing.engine(threads)
        store = Spread(
            self.client, self.reader, self.positions, packing, engine, self.settings, self.watcher
        )
        self.held.callback(store.close)
        return store
