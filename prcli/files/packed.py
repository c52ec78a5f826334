"""Decompresses files of any format that were packed with gzip, bzip2 or xz."""

import errno
import importlib
import io
import shutil
import tempfile
from pathlib import Path
from typing import IO

from prcli.errors import InputError
from prcli.memory import size_text

SUFFIXES = (".gz", ".bz2", ".xz")

_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_MOST_RATIO = 20_000  # unpacked over packed size; a file beyond it would only fill the disk
_ANY_RATIO = 300_000_000  # bytes, up to which the ratio does not matter
_DESCRIPTORS = Path("/proc/self/fd")


def packer(path: Path) -> str | None:
    """Return the name of the Python module that decompresses a file, or None if it is plain."""
    with path.open("rb") as file:
        start = file.read(6)
    return next((name for mark, name in _MODULES.items() if start.startswith(mark)), None)


def open_plain(path: Path) -> IO[bytes]:
    """Open a file as a binary stream, decompressing it on the fly if it is compressed."""
    module = packer(path)
    file: IO[bytes] = importlib.import_module(module).open(path) if module else path.open("rb")
    return file


def plain_suffix(path: Path) -> str:
    """Return a file's suffix in lower case, ignoring compression: .tif for a.TIF and a.tif.gz."""
    inner = path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    return inner.suffix.lower()


class NoRoom(OSError):
    """The temporary folder has no room for a decompressed copy. The file itself is sound."""


class _Reader(io.FileIO):
    """A file that closes itself when it is dropped, since HDF5 and tifffile leave it open."""

    def __del__(self) -> None:
        self.close()


class Unpacked:
    """A decompressed temporary copy of a file, for libraries that seek in it or map it.

    On Linux it has no name in any folder, so that it is gone however the process ends.
    """

    def __init__(self, packed: Path) -> None:
        """Decompress the file into a new temporary one, which can be opened at `path`."""
        nameless = _DESCRIPTORS.is_dir()
        make = tempfile.TemporaryFile if nameless else tempfile.NamedTemporaryFile
        self._file: IO[bytes] = make(prefix="prcli-")
        self.path = _DESCRIPTORS / str(self._file.fileno()) if nameless else Path(self._file.name)
        self.close = self._file.close
        try:
            _unpack(packed, self._file)
        except BaseException:
            self.close()
            raise

    def reader(self) -> IO[bytes]:
        """Open the decompressed copy as a stream, for a library that cannot use its path."""
        return _Reader(self.path)


def _unpack(packed: Path, copy: IO[bytes]) -> None:
    """Decompress a file into `copy`. Stop at half the free disk, or at an implausible ratio."""
    room = shutil.disk_usage(tempfile.gettempdir()).free // 2  # others need the disk too
    with packed.open("rb") as raw, importlib.import_module(str(packer(packed))).open(raw) as source:
        while piece := source.read(2**20):
            if copy.tell() > room:
                raise NoRoom(errno.ENOSPC, _too_large(packed, room))
            if copy.tell() > max(_ANY_RATIO, _MOST_RATIO * raw.tell()):
                raise InputError(
                    f"{packed} unpacks to more than {_MOST_RATIO:,} times its size, which measured"
                    " data never do.\nIf it is the right file, unpack it yourself."
                )
            copy.write(piece)
    copy.flush()


def _too_large(packed: Path, room: int) -> str:
    """Return the message for a file whose decompressed copy does not fit the temporary folder."""
    return (
        f"{packed} unpacks to more than {size_text(room)}, half of what {tempfile.gettempdir()} "
        "has free. Point TMPDIR at a larger disk"
    )
