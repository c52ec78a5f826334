"""The exceptions that prcli explains to its user."""

import os
import traceback
from pathlib import Path

_PACKAGE = Path(__file__).parent


class InputError(ValueError):
    """Bad options or input. The message names the file, the cause and the remedy.

    Example:
        >>> import prcli
        >>> try:
        ...     prcli.CauchyWavelets(8, 9)
        ... except prcli.InputError as error:
        ...     print(error)
        A signal of 8 samples has room for 1 to 3 wavelets, not 9.
    """


class MachineError(OSError):
    """A failure of the machine, such as a full disk. Results written earlier are intact."""


class Resumable(Exception):
    """A base for errors that leave the run's state consistent, so a checkpoint can be saved."""

    saved = False  # whether the checkpoint has been saved


class Interrupted(KeyboardInterrupt):
    """A signal asked the run to stop."""

    def __init__(self, signal: int, message: str = "Interrupted.") -> None:
        super().__init__(message)
        self.signal = signal


def unforeseen(error: BaseException) -> str:
    """Return a one-line message for an unexpected exception, which is a bug in prcli.

    With PRCLI_TRACEBACK=1, the traceback follows.
    """
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)]
    place = f" in {Path(own[-1].filename).relative_to(_PACKAGE)}:{own[-1].lineno}" if own else ""
    cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
    line = f"prcli met a fault of its own{place} ({cause})."
    if os.environ.get("PRCLI_TRACEBACK", "0") in ("", "0"):
        return f"{line} For a bug report, run it again with PRCLI_TRACEBACK=1."
    return "\n".join([line, "".join(traceback.format_exception(error)).rstrip()])
