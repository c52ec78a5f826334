"""The options of `prcli simulate`, and the interface through which a model simulates data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape
from prcli.operators.base import ForwardModel


@dataclass(frozen=True)
class Simulation:
    """The options of `prcli simulate`."""

    model: str = "masks"
    object: str | None = None
    signal: str | None = None
    shape: Shape | None = None
    real: bool = False
    sparsity: int | None = None
    basis: str | None = None
    count: int | None = None
    kind: str | None = None
    pad: int | None = None
    origin: str | None = None
    beamstop: float | None = None
    distances: tuple[float, ...] | str | None = None
    wavelength: float | None = None
    energy: float | None = None
    pixel_size: float | None = None
    photons: float | None = None
    gaussian_noise: float | None = None
    relative_noise: float | None = None
    noise_on: str | None = None
    phase_levels: int | None = None
    mask_cell: int | None = None
    repeats: int | None = None
    frame_size: int | None = None
    step: float | None = None
    position_error: float | None = None
    masks: str | None = None
    bits: int | None = None
    read_noise: float | None = None
    full_well: float | None = None
    fault: Mapping[str, float] | None = None
    seed: int = 0


@dataclass(frozen=True)
class Simulated:
    """A simulated instrument: its operator, the arrays to save, and the options to reconstruct it.

    `arrays` is keyed by file name and dataset name.
    """

    operator: ForwardModel
    arrays: dict[tuple[str, str], Array]
    options: list[str]
    unmeasured: Array | bool = False  # true at a frame's pixels that record nothing


@dataclass(frozen=True)
class Simulator:
    """How `prcli simulate` builds one model's instrument, and the defaults that it uses.

    `takes` names the options that this model accepts and some other models refuse.
    """

    build: Callable[[Simulation, Shape, Path, np.random.Generator], Simulated]
    shape: Shape  # the default shape of the built-in object
    takes: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()  # the values of --kind, with the default first
    signal: str | None = None  # the default built-in object
    origin: str | None = None
    isolate: Callable[[Simulation, Array], Array] | None = None  # confines the object to a support
    prepare: Callable[[Simulation, Array], Array] = lambda _, channels: channels
