"""Caches an array that was read, for as long as its files are unchanged."""

from collections.abc import Hashable, Iterable
from pathlib import Path

from prcli.files.source import Source
from prcli.files.spec import split_spec


class Remembered:
    """A cache of one source, whose values must be in memory, such as a batch's dark frame."""

    def __init__(self) -> None:
        self._last: tuple[Hashable, Source] | None = None

    def keep(self, spec: str, purpose: Hashable, source: Source) -> None:
        """Cache a source that was read from `spec`. `purpose` is all else that it depends on."""
        self._last = _key(spec, purpose, source.files), source

    def get(self, spec: str, purpose: Hashable) -> Source | None:
        """Return the cached source if its spec, purpose and files are unchanged, or else None."""
        last = self._last
        return last[1] if last and last[0] == _key(spec, purpose, last[1].files) else None


def _key(spec: str, purpose: Hashable, files: Iterable[Path]) -> Hashable:
    """Return the cache key: the spec, the purpose, and the state of each file on disk.

    The spec's own path counts too: it may be a folder, whose state changes when a file is added.
    """
    return spec, purpose, tuple(map(_state, (split_spec(spec)[0], *files)))


def _state(path: Path) -> Hashable:
    """Return a file's device, inode, size and times of change, or None if it is absent."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
