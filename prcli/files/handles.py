"""The files that are open during one read."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.files.packed import Unpacked, packer
from prcli.files.source import Region, Source, as_numbers, damaged, decoding, row_chunks
from prcli.memory import require_memory

Handle = TypeVar("Handle")

MOST_OPEN = 8

_shared: ContextVar[dict[Path, Unpacked] | None] = ContextVar("unpacked", default=None)


@contextlib.contextmanager
def unpacking_once() -> Iterator[None]:
    """Let all reads share their unpacked copies, since one file may hold several inputs."""
    copies: dict[Path, Unpacked] = {}
    token = _shared.set(copies)
    try:
        yield
    finally:
        _shared.reset(token)
        for copy in copies.values():
            copy.close()


class Handles:
    """Keeps the last few files open, so that a scan may span more than the open-file limit."""

    def __init__(self, max_memory: int | None = None) -> None:
        self.max_memory = max_memory
        self._decoded: dict[str, int] = {}  # the bytes of each array that is decoded whole
        self._open: dict[tuple[Any, ...], Any] = {}
        shared = _shared.get()
        self._unpacked, self._owns_copies = {} if shared is None else shared, shared is None
        # The name by which one file first reached another, and whether it was exact.
        self.links: dict[tuple[Path, Path], tuple[str, bool]] = {}

    def local(self, path: Path) -> Path:
        """Return the file itself or, if it is compressed, a temporary copy that is not."""
        with decoding(path):
            if path not in self._unpacked and not packer(path):
                return path
            known = path in self._unpacked
            self._unpacked[path] = self._unpacked.pop(path) if known else Unpacked(path)
        if len(self._unpacked) > MOST_OPEN:
            self._unpacked.pop(next(iter(self._unpacked))).close()
        return self._unpacked[path].path

    def local_or_open(self, path: Path) -> Path | IO[bytes]:
        """Like `local`, but open the copy: HDF5 and tifffile resolve a name, and it has none."""
        return path if self.local(path) == path else self._unpacked[path].reader()

    def get(self, opener: Callable[..., Handle], path: Path, *arguments: Any) -> Handle:
        """Return `opener(path, *arguments)`, calling it only if its result is no longer held."""
        key = (opener, path, *arguments)
        if key in self._open:
            handle: Handle = self._open.pop(key)
        else:
            with decoding(path):
                handle = opener(path, *arguments)
        self._open[key] = handle
        if len(self._open) > MOST_OPEN:
            self._close_oldest()
        return handle

    def whole_source(
        self,
        decode: Callable[..., Array],
        path: Path,
        kind: str,
        shape: Shape,
        dtype: np.dtype[Any],
        *arguments: Any,
    ) -> Source:
        """Return a source for an array that `decode(path, *arguments)` can only give whole."""

        def read(region: Region) -> Array:
            values = self.get(decode, path, *arguments)
            if values.shape != shape:
                raise damaged(path, "its values do not have the shape that its header gives")
            return as_numbers(np.array(values[region]), dtype)

        return Source(str(path), kind, (path,), shape, dtype, row_chunks(shape), read)

    def require_whole(self, name: str, size: int) -> None:
        """Refuse an array that is too large, in a format that cannot be read in parts."""
        remedy = "This format is decoded whole. Save the array as HDF5 or NPY, and use --crop."
        require_memory(size, f"Reading {name}", remedy, self.max_memory)
        self.count_decoded(name, size)

    def count_decoded(self, name: str, size: int) -> None:
        """Note that an array is held whole, for the estimate of the run's memory."""
        self._decoded[name] = size

    @property
    def decoded(self) -> int:
        """The most bytes that such arrays take while they are open."""
        return sum(sorted(self._decoded.values())[-MOST_OPEN:])

    def close(self) -> None:
        while self._open:
            self._close_oldest()
        while self._owns_copies and self._unpacked:
            self._unpacked.popitem()[1].close()

    def _close_oldest(self) -> None:
        key = next(iter(self._open))
        handle = self._open.pop(key)
        if hasattr(handle, "close"):
            # A damaged file may fail to close. Nothing was written, so nothing is lost.
            with contextlib.suppress(InputError), decoding(key[1]):
                handle.close()
