"""Writes the output files of one reconstruction."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from prcli.errors import InputError
from prcli.files.output.atomic import staged_files
from prcli.files.output.checkpoint import read_checkpoint_provenance
from prcli.files.output.names import Outputs
from prcli.files.output.plain import write_columns, write_tiff
from prcli.files.output.provenance import Provenance
from prcli.files.output.result import read_result, write_result
from prcli.kernels.threads import in_background
from prcli.pictures.preview import preview_png
from prcli.pictures.unwrapping import unwrapped_result
from prcli.result import INTERRUPTED, Result
from prcli.settings import Settings


def write(outputs: Outputs, result: Result, provenance: Provenance) -> None:
    """Write the result with its log, preview and TIFFs. Delete a finished run's checkpoint."""
    with staged_files() as staged, in_background(lambda: preview_png(result)) as picture:
        write_result(staged(outputs.result), result, provenance)
        _write_companions(outputs, result, staged, picture.result)
    if result.verdict != INTERRUPTED:
        outputs.checkpoint.unlink(missing_ok=True)


def completed_outputs(outputs: Outputs, provenance: Provenance) -> Result:
    """Read a finished result, write any missing outputs, and delete its leftover checkpoint.

    A run that was killed just after it wrote the result may have left those steps undone.
    """
    result = read_result(outputs.result)
    if missing := [path for path in outputs.paths if not path.exists()]:
        with staged_files() as staged:
            _write_companions(outputs, result, staged, lambda: preview_png(result), missing)
    with contextlib.suppress(InputError):
        stored = read_checkpoint_provenance(outputs.checkpoint)  # refused if there is none
        if not stored.differences(provenance, Settings().options()):
            outputs.checkpoint.unlink()
    return result


def _write_companions(
    outputs: Outputs,
    result: Result,
    staged: Callable[[Path], Path],
    picture: Callable[[], bytes],
    only: list[Path] | None = None,
) -> None:
    """Write the log, the preview and the TIFFs that go with a result, or `only` those listed."""
    wanted = set(only or outputs.paths)
    if outputs.log in wanted:
        write_columns(staged(outputs.log), result.history)
    if outputs.preview in wanted:
        staged(outputs.preview).write_bytes(picture())
    # A TIFF file could not say that its field is unfinished.
    if wanted & set(outputs.tiffs) and result.verdict != INTERRUPTED:
        maps = abs(result.field), np.angle(result.field), unwrapped_result(result)
        for path, values in zip(outputs.tiffs, maps, strict=True):
            write_tiff(staged(path), values.astype(np.float32))
