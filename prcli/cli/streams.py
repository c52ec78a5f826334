"""Standard streams whose failure (closed, full or hung up) cannot end a run."""

import io
import os
import sys
from typing import Any, TextIO


class _Tolerant(io.FileIO):
    """A file that discards what it cannot write, and keeps the error in `fault`."""

    fault: OSError | None = None

    def write(self, data: Any, /) -> int:
        """Write the bytes. If that fails, remember the error and report them as written."""
        try:
            return super().write(data)
        except OSError as error:
            self.fault = error
            return len(data)


def make_tolerant() -> None:
    """Replace standard output and standard error by streams whose writes never raise."""
    # Occupy any closed descriptor 0 to 2, or a file opened later would take it and get its text.
    while (number := os.open(os.devnull, os.O_RDONLY)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    sys.stdout, sys.stderr = _tolerant(1, sys.stdout), _tolerant(2, sys.stderr)


def output_fault() -> OSError | None:
    """Flush standard output, and return the reason why some of it was lost, if any was."""
    sys.stdout.flush()
    raw = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    return raw.fault if isinstance(raw, _Tolerant) else None


def _tolerant(number: int, stream: TextIO | None) -> TextIO:
    """Return a text stream on descriptor `number` that never raises, encoded as `stream` is."""
    buffer = io.BufferedWriter(_Tolerant(number, "w", closefd=False))
    encoding = stream.encoding if stream else None
    return io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)
