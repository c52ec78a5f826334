"""The list of models. It imports none of them, so that --help starts at once."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from prcli.models.base import Model


class Entry(NamedTuple):
    """Where a model is defined, and which setting selects it."""

    module: str  # the module that defines MODEL
    setting: str | None  # the model is selected if this setting is given
    serves: tuple[str, ...] = ()  # the names of other operators that this model handles


# The first whose setting is given wins.
MODELS = {
    "scan": Entry("prcli.models.scan", "is_scan"),
    "near-field": Entry("prcli.models.near_field", "distances", ("masked-near-field",)),
    "masks": Entry("prcli.models.masks", "masks"),
    "matrix": Entry("prcli.models.matrix", "matrix", ("linear",)),
    "filters": Entry("prcli.models.filters", "filters"),
    "wavelets": Entry("prcli.models.wavelets", "wavelets"),
    "pattern": Entry("prcli.models.pattern", None),
}


def find_model(name: str) -> "Model":
    """Import and return the model with this name, or the one that handles this operator name."""
    entry = MODELS.get(name) or next(each for each in MODELS.values() if name in each.serves)
    model: Model = importlib.import_module(entry.module).MODEL
    return model


def chosen_model(settings: object) -> "Model":
    """Return the model that the user's settings select: a single pattern if they name no other."""
    return next(
        find_model(name)
        for name, entry in MODELS.items()
        if not entry.setting or getattr(settings, entry.setting)
    )
