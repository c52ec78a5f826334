"""Simulates the measurement of a known field, and writes the files of that experiment."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.files.output.atomic import staged_files
from prcli.files.output.names import require_not_inputs, require_writable
from prcli.files.output.plain import write_dataset, write_tiff
from prcli.files.reading import read_array
from prcli.models.registry import MODELS, find_model
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.models.stacks import given_masks
from prcli.operators.base import ForwardModel
from prcli.problem.constraints import Constraints
from prcli.settings import ModelSettings
from prcli.simulate import noise
from prcli.simulate.faults import aberrated_beam, seen_intensities
from prcli.simulate.objects import diatom
from prcli.simulate.particles import KINDS, particle
from prcli.simulate.signals import SIGNALS, sparse_signal


def simulate_files(
    folder: Path, asked: Simulation, overwrite: bool
) -> tuple[list[Path], list[str]]:
    """Simulate an experiment, and write its frames, its truth and its operator to a folder.

    Return the files written, and the arguments with which `prcli reconstruct` reads them.
    """
    rng, simulator = np.random.default_rng(asked.seed), find_model(asked.model).simulator
    asked = _checked(asked, simulator)
    shape, mask_files = asked.shape or simulator.shape, tuple[Path, ...]()
    if asked.masks:
        masks = given_masks(asked)
        shape = asked.shape or tuple((asked.mask_cell or 1) * n for n in masks.values.shape[1:])
        mask_files = masks.files
    channels, sources = _object(asked, shape, rng)
    channels = simulator.prepare(asked, channels)
    channels = simulator.isolate(asked, channels) if simulator.isolate else channels
    simulated = simulator.build(asked, channels.shape[1:], folder, rng)
    if simulator.isolate:
        simulated.arrays["support.h5", "support"] = np.asarray(channels.any(axis=0), np.uint8)
    faults = asked.fault or {}
    if "beam" in faults:
        intensities, reference = _measure_in_beam(simulated, channels, asked, rng)
    else:
        channels, intensities = _measure(simulated, channels, asked, rng)
    if "crossing" in faults:
        seen = _seen_part(channels.shape[1:], asked)
        channels, intensities = channels[seen], intensities[seen]

    colour = len(channels) == 3
    data = folder / ("intensities.h5" if colour else "intensities.tif")
    paths = [data, folder / "truth.h5", *(folder / name for name, _ in simulated.arrays)]
    paths += [folder / "reference.tif"] * ("beam" in faults)
    require_writable(paths, overwrite)
    require_not_inputs(paths, (*sources, *mask_files))
    with staged_files() as staged:
        if colour:
            write_dataset(staged(data), "intensities", intensities, colour)
        else:
            write_tiff(staged(data), intensities[0])
        write_dataset(staged(paths[1]), "truth", channels if colour else channels[0], colour)
        if "beam" in faults:
            write_tiff(staged(paths[-1]), reference[0])
        for (name, dataset), values in simulated.arrays.items():
            write_dataset(staged(folder / name), dataset, values)
    known = ["--real"] * asked.real
    for name in ("sparsity", "basis"):
        known += [f"--{name}", str(getattr(asked, name))] if getattr(asked, name) else []
    if (largest := _camera(asked).largest) and np.nanmax(intensities) >= largest:
        known += ["--saturation", f"{largest:.12g}"]
    many_lines = intensities.ndim == 3 and intensities.shape[1] >= 16  # or read as one 2-D frame
    return paths, [
        *simulated.options,
        *["--frame-axis", "0"] * many_lines,
        *known,
        str(data),
    ]


def _checked(asked: Simulation, simulator: Simulator) -> Simulation:
    """Refuse options that would have no effect, and fill in the model's defaults."""
    ModelSettings(sparsity=asked.sparsity, basis=asked.basis).require_sparsity()
    for name in sorted(
        {name for each in MODELS for name in find_model(each).simulator.takes} - {*simulator.takes}
    ):
        if getattr(asked, name) is not None:
            raise InputError(f"--model {asked.model} has no use for --{name.replace('_', '-')}.")
    if asked.kind not in (None, *simulator.kinds):
        offer = (
            f"Its kinds: {', '.join(simulator.kinds)}." if simulator.kinds else "Leave out --kind."
        )
        raise InputError(f"--model {asked.model} has no kind {asked.kind}. {offer}")
    if any(each is not None for each in _camera(asked)) and not asked.photons:
        raise InputError("--bits, --read-noise and --full-well count electrons: give --photons.")
    if asked.masks and asked.kind:
        raise InputError("--kind makes random masks, but --masks gives them. Leave out one.")
    if asked.noise_on and not asked.relative_noise:
        raise InputError("--noise-on says where --relative-noise goes. Give that option too.")
    if asked.fault and asked.noise_on == "waves":
        raise InputError("A --fault acts on intensities too, so the noise cannot be on the waves.")
    for name in ("shape", "signal"):
        if asked.object and getattr(asked, name):
            raise InputError(
                f"--{name} describes a built-in object. Give it or --object, not both."
            )
    signal = asked.signal or (None if asked.object or asked.sparsity else simulator.signal)
    kind = (
        asked.kind or ("phase" if asked.phase_levels else None) or next(iter(simulator.kinds), None)
    )
    return replace(asked, kind=kind, signal=signal, origin=asked.origin or simulator.origin)


