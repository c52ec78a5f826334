"""The Cauchy wavelet transform: --wavelets."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from prcli.arrays import Shape
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.models.base import Model, Optics
from prcli.models.memory import stack_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.operators.base import Operator
from prcli.operators.filters import FilterBank
from prcli.operators.wavelets import CauchyWavelets
from prcli.settings import Settings
from prcli.stack.job import expected_by, stack_jobs

_DEFAULT_SCALES = 4  # how many wavelets `prcli simulate` uses without --count


def _load(settings: Settings) -> Optics:
    """Describe the filter bank that --wavelets asks for. It needs no file."""
    scales = settings.model.wavelets or 0
    source = f"--wavelets {scales} means, with the low-pass, {scales + 1} filters"

    def build(frames: Frames, shape: Shape) -> Operator:
        """Build the wavelet bank for the signal, with only the filters that --frames selected."""
        bank, kept = CauchyWavelets(shape[1:], scales), frames.selected
        return bank if kept is None else FilterBank(bank.factors[kept])

    def expected(stored_shape: Callable[[], Shape]) -> Expected:
        """Describe the data: one frame for each wavelet, and one for the low-pass filter."""
        stored = stored_shape()
        length = (max(stored),) if len(stored) == 2 else None  # so it is not taken for one frame
        return Expected(
            "stack", scales + 1, length, False, source, [False] * (scales + 1), "filter"
        )

    return Optics(expected, build)


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Build a bank of Cauchy wavelets for `prcli simulate`."""
    scales = asked.count or _DEFAULT_SCALES
    return Simulated(CauchyWavelets(shape, scales), {}, ["--wavelets", str(scales)])


_SIMULATOR = Simulator(_simulate, (128,), ("count",))
MODEL = Model(_load, _SIMULATOR, stack_jobs, expected_by, stack_memory)
