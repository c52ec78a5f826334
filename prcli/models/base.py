"""The interface that each measurement model implements."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prcli.arrays import Shape
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.job import Inputs, Work
from prcli.models.simulation import Simulator
from prcli.operators.base import ForwardModel
from prcli.settings import Settings


@dataclass(frozen=True, eq=False)
class Optics:
    """A model whose files are read, and which builds its operator once the frames are known."""

    # Describes the frames that the model needs. Its argument returns the stored data's shape.
    expected: Callable[[Callable[[], Shape]], Expected]
    build: Callable[[Frames, Shape], ForwardModel]  # given one channel's shape, after reorienting
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model:
    """The functions that load, simulate and solve one kind of measurement.

    `load` reads the model's files. `jobs` and `expects` take an operator of this model.
    """

    load: Callable[[Settings], Optics]
    simulator: Simulator
    jobs: Callable[[Inputs, Any], Work]
    expects: Callable[[Any], Expected]  # the frames needed by an operator passed from Python
    memory: Callable[[Settings, Shape], int]  # peak bytes, given the stored intensities' shape
