"""Files that appear under their names only when they are whole."""

import contextlib
import glob
import hashlib
import io
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from prcli.errors import MachineError

_LONGEST = 200  # bytes of a name that leave room for a suffix
_TAG = 12  # random characters in a temporary name


@contextlib.contextmanager
def staged_files() -> Iterator[Callable[[Path], Path]]:
    """Write files atomically: yield a function that gives each path a temporary name.

    If the context ends without an error, all are renamed, and the first that was staged is renamed
    last. It is also flushed to disk before that, so that a power cut cannot leave it empty.
    """
    temporary: dict[Path, Path] = {}

    def stage(path: Path) -> Path:
        """Return a hidden temporary path to write to, which is renamed to `path` at the end."""
        temporary[path] = hidden_beside(path, f"{uuid.uuid4().hex[:_TAG]}.partial")
        return temporary[path]

    try:
        yield stage
        for partial in list(temporary.values())[:1]:
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
        for path, partial in reversed(temporary.items()):
            partial.replace(path)
    except OSError as error:
        raise write_fault(next(reversed(temporary), "the output"), error) from error
    finally:
        for partial in temporary.values():
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


class LateFailingFile(io.FileIO):
    """A new file that reports a failed write only when its `with` ends.

    HDF5 crashes if a write fails while it is closing a dataset, so it is never told.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._fault: OSError | None = None

    def write(self, content: Any) -> int:
        """Write bytes and report success. A failure is kept, and raised when the `with` ends."""
        whole = left = memoryview(content).cast("B")
        try:
            while left and not self._fault:
                left = left[super().write(left) :]
        except OSError as error:
            self._fault = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        """Resize the file. A failure is kept, and raised when the `with` ends."""
        try:
            return super().truncate(size)
        except OSError as error:
            self._fault = self._fault or error
            return 0

    def __exit__(self, *failure: Any) -> None:
        """Close the file, and raise the first failed write unless the user has interrupted."""
        self.close()
        if self._fault and not isinstance(failure[1], KeyboardInterrupt):
            raise self._fault


def write_fault(name: object, error: OSError) -> MachineError:
    """Return the error for a file that could not be written, with the system's reason."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    return MachineError(f"Cannot write {name}: {cause}. Earlier files are intact.")


def hidden_beside(path: Path, suffix: str) -> Path:
    """Return the hidden path .NAME.suffix in a file's folder. A very long name is hashed."""
    name = os.fsencode(path.name)
    short = path.name if len(name) <= _LONGEST else hashlib.sha256(name).hexdigest()
    return path.with_name(f".{short}.{suffix}")


def partials_of(path: Path) -> list[Path]:
    """List the partly written temporary copies of a file that killed jobs left behind."""
    start = glob.escape(hidden_beside(path, "").name)
    return list(path.parent.glob(f"{start}{'?' * _TAG}.partial"))
