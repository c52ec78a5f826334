"""Finds the model that a file stores beside its intensities."""

import contextlib
from collections.abc import Sequence

from prcli.errors import InputError
from prcli.files.positions import find_positions, read_positions
from prcli.files.reading import find_operator
from prcli.files.spec import split_spec
from prcli.settings import ModelSettings


def stored_options(inputs: Sequence[str], model: ModelSettings) -> dict[str, str]:
    """Return the option that points to masks, a matrix, filters or positions in the input file.

    The result is empty if the user's options already name a model. The exception is --positions
    naming the input file without a dataset: it is then pointed at the entry that holds the frames.
    """
    if len(inputs) != 1:
        return {}
    if model.named:
        return _positions_of_same_entry(inputs[0], model)
    found = find_operator(inputs[0])
    if not found and model.may_be_scan and (positions := find_positions(inputs[0])):
        found = "positions", positions
    if not found or (model.distances and found[0] not in ("masks", "positions")):
        return {}
    return dict([found])


def _positions_of_same_entry(spec: str, model: ModelSettings) -> dict[str, str]:
    """Point --positions at the frames' own entry, if it names their file but no dataset in it."""
    path, dataset = split_spec(spec)
    if not dataset or model.position_columns or not isinstance(model.positions, str):
        return {}
    if split_spec(model.positions) != (path, None) or not (own := find_positions(spec)):
        return {}
    with contextlib.suppress(InputError):  # the file alone may not say which entry is meant
        if read_positions(model.positions).name == read_positions(own).name:
            return {}
    return {"positions": own}
