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
    """A place to survey and store a scan's frames: this machine, or a cluster."""

    reader: FrameReader
    room: Room
    settings: DetectorSettings
    watcher: Watcher
    held: contextlib.ExitStack  # frees the scratch file or the workers when it is closed

    @abstractmethod
    def require_space(self, itemsize: int) -> None:
        """Refuse the scan if there is no space for its frames, at `itemsize` bytes per value."""

    @abstractmethod
    def survey(self, frames: Array, typical: Array, threads: int) -> Survey:
        """Read these frames once, and return their Survey against the typical frame."""

    @abstractmethod
    def store(self, packing: Packing, threads: int) -> Store:
        """Read and pack all frames, and return the store that holds them."""


class OnThisMachine(Keeping):
    """Keeps the frames in this machine's memory, or in a scratch file if they do not fit."""

    def require_space(self, itemsize: int) -> None:
        """Refuse frames that fit neither in memory nor on the scratch disk."""
        if not self.room.fits(size := math.prod(self.reader.shape) * itemsize):
            require_disk(scratch_folder(self.settings.scratch), size)

    def survey(self, frames: Array, typical: Array, threads: int) -> Survey:
        """Read and survey these frames in this process."""
        return Survey.of(self.reader, frames, typical, self.watcher, threads)

    def store(self, packing: Packing, threads: int) -> Store:
        """Pack all frames into memory if they fit, and otherwise into a scratch file."""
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
    """Keeps the frames on the workers of a Dask cluster."""

    client: Any
    positions: Array

    def require_space(self, itemsize: int) -> None:
        """Check nothing, since each worker checks its own disk when it gets its frames."""

    def survey(self, frames: Array, typical: Array, threads: int) -> Survey:
        """Have the workers read and survey these frames. `threads` counts only this machine's."""
        return spread_survey(
            self.client, self.reader, self.positions, frames, typical, self.watcher
        )

    def store(self, packing: Packing, threads: int) -> Store:
        """Have each worker read, pack and keep its part of the frames."""
        self.room.hold_blocks(packing.frame_bytes)
        engine = packing.engine(threads)
        store = Spread(
            self.client, self.reader, self.positions, packing, engine, self.settings, self.watcher
        )
        self.held.callback(store.close)
        return store
