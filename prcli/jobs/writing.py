"""Writes all that one reconstruction leaves behind."""

from prcli.files.images import write_amplitude_and_phase
from prcli.files.outputs import Outputs
from prcli.files.provenance import Provenance
from prcli.files.result import write_result
from prcli.files.tables import write_columns
from prcli.pictures.preview import preview
from prcli.result import Result


def write_outputs(outputs: Outputs, result: Result, provenance: Provenance) -> None:
    with outputs.staged() as staged:
        write_result(staged(outputs.result), result, provenance)
        write_columns(staged(outputs.log), result.history)
        preview(result).save(staged(outputs.preview), "PNG", compress_level=1)
        if outputs.tiff:
            write_amplitude_and_phase(result.field, *map(staged, outputs.tiffs))
