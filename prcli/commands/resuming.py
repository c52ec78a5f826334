"""Decides whether a run can resume from the files that an earlier run left under its name."""

import enum
from collections.abc import Callable
from pathlib import Path

from prcli.errors import InputError
from prcli.files.output.checkpoint import read_checkpoint_provenance
from prcli.files.output.names import Outputs, require_writable, stamp
from prcli.files.output.provenance import DATA, Provenance
from prcli.files.output.result import read_provenance, read_summary
from prcli.result import INTERRUPTED
from prcli.settings import Settings


class Earlier(enum.Enum):
    """What an earlier run left for this one: nothing, a checkpoint, or a finished result."""

    NOTHING = enum.auto()  # or only files that may be replaced
    CHECKPOINT = enum.auto()
    FINISHED = enum.auto()


class Conflict(InputError):
    """The error that the output's name holds other work, which only --overwrite may replace."""


def earlier_work(outputs: Outputs, provenance: Provenance) -> Earlier:
    """Return what a resumed run can build on. Refuse to replace the files of a different run."""
    if not outputs.resume:
        return Earlier.NOTHING
    result, checkpoint = outputs.result, outputs.checkpoint
    same = result.exists() and _is_same_run(result, read_provenance, outputs, provenance)
    if same and read_summary(result)["verdict"] != INTERRUPTED:
        return Earlier.FINISHED
    if not result.exists():
        require_writable(outputs.paths, outputs.overwrite)
    if checkpoint.exists() and _is_same_run(
        checkpoint, read_checkpoint_provenance, outputs, provenance
    ):
        return Earlier.CHECKPOINT
    return Earlier.NOTHING


def _is_same_run(
    path: Path, read: Callable[[Path], Provenance], outputs: Outputs, provenance: Provenance
) -> bool:
    """Say whether a result or checkpoint was made with this run's data and settings.

    If it was not, and it may not be replaced, raise an InputError that names the remedy.
    """
    if stamp(path) in outputs.outdated:
        return False
    # A user who gives --resume for one run wants that checkpoint, so --overwrite keeps it.
    insisting = path == outputs.checkpoint and not outputs.in_batch
    replaceable = outputs.overwrite and not insisting
    remedy = "start again with --overwrite" + " instead of --resume" * insisting
    try:
        stored = read(path)
    except InputError as error:
        if replaceable:
            return False
        if insisting:
            raise
        raise Conflict(f"{path} is not a file that prcli can continue: {remedy}.") from error
    differences = stored.differences(provenance, Settings().options())
    rewritten = outputs.in_batch and differences == [DATA] and stored.inputs == provenance.inputs
    if not differences or replaceable or rewritten:
        return not differences
    other = "other data" if differences == [DATA] else f"other settings ({', '.join(differences)})"
    raise Conflict(f"{path} was made with {other}. Give the same ones, or {remedy}.")
