"""Finds the model that a file stores beside its intensities."""

from collections.abc import Sequence

from prcli.files.positions import find_positions
from prcli.files.reading import find_operator
from prcli.settings import ModelSettings


def stored_options(inputs: Sequence[str], model: ModelSettings) -> dict[str, str]:
    """Return the option that names the input's own masks, matrix, filters or positions.

    There is none if the user's options name a model already.
    """
    if model.named or len(inputs) != 1:
        return {}
    found = find_operator(inputs[0])
    if not found and model.may_be_scan and (positions := find_positions(inputs[0])):
        found = "positions", positions
    if not found or (model.distances and found[0] not in ("masks", "positions")):
        return {}
    return dict([found])
