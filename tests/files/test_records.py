import math
from contextlib import closing

import numpy as np
import pytest

from prcli.errors import InputError
from prcli.files.output import records
from prcli.files.output.checkpoint import read_records, write_checkpoint
from prcli.files.output.provenance import Provenance

RECORD = {
    "numbers": [2**100, 0.1, math.inf, 1j, True, None, np.float32(0.1), np.float64(3), np.True_],
    "arrays": (np.arange(6, dtype=np.complex64).reshape(2, 3), np.zeros((0, 2)), np.array(1.5)),
    "nested": {1: {"array": "only a word"}},
}
PROVENANCE = Provenance("prcli", ["a"], {}, {})


def write(path, running, finished):
    with closing(records.RecordStore(path.parent)) as store:
        for number, record in finished.items():
            store.put(number, record)
        write_checkpoint(path, PROVENANCE, running, store)


def test_a_checkpoint_gives_back_every_value_with_its_type(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_PIECE", 100)
    write(tmp_path / "c", {3: RECORD}, {1: {}, 2: RECORD, 3: {"older": np.ones(3)}, 4: RECORD})
    expected = [(3, RECORD), (1, {}), (2, RECORD), (4, RECORD)]
    assert repr(list(read_records(tmp_path / "c"))) == repr(expected)


@pytest.mark.parametrize("order", [1, -1])
def test_a_changed_byte_in_an_array_is_noticed(tmp_path, rng, order):
    path, values = tmp_path / "c", rng.random(100)
    write(path, *[{1: {"field": values}}, {}][::order])
    path.write_bytes(path.read_bytes().replace(values[5].tobytes(), values[6].tobytes()))
    with pytest.raises(InputError, match="damaged"):
        list(read_records(path))


@pytest.mark.parametrize("in_memory", [100, 10**6])
def test_a_shelf_keeps_copies_and_leaves_no_file(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(records, "_IN_MEMORY", in_memory)
    shelf, values = records.RecordStore(tmp_path), np.arange(50.0)
    shelf.put(1, {"field": values})
    shelf.put(2, RECORD)
    values += 1
    assert np.array_equal(shelf.get(1)["field"], np.arange(50))
    assert repr(shelf.get(2)) == repr(RECORD)
    assert not list(tmp_path.iterdir())
    shelf.close()