def _object(
    asked: Simulation, shape: Shape, rng: np.random.Generator
) -> tuple[Array, tuple[Path, ...]]:
    """Return the field, with a first axis of one or three channels, and the files it came from."""
    if len(shape) > 3 or min(shape) < 2:
        raise InputError("--shape takes one to three sizes, each at least 2.")
    channels, sources = _read(asked.object) if asked.object else (np.empty((1, *shape)), ())
    if (asked.sparsity or 0) > channels[0].size:
        raise InputError(f"--sparsity is more than the field's {channels[0].size} values.")
    constraints = Constraints(asked.real, sparsity=asked.sparsity, basis=asked.basis)
    channels = (
        channels if asked.object else _built_in(asked, shape, constraints, rng)[None]
    ).astype(complex)
    for channel in channels:
        constraints.project(channel)
    return channels, sources


def _built_in(
    asked: Simulation, shape: Shape, constraints: Constraints, rng: np.random.Generator
) -> Array:
    """Make the built-in object that was asked for: a signal, a particle, or the diatom."""
    if asked.sparsity and asked.signal in (None, "gaussian"):
        paired = asked.real and asked.basis == "fourier"  # each frequency brings its negative
        count = max(asked.sparsity // 2, 1) if paired else asked.sparsity
        return constraints.synthesise(sparse_signal(shape, count, rng, asked.real and not paired))
    if asked.signal in KINDS:
        return particle(asked.signal, shape, rng, asked.real)
    if asked.signal in SIGNALS:
        return SIGNALS[asked.signal](shape, rng, asked.real)
    return abs(diatom(shape)) if asked.real else diatom(shape)


def _read(spec: str) -> tuple[Array, tuple[Path, ...]]:
    """Read the field of --object, with a first axis of channels, and return its files too."""
    loaded = read_array(spec, "field")
    values = loaded.values if loaded.colour else loaded.values[None]
    if values.ndim > 4 or not np.isfinite(values).all() or not values.any():
        raise InputError(
            f"{loaded.name} is not a field, which must have 1 to 3 axes and be finite and not 0."
        )
    return values, loaded.files


def _measure(
    simulated: Simulated,
    channels: Array,
    asked: Simulation,
    rng: np.random.Generator,
    is_scaled: bool = False,
) -> tuple[Array, Array]:
    """Return the field, scaled to give the photons asked for, and what the detector records.

    With `is_scaled`, the field is already in units of photons.
    """
    operator, channels = simulated.operator, channels.astype(np.complex64)
    intensities = np.stack([_intensities(operator, each, asked, rng) for each in channels])
    if asked.photons:
        exposure = 1 if is_scaled else asked.photons / intensities.mean()
        camera = _camera(asked)
        channels = channels * math.sqrt(exposure * camera.gain)
        intensities = camera.recorded(noise.photon_counts(intensities * exposure, rng), rng)
    if asked.gaussian_noise:
        intensities = noise.with_gaussian_noise(intensities, asked.gaussian_noise, rng)
    in_range = 1e-25 < intensities.max() < 1e30
    intensities = np.where(simulated.unmeasured, np.nan, intensities)
    if asked.origin == "center":
        intensities = np.fft.fftshift(intensities, tuple(range(2, intensities.ndim)))
    if asked.bits and not asked.gaussian_noise and np.isfinite(intensities).all():
        return channels, intensities.astype(np.min_scalar_type(2**asked.bits - 1))
    return channels, intensities.astype(np.float32 if in_range else np.float64)


def _camera(asked: Simulation) -> noise.Sensor:
    """Return the sensor that --bits, --read-noise and --full-well describe."""
    return noise.Sensor(asked.bits, asked.read_noise, asked.full_well)


def _measure_in_beam(
    simulated: Simulated, channels: Array, asked: Simulation, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the frames of the object in an aberrated beam, and those of that beam alone."""
    if len(channels) > 1 or "crossing" in (faults := asked.fault or {}):
        raise InputError("The fault beam does not go with a colour object, or with crossing.")
    beam = aberrated_beam(channels.shape[1:], faults["beam"])[None]
    beam, reference = _measure(simulated, beam, asked, rng)
    beam = beam / math.sqrt(_camera(asked).gain)
    return _measure(simulated, channels * beam, asked, rng, is_scaled=True)[1], reference


def _seen_part(shape: Shape, asked: Simulation) -> Any:
    """Return the index of the part of the object that the camera sees, for the fault crossing."""
    if asked.model != "near-field" or asked.kind != "open" or asked.masks:
        raise InputError("The fault crossing needs --model near-field, without masks.")
    pixels = round((asked.fault or {})["crossing"])
    if 2 * pixels + 2 > min(shape):
        raise InputError("The fault crossing leaves nothing of the object. Give fewer pixels.")
    return ..., *[slice(pixels, -pixels)] * len(shape)


def _intensities(
    operator: ForwardModel, field: Array, asked: Simulation, rng: np.random.Generator
) -> Array:
    """Return one field's intensities, with the faults and any --relative-noise applied."""
    if asked.relative_noise and asked.noise_on == "waves":
        return noise.with_wave_noise(operator.forward(field), asked.relative_noise, rng)
    intensities = seen_intensities(operator, field, asked.fault or {})
    if not asked.relative_noise:
        return intensities
    add = (
        noise.with_amplitude_noise if asked.noise_on == "amplitudes" else noise.with_intensity_noise
    )
    return add(intensities, asked.relative_noise, rng)
