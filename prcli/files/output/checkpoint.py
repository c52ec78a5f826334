"""The checkpoint file: HDF5, with checksums on its arrays.

    attributes          format = prcli-checkpoint, format_version, and prcli's version
    provenance          JSON as UTF-8 bytes: the command, inputs, settings and checksums
    stages/N/record     JSON likewise: kind, task, seconds, log, and the fit or the solver's state
    stages/N/0, 1, ...  the arrays that the record refers to as {"array": 0}
    finished/index      JSON likewise: for each further stage, its number, its record, and the
                        range of finished/arrays that holds its arrays as NPY files

Only running stages have groups of their own, because 10,000 shots would take half a minute to
write that way. A best field that outlived its plan is a stage with a negative number. Versions 1
and 2 have a group for every stage. Version 1 has no task, so `auto` replays only its first stage.
"""

import contextlib
import dataclasses
import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from prcli import __version__
from prcli.errors import InputError
from prcli.files.crash_guard import reading
from prcli.files.output.atomic import LateFailingFile, staged_files
from prcli.files.output.provenance import Provenance
from prcli.files.output.records import Place, Record, RecordStore, from_text, record_at, to_text

FORMAT, FORMAT_VERSION = "prcli-checkpoint", 3
_CHUNK = 1 << 14  # bytes in each HDF5 chunk of the finished stages' arrays
_AFRESH = "Start again with --overwrite instead of --resume."


def write_checkpoint(
    path: Path, provenance: Provenance, running: Mapping[int, Record], finished: RecordStore
) -> None:
    """Write a run's provenance and its running and finished stages to a checkpoint, atomically."""
    with (
        staged_files() as staged,
        LateFailingFile(staged(path)) as out,
        h5py.File(out, "w") as file,
    ):
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, version=__version__)
        _put_text(file, "provenance", json.dumps(dataclasses.asdict(provenance)))
        stages = file.create_group("stages")
        for number, record in running.items():
            group = stages.create_group(str(number))
            text, arrays = to_text(record)
            _put_text(group, "record", text)
            for index, values in enumerate(arrays):
                group.create_dataset(str(index), data=values, fletcher32=_can_have_checksum(values))
        places = [(n, *place) for n, place in finished.places.items() if n not in running]
        _put_text(file, "finished/index", json.dumps(places))
        packed = file.create_dataset(
            "finished/arrays", (0,), np.uint8, maxshape=(None,), chunks=(_CHUNK,), fletcher32=True
        )
        for piece in finished.pieces():
            packed.resize(len(packed) + len(piece), axis=0)
            packed[-len(piece) :] = np.frombuffer(piece, np.uint8)


def _put_text(group: h5py.Group, name: str, text: str) -> None:
    """Store text in an HDF5 group as a dataset of UTF-8 bytes with a checksum."""
    group.create_dataset(name, data=np.frombuffer(text.encode(), np.uint8), fletcher32=True)


def _can_have_checksum(values: Any) -> bool:
    """Say whether HDF5 can store an array with a checksum: it is neither scalar nor empty."""
    return bool(values.ndim and values.size)


def read_checkpoint_provenance(path: Path) -> Provenance:
    """Read from a checkpoint the command, inputs, settings and checksums of its run."""
    with _opened(path) as file:
        return Provenance(**json.loads(file["provenance"][()].tobytes()))


def read_records(path: Path) -> Iterator[tuple[int, Record]]:
    """Yield the number and record of each stage in a checkpoint, one at a time to save memory."""
    with _opened(path) as file:
        for number, group in file["stages"].items():
            arrays = [np.asarray(group[str(index)][()]) for index in range(len(group) - 1)]
            yield int(number), from_text(group["record"][()].tobytes().decode(), arrays)
        if "finished" in file:
            packed = file["finished/arrays"]
            for number, text, start, stop in json.loads(file["finished/index"][()].tobytes()):
                part = io.BytesIO(packed[start:stop].tobytes())
                yield number, record_at(Place(text, 0, stop - start), part)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open a checkpoint for reading. Refuse another kind of file, a damaged one or a newer one."""
    try:
        with reading(path), h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a checkpoint of prcli. {_AFRESH}")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} needs prcli {file.attrs['version']} or later. {_AFRESH}")
            yield file
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). {_AFRESH}") from error
