"""Files that appear under their names only when they are whole."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from prcli.errors import MachineError


@contextlib.contextmanager
def staged_files() -> Iterator[Callable[[Path], Path]]:
    """Give each file a temporary name. If all goes well they get their own, the first last."""
    temporary: dict[Path, Path] = {}

    def stage(path: Path) -> Path:
        temporary[path] = path.with_name(f".{path.name[:200]}.{uuid.uuid4().hex[:12]}.partial")
        return temporary[path]

    try:
        yield stage
        for path, partial in reversed(temporary.items()):
            partial.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        name = next(reversed(temporary), "the output")
        raise MachineError(f"Cannot write {name}: {cause}. Earlier files are intact.") from error
    finally:
        for partial in temporary.values():
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)
