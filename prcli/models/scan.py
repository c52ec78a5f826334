"""A ptychographic scan: --positions, or a file that holds its translations."""

import math
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.files.positions import read_positions
from prcli.files.reading import read_array
from prcli.footprints import SCAN_LEAST, SCAN_PEAK
from prcli.lengths import Lengths
from prcli.models.base import Model, Optics
from prcli.models.memory import peak_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.operators.scan import Scan
from prcli.scan.job import scan_jobs
from prcli.settings import ModelSettings, Settings
from prcli.simulate import scan as simulated

_FRAME = 64
_NEAR = {"distance": 5e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
_OF_LIGHT = ("distances", "wavelength", "energy", "pixel_size")


def _load(settings: Settings) -> Optics:
    model = settings.model
    positions = read_positions(str(model.positions))
    probe = read_array(model.probe, "probe", settings.detector.max_memory) if model.probe else None
    unit = positions.unit or model.position_unit
    if positions.unit and model.position_unit:
        raise InputError(f"{positions.name} has a unit of its own. Leave out --position-unit.")
    if positions.lengths and not unit:
        raise InputError(f"{positions.name} has no unit that is known. Give --position-unit.")
    distance = _distance(model)

    def build(frames: Frames, shape: Shape) -> Scan:
        if len(shape) != 3 or frames.colour:
            raise InputError(
                f"{frames.name} is {shape_text(frames.intensities.shape)}, but a scan is one stack"
                " of 2-D frames. Save it as one, or for colour choose a --channel."
            )
        lengths = Lengths.of(settings, frames, 2)
        if distance is not None or unit:
            purpose = "A near-field scan" if distance else "A scan with positions in lengths"
            lengths.require(purpose, frames.name, far_field=distance is None)
        return Scan(
            positions.values if frames.selected is None else positions.values[frames.selected],
            None if probe is None else probe.values,
            shape=shape[1:],
            distance=distance,
            wavelength=lengths.wavelength,
            pixel_size=lengths.pixel_sizes,
            focus_distance=model.focus_distance,
            detector_distance=lengths.detector_distance,
            position_unit=unit,
        )

    count = len(positions.values)
    source = f"{positions.name} has {count} positions"
    expected = Expected(
        "stack",
        count,
        None,
        distance is None,
        source,
        noun="position",
        raster=True,
        solving=SCAN_LEAST,
    )
    files = (*positions.files, *(probe.files if probe else ()))
    return Optics(lambda _: expected, build, files, positions.notes)


def _expects(scan: Scan) -> Expected:
    return Expected(far_field=scan.traits.far_field)


def _memory(settings: Settings, stored: Shape) -> int:
    """The frames are the last two axes, and a raster may have two before them."""
    return peak_memory(SCAN_PEAK, settings, math.prod(stored[:-2]), stored[-2:])


def _distance(model: ModelSettings | Simulation) -> float | None:
    if not model.distances:
        return None
    if isinstance(model.distances, str) or len(model.distances) > 1 or not model.distances[0]:
        raise InputError(
            "A near-field scan has one distance, which is not 0: as in --distances 1m."
        )
    return model.distances[0]


def _on_a_film(asked: Simulation, channels: Array) -> Array:
    if channels.ndim != 3 or len(channels) > 1:
        raise InputError("A scan needs an object of two axes and one colour.")
    if asked.real or asked.sparsity:
        raise InputError("--model scan has no use for --real and --sparsity.")
    if asked.object:
        return channels
    return simulated.on_a_film(channels[0], np.random.default_rng([asked.seed, 1]))[None]


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    frame = (asked.frame_size or _FRAME,) * 2
    distance, kind = _distance(asked), str(asked.kind)
    light: dict[str, float] = {}
    options = ["--positions", str(folder / "positions.h5")]
    if kind != "near" and any(getattr(asked, name) for name in _OF_LIGHT):
        raise InputError("A simulated scan takes lengths only in the near field: add --kind near.")
    if kind == "near" and asked.origin:
        raise InputError("--origin is for the far field. Leave it out.")
    if kind == "near":
        given = ModelSettings(wavelength=asked.wavelength, energy=asked.energy)
        own = (distance, given.given_wavelength, asked.pixel_size)
        light = {name: value or _NEAR[name] for name, value in zip(_NEAR, own, strict=True)}
        for name, value in zip(
            ("distances", "wavelength", "pixel-size"), light.values(), strict=True
        ):
            options += [f"--{name}", f"{value:.12g}"]
    step = asked.step or simulated.probe_width(kind, frame) / 4
    positions = simulated.covering(shape, frame, step, 0)
    if len(positions) < 4:
        raise InputError(
            f"An object of {shape_text(shape)} leaves room for {len(positions)} positions. Make"
            " it larger, or --frame-size or --step smaller."
        )
    probe = simulated.aberrated_probe(kind, frame, rng)
    scan = Scan(positions, probe, field_shape=shape, **light)  # type: ignore[arg-type]
    stated = positions + (asked.position_error or 0) * rng.normal(size=positions.shape)
    arrays = {
        ("positions.h5", "positions"): stated,
        ("true_positions.h5", "positions"): positions,
        ("probe.h5", "probe"): probe.astype(np.complex64),
    }
    return Simulated(scan, arrays, options)


_SIMULATOR = Simulator(
    _simulate,
    (160, 176),
    (*_OF_LIGHT, "origin", "frame_size", "step", "position_error"),
    simulated.KINDS,
    prepare=_on_a_film,
)
MODEL = Model(_load, _SIMULATOR, scan_jobs, _expects, _memory)
