"""The model of a ptychographic scan: how it is loaded from files, and how it is simulated."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.files.columns import Positions
from prcli.files.positions import read_positions, usable_values
from prcli.files.reading import read_array
from prcli.files.source import Header
from prcli.footprints import SCAN_PEAK
from prcli.lengths import Lengths, as_turned
from prcli.models.base import Model, Optics
from prcli.models.memory import peak_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.operators.scan import Scan
from prcli.scan.job import scan_jobs
from prcli.scan.packed import require_resources
from prcli.settings import ModelSettings, Settings
from prcli.simulate import scan as simulated

# The defaults of a simulation: a frame's side in pixels, and the near field's lengths in metres.
_FRAME_SIZE = 64
_NEAR_FIELD = {"distance": 5e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
_LENGTH_OPTIONS = ("distances", "wavelength", "energy", "pixel_size")


def _load(settings: Settings) -> Optics:
    """Read the scan positions and any probe, and return how to build the operator from frames."""
    require_resources(settings)
    model, steps = settings.model, settings.model.scan_step or ()
    probe = read_array(model.probe, "probe", settings.detector.max_memory) if model.probe else None
    distance, positions, unit = _distance(model), None, 1.0 if steps else None
    expected = Expected(far_field=distance is None, noun="position", raster=True)
    if model.positions:
        positions = read_positions(
            model.positions,
            model.position_columns,
            model.trigger_column,
            settings.detector.max_memory,
        )
        unit, count = _position_unit(positions, model.position_unit), len(positions.values)
        source = f"{positions.name} has {count} positions"
        expected = replace(
            expected, count=count, source=source, column_major=positions.column_major
        )

    def build(frames: Frames, shape: Shape) -> Scan:
        """Make the `Scan` for these frames, with the geometry from the options and the files."""
        if len(shape) != 3 or frames.colour:
            raise InputError(
                f"{frames.name} is {shape_text(frames.intensities.shape)}, but a scan is one stack"
                " of 2-D frames. Save it as one, or for colour choose a --channel."
            )
        places = usable_values(positions, frames.selected) if positions else _raster(steps, frames)
        beside = positions.header if positions else Header()
        lengths = Lengths.of(settings, frames, 2)
        lengths = replace(lengths, doubts=(*dict.fromkeys((*lengths.doubts, *beside.doubts)),))
        field_pixel_size = _field_pixel_size(settings, frames, beside)
        if distance is not None:
            lengths.require("A near-field scan", frames.name, far_field=False)
        elif unit and not field_pixel_size:
            purpose, otherwise = "A scan with positions in lengths", "Or give --field-pixel-size."
            lengths.require(purpose, frames.name, far_field=True, otherwise=otherwise)
        return Scan(
            places,
            None if probe is None else probe.values,
            shape=shape[1:],
            distance=distance,
            wavelength=lengths.wavelength,
            pixel_size=lengths.pixel_sizes,
            focus_distance=model.focus_distance,
            detector_distance=lengths.detector_distance,
            position_unit=unit,
            field_pixel_size=field_pixel_size,
            rotation=model.scan_rotation,
        )

    files = (*(positions.files if positions else ()), *(probe.files if probe else ()))
    return Optics(lambda _: expected, build, files, positions.notes if positions else ())


def _position_unit(positions: Positions, given: float | None) -> float | None:
    """Return the positions' unit in metres, or None if they are in field pixels.

    --position-unit overrules the usual unit of a format, but not one that the file names.
    """
    if positions.stated_unit and positions.unit and given:
        if not math.isclose(given, positions.unit):
            raise InputError(
                f"{positions.name} has a unit of its own, {positions.stated_unit}."
                " Leave out --position-unit."
            )
    elif positions.lengths and not (given or positions.unit):
        stated = f" ('{positions.stated_unit}')" * bool(positions.stated_unit)
        raise InputError(
            f"{positions.name} has no unit that is known{stated}. Give --position-unit."
        )
    return given or positions.unit


def _raster(steps: Sequence[float], frames: Frames) -> Array:
    """Return the positions that --scan-step gives the frames that were read, in metres."""
    if frames.geometry.raster is None:
        raise InputError(
            f"--scan-step needs data with four axes, two of them the raster's, but {frames.name}"
            " is one stack of frames.\nSave it with four, or give --positions."
        )
    places = np.column_stack(np.unravel_index(list(frames.numbers), frames.geometry.raster))
    return np.asarray(places * np.array(steps))


def _field_pixel_size(settings: Settings, frames: Frames, beside: Header) -> Sequence[float] | None:
    """Return the size of the field's pixel, if an option or a file gives it, adjusted for a crop.

    Options that give the geometry overrule a stored size.
    """
    model = settings.model
    size = model.field_pixel_size
    if not (size or model.distances or model.detector_distance or model.pixel_size):
        size = frames.geometry.field_pixel_size or beside.field_pixel_size
    return as_turned(np.divide(size, frames.geometry.kept), settings, frames) if size else None


def _expects(scan: Scan) -> Expected:
    """Say how the frames for this operator may be laid out, and whether they are far fields."""
    return Expected(far_field=scan.traits.far_field, raster=True)


def _memory(settings: Settings, stored: Shape) -> int:
    """Estimate the peak memory in bytes, from the shape of the stored data.

    The frames are the last two axes, and a raster may have two before them.
    """
    return peak_memory(SCAN_PEAK, settings, math.prod(stored[:-2]), stored[-2:])


def _distance(model: ModelSettings | Simulation) -> float | None:
    """Return the one distance of a near-field scan, or None for the far field."""
    if not model.distances:
        return None
    if isinstance(model.distances, str) or len(model.distances) > 1 or not model.distances[0]:
        raise InputError(
            "A near-field scan has one distance, which is not 0: as in --distances 1m."
        )
    return model.distances[0]


def _on_a_film(asked: Simulation, channels: Array) -> Array:
    """Check the object to simulate, and put a built-in one on a textured support film."""
    if channels.ndim != 3 or len(channels) > 1:
        raise InputError("A scan needs an object of two axes and one colour.")
    if asked.real or asked.sparsity:
        raise InputError("--model scan has no use for --real and --sparsity.")
    if asked.object:
        return channels
    return simulated.on_a_film(channels[0], np.random.default_rng([asked.seed, 1]))[None]


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Build a simulated scan: its operator, probe and positions, and the options to solve it."""
    frame = (asked.frame_size or _FRAME_SIZE,) * 2
    distance, kind = _distance(asked), str(asked.kind)
    light: dict[str, float] = {}
    options = ["--positions", str(folder / "positions.h5")]
    if kind != "near" and any(getattr(asked, name) for name in _LENGTH_OPTIONS):
        raise InputError("A simulated scan takes lengths only in the near field: add --kind near.")
    if kind == "near" and asked.origin:
        raise InputError("--origin is for the far field. Leave it out.")
    if kind == "near":
        given = ModelSettings(wavelength=asked.wavelength, energy=asked.energy)
        own = (distance, given.given_wavelength, asked.pixel_size)
        light = {
            name: value or _NEAR_FIELD[name] for name, value in zip(_NEAR_FIELD, own, strict=True)
        }
        for name, value in zip(
            ("distances", "wavelength", "pixel-size"), light.values(), strict=True
        ):
            options += [f"--{name}", f"{value:.12g}"]
    step = asked.step or simulated.probe_width(kind, frame) / 4
    positions = simulated.covering(shape, frame, step, 0)
    if "travel" in (asked.fault or {}):
        positions = simulated.lines(shape, frame, step)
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
    (*_LENGTH_OPTIONS, "origin", "frame_size", "step", "position_error"),
    simulated.KINDS,
    prepare=_on_a_film,
)
MODEL = Model(_load, _SIMULATOR, scan_jobs, _expects, _memory)
