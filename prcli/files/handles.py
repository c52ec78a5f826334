"""The cache of open files, decompressed copies and decoded arrays that one read uses."""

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
    """Within this context, decompress each file only once, however many inputs it holds."""
    copies: dict[Path, Unpacked] = {}
    token = _shared.set(copies)
    try:
        yield
    finally:
        _shared.reset(token)
        for copy in copies.values():
            copy.close()


class Handles:
    """A cache of the last few open files, so that a scan may have more than the system allows."""

    def __init__(self, max_memory: int | None = None) -> None:
        self.max_memory = max_memory
        self._decoded: dict[str, int] = {}  # the bytes of each array that is decoded whole
        self._open: dict[tuple[Any, ...], Any] = {}
        shared = _shared.get()
        self._unpacked, self._owns_copies = {} if shared is None else shared, shared is None
        # For (linking file, target): the name in the first link, and whether it led there as it is.
        self.links: dict[tuple[Path, Path], tuple[str, bool]] = {}

    def local(self, path: Path) -> Path:
        """Return the path of the file or, if it is compressed, of a decompressed temporary copy."""
        with decoding(path):
            if path not in self._unpacked and not packer(path):
                return path
            known = path in self._unpacked
            self._unpacked[path] = self._unpacked.pop(path) if known else Unpacked(path)
        if len(self._unpacked) > MOST_OPEN:
            self._unpacked.pop(next(iter(self._unpacked))).close()
        return self._unpacked[path].path

    def local_or_open(self, path: Path) -> Path | IO[bytes]:
        """Return the path of a plain file, or an open stream of a compressed file's contents.

        HDF5 and tifffile resolve a path to its real name, which the temporary copy does not have.
        """
        return path if self.local(path) == path else self._unpacked[path].reader()

    def get(self, opener: Callable[..., Handle], path: Path, *arguments: Any) -> Handle:
        """Return the cached result of `opener(path, *arguments)`, calling it if there is none."""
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
            """Copy a region out of the cached array, decoding the array first if necessary."""
            values = self.get(decode, path, *arguments)
            if values.shape != shape:
                raise damaged(path, "its values do not have the shape that its header gives")
            return as_numbers(np.array(values[region]), dtype)

        return Source(str(path), kind, (path,), shape, dtype, row_chunks(shape), read)

    def require_whole(self, name: str, size: int) -> None:
        """Refuse an array that must be decoded whole, if its `size` in bytes exceeds memory."""
        remedy = "This format is decoded whole. Save the array as HDF5 or NPY, and use --crop."
        require_memory(size, f"Reading {name}", remedy, self.max_memory)
        self.count_decoded(name, size)

    def count_decoded(self, name: str, size: int) -> None:
        """Record that an array of `size` bytes is held whole, for the run's memory estimate."""
        self._decoded[name] = size

    @property
    def decoded(self) -> int:
        """The peak memory, in bytes, of the arrays that are decoded whole and cached."""
        return sum(sorted(self._decoded.values())[-MOST_OPEN:])

    def close(self) -> None:
        """Close all open files, and delete the decompressed copies unless they are shared."""
        while self._open:
            self._close_oldest()
        while self._owns_copies and self._unpacked:
            self._unpacked.popitem()[1].close()

    def _close_oldest(self) -> None:
        """Drop the least recently used entry of the cache, and close it if it is a file."""
        key = next(iter(self._open))
        handle = self._open.pop(key)
        if hasattr(handle, "close"):
            # A damaged file may fail to close. Nothing was written, so nothing is lost.
            with contextlib.suppress(InputError), decoding(key[1]):
                handle.close()
