"""What a model's file must offer."""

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
    """A model with its files read, which waits for the frames to become an operator."""

    expected: Callable[[Callable[[], Shape]], Expected]  # it may ask for the stored data's shape
    build: Callable[[Frames, Shape], ForwardModel]  # for one channel, turned to fit
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model:
    """`jobs` and `expects` are given an operator of this model."""

    load: Callable[[Settings], Optics]
    simulator: Simulator
    jobs: Callable[[Inputs, Any], Work]
    expects: Callable[[Any], Expected]  # of the intensities, where Python gives the operator
    memory: Callable[[Settings, Shape], int]  # the peak in bytes, for intensities stored so
