"""Serialises nested arrays, numbers and strings exactly, as JSON and NPY, without pickles."""

import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from prcli.arrays import Array

Record = dict[str, Any]

# Bytes: the most that a store keeps in memory, and the size of a piece that it reads at once.
_IN_MEMORY, _PIECE = 32 << 20, 4 << 20


def to_text(record: Record) -> tuple[str, list[Array]]:
    """Serialise a record as JSON, and return that with the arrays that it refers to by number."""
    arrays: list[Array] = []

    def spell(value: Any) -> Any:
        """Convert a value to JSON's types, tagging the others and setting arrays aside."""
        # NumPy's scalars keep their type, which decides the precision of what they multiply.
        if isinstance(value, np.ndarray | np.generic):
            arrays.append(np.asarray(value))
            return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
        if isinstance(value, dict):
            return {"dict": [[spell(key), spell(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": [spell(item) for item in value]}
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        return [spell(item) for item in value] if isinstance(value, list) else value

    return json.dumps(spell(record)), arrays


def from_text(text: str, arrays: Sequence[Array]) -> Record:
    """Rebuild a record from the JSON and the arrays that `to_text` returned."""

    def build(tagged: dict[str, Any]) -> Any:
        """Convert a tagged JSON object back to its array, number, dictionary or tuple."""
        ((tag, content),) = tagged.items()
        if tag in ("array", "scalar"):
            return arrays[content] if tag == "array" else arrays[content][()]
        return (
            complex(*content) if tag == "complex" else {"dict": dict, "tuple": tuple}[tag](content)
        )

    record: Record = json.loads(text, object_hook=build)
    return record


class Place(NamedTuple):
    """A record's JSON, and the range of bytes that holds its arrays as NPY files."""

    text: str
    start: int
    stop: int


def record_at(place: Place, file: IO[bytes]) -> Record:
    """Read a record back from its JSON and the range of a file that holds its arrays."""
    arrays = []
    file.seek(place.start)
    while file.tell() < place.stop:
        arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    return from_text(place.text, arrays)


class RecordStore:
    """Keeps copies of numbered records, such as the finished stages of a run.

    Their arrays stay in memory while they are small, and then go to a temporary file in `folder`.
    """

    def __init__(self, folder: Path) -> None:
        self._store = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder))  # noqa: SIM115
        self._places: dict[int, Place] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def put(self, number: int, record: Record) -> None:
        """Store a copy of a record under a number, replacing any earlier one."""
        text, arrays = to_text(record)
        start = self._store.seek(0, 2)
        for values in arrays:
            np.save(self._store, values, allow_pickle=False)
        self._places[number] = Place(text, start, self._store.tell())

    def get(self, number: int) -> Record | None:
        """Return a copy of the record with this number, or None if there is none."""
        if number not in self._places:
            return None
        return record_at(self._places[number], self._store)

    @property
    def places(self) -> Mapping[int, Place]:
        """The JSON of each record and the byte range of its arrays, by the record's number."""
        return self._places

    def pieces(self) -> Iterator[bytes]:
        """Yield the bytes of all the stored arrays, a few megabytes at a time."""
        self._store.seek(0)
        return iter(lambda: self._store.read(_PIECE), b"")

    def forget_from(self, number: int) -> None:
        """Drop the records with this number or a higher one."""
        self._places = {key: place for key, place in self._places.items() if key < number}

    def close(self) -> None:
        """Delete the temporary storage of the arrays."""
        try:
            self._store.close()
        except OSError:  # it flushes first, and the disk may be full
            return
