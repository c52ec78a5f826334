"""A bank of filters: --filters."""

from pathlib import Path

import numpy as np

from prcli.arrays import Shape
from prcli.models.base import Model, Optics
from prcli.models.memory import stack_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.models.stacks import read_stack, stack_optics
from prcli.operators.filters import FilterBank
from prcli.settings import Settings
from prcli.simulate.matrices import random_filters
from prcli.stack.job import expected_by, stack_jobs

_DEFAULT_FILTERS = 8  # how many filters `prcli simulate` draws without --count


def _load(settings: Settings) -> Optics:
    """Read the frequency responses that --filters names."""
    loaded = read_stack(str(settings.model.filters), "filters", settings)
    return stack_optics(loaded, settings, "filter", False, lambda stack, *_: FilterBank(stack))


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Draw a bank of random filters for `prcli simulate`."""
    filters = random_filters(asked.count or _DEFAULT_FILTERS, shape, rng, asked.kind == "real")
    arrays = {("filters.h5", "filters"): filters}
    return Simulated(FilterBank(filters), arrays, ["--filters", str(folder / "filters.h5")])


_SIMULATOR = Simulator(_simulate, (128, 160), ("count",), ("gaussian", "real"))
MODEL = Model(_load, _SIMULATOR, stack_jobs, expected_by, stack_memory)
