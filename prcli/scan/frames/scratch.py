"""Frames in a scratch file, which each pass streams through memory.

The file has no name in any folder, so the system frees it however the process ends. It is read
and not mapped, because mapped pages would count as the process's memory.
"""

import contextlib
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError, MachineError
from prcli.kernels.scan_engine import ScanEngine
from prcli.memory import size_text
from prcli.scan.frames.packing import Packing
from prcli.scan.frames.store import Block, LocalStore, block_rows
from prcli.watcher import Watcher

_ELSEWHERE = "Give --scratch a folder on another disk, or allow more memory."


class InScratch(LocalStore):
    """A store that keeps its frames in a temporary file in `folder`."""

    def __init__(
        self, count: int, packing: Packing, engine: ScanEngine, watcher: Watcher, folder: Path
    ) -> None:
        super().__init__(count, packing, engine, watcher)
        self._folder, self._seeking = folder, threading.Lock()
        size = count * packing.frame_bytes
        require_disk(folder, size)
        with self._explained():
            self._file = tempfile.TemporaryFile(dir=folder, prefix="prcli-")  # noqa: SIM115
            self._close = weakref.finalize(self, self._file.close)
            if hasattr(os, "posix_fallocate"):  # so that a quota refuses it now, and not midway
                os.posix_fallocate(self._file.fileno(), 0, size)

    def close(self) -> None:
        """Close the scratch file, which frees its space on the disk."""
        with contextlib.suppress(OSError):  # it flushes first, and the disk may be full
            self._close()

    def take(self, frames: Array) -> Array:
        """Read some frames' packed values from the file."""
        return self._read(frames, self._empty(len(frames)))

    def put(self, frames: Array, values: Array) -> None:
        """Write some frames' packed values to the file."""
        with self._explained(), self._seeking:
            for run in _runs(frames):
                self._file.seek(int(frames[run.start]) * self.packing.frame_bytes)
                self._file.write(np.ascontiguousarray(values[run]).data)

    def _blocks(self, frames: Array) -> Iterator[Block]:
        """Yield the frames in blocks, reading the next block ahead in another thread."""
        rows, *later = block_rows(len(frames), self.packing.frame_shape)
        values = self.take(frames[rows])
        if later:
            spare = self._empty(len(values))
            with ThreadPoolExecutor(1, "prcli-scratch") as reader:
                for following in later:
                    coming = reader.submit(self._read, frames[following], spare)
                    yield Block(rows, values, np.arange(len(values)))
                    rows, values, spare = following, coming.result(), values
        yield Block(rows, values, np.arange(rows.stop - rows.start))

    def _empty(self, count: int) -> Array:
        """Allocate an array for this many packed frames."""
        return np.empty((count, *self.packing.frame_shape), self.packing.stored_type)

    def _read(self, frames: Array, values: Array) -> Array:
        """Read frames from the file into the start of `values`, and return that array."""
        with self._explained(), self._seeking:
            for run in _runs(frames):
                self._file.seek(int(frames[run.start]) * self.packing.frame_bytes)
                if self._file.readinto(values[run].data) != values[run].nbytes:
                    raise OSError("it was cut short")
        return values

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn an OSError of the scratch file into a MachineError that names a remedy."""
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise MachineError(
                f"The scratch file in {self._folder} failed: {cause}.\n{_ELSEWHERE}"
            ) from error


def _runs(frames: Array) -> list[slice]:
    """Split a list of frames into runs of consecutive ones, and return a slice for each run."""
    ends = [0, *(np.flatnonzero(np.diff(frames) != 1) + 1).tolist(), len(frames)]
    return list(map(slice, ends[:-1], ends[1:])) if len(frames) else []


def scratch_folder(given: str | None) -> Path:
    """Return the folder that --scratch names, or else the system's temporary folder."""
    if given is None:
        return Path(tempfile.gettempdir())
    folder = Path(os.path.expanduser(given))  # noqa: PTH111 (Path.expanduser raises on "~draft")
    if not (given and folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(
            f"--scratch {given} is not a folder that can be written to. Make it, or give another."
        )
    return folder


def require_disk(folder: Path, size: int) -> None:
    """Raise a MachineError if the folder's disk has fewer than `size` bytes free."""
    if size > (free := shutil.disk_usage(folder).free):
        raise MachineError(
            f"The frames do not fit in memory, and their scratch file needs {size_text(size)},"
            f" but {folder} has {size_text(free)} free.\n{_ELSEWHERE}"
        )


def is_held_in_memory(folder: Path) -> bool:
    """Say whether the folder's files live in memory, as those of /tmp do on many machines."""
    import psutil  # type: ignore[import-untyped, unused-ignore]

    mounts = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    nearest = next((each for each in (folder, *folder.parents) if each in mounts), folder)
    return mounts.get(nearest) in ("tmpfs", "ramfs")
