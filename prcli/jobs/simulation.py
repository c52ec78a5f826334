"""Measures a known field, and writes the files that an experiment would leave."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, squared
from prcli.errors import InputError
from prcli.files.atomic import staged_files
from prcli.files.datasets import write_dataset
from prcli.files.images import write_tiff
from prcli.files.outputs import require_not_inputs, require_writable
from prcli.files.reading import read_array
from prcli.operators.base import Operator
from prcli.operators.masks import CodedDiffraction
from prcli.simulate.masks import random_masks
from prcli.simulate.noise import photon_counts, with_gaussian_noise
from prcli.simulate.objects import diatom

_DEFAULT_SHAPE = (128, 160)


@dataclass(frozen=True)
class Simulation:
    """The options of `prcli simulate`."""

    object: str | None = None
    shape: Shape | None = None
    real: bool = False
    count: int = 8
    kind: str = "octanary"
    pad: int = 1
    origin: str = "corner"
    photons: float | None = None
    gaussian_noise: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Instrument:
    """An operator, the arrays that define it (by file and dataset), and the options that say so."""

    operator: Operator
    arrays: dict[tuple[str, str], Array]
    options: list[str]


def simulate_files(folder: Path, wish: Simulation, overwrite: bool) -> tuple[list[Path], list[str]]:
    """Return the files written, and the arguments of `reconstruct` that read them."""
    rng = np.random.default_rng(wish.seed)
    channels, sources = _object(wish)
    instrument = _coded_diffraction(wish, channels.shape[1:], folder, rng)
    channels, intensities = _measure(instrument.operator, channels, wish, rng)

    colour = len(channels) == 3
    data = folder / ("intensities.h5" if colour else "intensities.tif")
    paths = [data, folder / "truth.h5", *(folder / name for name, _ in instrument.arrays)]
    require_writable(paths, overwrite)
    require_not_inputs(paths, sources)
    with staged_files() as staged:
        if colour:
            write_dataset(staged(data), "intensities", intensities, colour)
        else:
            write_tiff(staged(data), intensities[0])
        write_dataset(staged(paths[1]), "truth", channels if colour else channels[0], colour)
        for (name, dataset), values in instrument.arrays.items():
            write_dataset(staged(folder / name), dataset, values)
    return paths, [*instrument.options, *["--real"] * wish.real, str(data)]


def _object(wish: Simulation) -> tuple[Array, tuple[Path, ...]]:
    """Return the field, with a first axis of one or three channels, and the files it came from."""
    if wish.object is None:
        shape = wish.shape or _DEFAULT_SHAPE
        if len(shape) > 3 or min(shape) < 2:
            raise InputError("--shape takes one to three sizes, each at least 2.")
        return (abs(diatom(shape)) if wish.real else diatom(shape))[None], ()
    if wish.shape:
        raise InputError("--object has a shape of its own. Leave out --shape.")
    loaded = read_array(wish.object, "field")
    values = loaded.values if loaded.colour else loaded.values[None]
    if values.ndim > 4 or not np.isfinite(values).all() or not values.any():
        raise InputError(
            f"{loaded.name} is no field: that has 1 to 3 axes, and is finite and not 0."
        )
    return (values.real if wish.real else values).astype(complex), loaded.files


def _coded_diffraction(
    wish: Simulation, shape: Shape, folder: Path, rng: np.random.Generator
) -> Instrument:
    masks = random_masks(wish.kind, (wish.count, *shape), rng)
    operator = CodedDiffraction(masks.astype(complex), tuple(wish.pad * n for n in shape))
    return Instrument(operator, {("cdp.h5", "masks"): masks}, ["--masks", str(folder / "cdp.h5")])


def _measure(
    operator: Operator, channels: Array, wish: Simulation, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the field, scaled to give the photons asked for, and what the detector records."""
    channels = channels.astype(np.complex64)
    intensities = np.stack([squared(operator.forward(channel)) for channel in channels])
    if wish.photons:
        exposure = wish.photons / intensities.mean()
        channels = channels * math.sqrt(exposure)
        intensities = photon_counts(intensities * exposure, rng)
    if wish.gaussian_noise:
        intensities = with_gaussian_noise(intensities, wish.gaussian_noise, rng)
    if wish.origin == "center":
        intensities = np.fft.fftshift(intensities, tuple(range(2, intensities.ndim)))
    in_range = 1e-25 < intensities.max() < 1e30
    return channels, intensities.astype(np.float32 if in_range else np.float64)
