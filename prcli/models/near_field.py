"""Propagation over a short distance, with or without masks: --distances."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.files.distances import read_distances
from prcli.footprints import STACK_LEAST
from prcli.job import Inputs, Work
from prcli.lengths import Lengths
from prcli.memory import require_memory
from prcli.models.base import Model, Optics
from prcli.models.memory import stack_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.models.stacks import (
    MODULATOR,
    chosen,
    modulator,
    read_stack,
    simulated_masks,
    stack_optics,
)
from prcli.operators.abilities import is_hologram, numerical_aperture, padding
from prcli.operators.base import Operator
from prcli.operators.masked_near_field import MaskedNearField
from prcli.operators.near_field import NearField
from prcli.plans.hologram import focused, without_twin
from prcli.plans.pupil import with_background
from prcli.plans.smooth import solve_smoothly
from prcli.settings import ModelSettings, Settings
from prcli.simulate.masks import KINDS as MASK_KINDS
from prcli.stack.job import expected_by, stack_jobs
from prcli.stack.padding import PaddingJob
from prcli.stack.recipe import SMOOTH, Recipe

# The defaults of `prcli simulate`. Lengths are in metres.
_DEFAULT_MASKS = 4
_DEFAULT_WAVELENGTH = 650e-9
_DEFAULT_PIXEL_SIZE = 5e-6
_DEFOCUS_DISTANCES = (-2e-3, -1e-3, 0.0, 1e-3, 2e-3)  # without masks
_MASK_DISTANCES = (2e-3,)  # from the masks to the detector


def _load(settings: Settings) -> Optics:
    """Read the propagation distances, and the masks if --masks is given too."""
    model = settings.model
    distances, files = _distances(model.distances or (), settings.detector.max_memory)

    def make(masks: Array | None, frames: Frames, shape: Shape, count: int = 0) -> Operator:
        """Build the near-field operator for the frames that were read, with or without masks."""
        lengths = Lengths.of(settings, frames, len(shape))
        lengths.require("--distances", frames.name, far_field=False)
        light: tuple[Any, Any] = lengths.wavelength, lengths.pixel_sizes
        _require_room_for_padding(settings, (len(frames.numbers), *shape))
        each = chosen(distances, frames, model) if len(distances) > 1 else distances
        if masks is None:
            planes = np.broadcast_to(each, count).tolist()
            return NearField(shape, planes, *light, model.stated_padding, model.na)
        camera: dict[str, Any] = {"frame_shape": shape, "mask_pixel_size": model.mask_pixel_size}
        return MaskedNearField(
            masks,
            each.tolist(),
            light[0],
            light[1],
            model.stated_padding,
            **camera,
            **modulator(model),
        )

    if model.masks:
        loaded = read_stack(model.masks, "masks", settings)
        optics = stack_optics(
            loaded,
            settings,
            "mask",
            False,
            make,
            any_size=loaded.values.ndim > 2 or bool(model.mask_pixel_size),
        )
        return replace(optics, files=(*optics.files, *files))
    count = len(distances) * model.repeats if len(distances) > 1 else None
    source = f"--distances has {len(distances)} distances"
    source += f" for {model.repeats} frames each" if model.repeats > 1 else ""
    expected = Expected("stack", count, None, False, source, noun="distance")
    return Optics(
        lambda _: expected, lambda frames, shape: make(None, frames, shape[1:], shape[0]), files
    )


def _require_room_for_padding(settings: Settings, shape: Shape) -> None:
    """Raise an error if frames of this shape do not fit in memory once --padding is added."""
    if pixels := settings.model.stated_padding:
        padded = (shape[0], *(side + 2 * pixels for side in shape[1:]))
        what = f"With --padding {pixels}, the field ({shape_text(padded[1:])})"
        remedy = "Give a smaller --padding, or --padding auto."
        require_memory(STACK_LEAST.size(padded), what, remedy, settings.detector.max_memory)


def _distances(
    given: tuple[float, ...] | str, max_memory: int | None = None
) -> tuple[Array, tuple[Path, ...]]:
    """Return the distances in metres, given as numbers or a file's name, and the files read."""
    if not isinstance(given, str):
        return np.array(given), ()
    loaded = read_distances(given, max_memory)
    return loaded.values, loaded.files


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Build the operator for `prcli simulate`: a defocus stack, or masks in the near field."""
    masked = asked.masks or asked.kind != "open"
    if not masked and any(getattr(asked, name) for name in MODULATOR):
        raise InputError(
            "--phase-levels, --mask-cell and --repeats describe masks: choose their --kind."
        )
    if asked.count and not masked:
        raise InputError("--count counts masks: choose their --kind. Planes go in --distances.")
    given = ModelSettings(
        wavelength=asked.wavelength, energy=asked.energy, pixel_size=asked.pixel_size
    )
    default = _MASK_DISTANCES if masked else _DEFOCUS_DISTANCES
    distances = _distances(asked.distances or default)[0].tolist()
    light = given.given_wavelength or _DEFAULT_WAVELENGTH, given.pixel_size or _DEFAULT_PIXEL_SIZE
    options = ["--distances", ",".join(f"{z:.12g}" for z in distances)]
    options += ["--wavelength", f"{light[0]:.12g}", "--pixel-size", f"{light[1]:.12g}"]
    if not masked:
        return Simulated(NearField(shape, distances, *light), {}, options)
    count = len(distances) if len(distances) > 1 else _DEFAULT_MASKS
    masks, shown = simulated_masks(asked, count, shape, rng)
    operator = MaskedNearField(
        masks, distances, *light, repeats=asked.repeats or 1, **modulator(asked)
    ).prepared(complex, 1)
    options += ["--masks", str(folder / "masks.h5"), *shown]
    return Simulated(operator, {("masks.h5", "masks"): masks}, options)


def _jobs(inputs: Inputs, operator: Operator) -> Work:
    """Return the reconstruction jobs for a near-field operator.

    Without masks, a hologram's distance may be refined first, and a background subtracted from the
    frames of a pupil. Unless the operator is padded already, the job also decides on padding.
    """
    kind = None if padding(operator) else PaddingJob
    if isinstance(operator, MaskedNearField):
        return stack_jobs(inputs, operator, kind=kind)
    preparations = []
    if is_hologram(operator):
        preparations.append(focused)
    if numerical_aperture(operator):
        preparations.append(with_background)
    plain = Recipe(preparations=tuple(preparations))
    smooth_plan = functools.partial(solve_smoothly, with_few_data=without_twin)
    smooth = replace(plain, plan=smooth_plan, judge=SMOOTH.judge)
    return stack_jobs(inputs, operator, plain, smooth, kind)


_TAKES = ("count", "distances", "wavelength", "energy", "pixel_size", "masks", *MODULATOR)
_SIMULATOR = Simulator(_simulate, (128, 160), _TAKES, ("open", *MASK_KINDS))
MODEL = Model(_load, _SIMULATOR, _jobs, expected_by, stack_memory)
