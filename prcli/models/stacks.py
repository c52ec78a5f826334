"""Loading and simulation shared by the models that have one mask or filter for each frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.files.reading import Loaded, read_array
from prcli.models.base import Optics
from prcli.models.simulation import Simulation
from prcli.operators.base import Operator
from prcli.settings import ModelSettings, Settings
from prcli.simulate.masks import random_masks

MODULATOR = ("phase_levels", "mask_cell", "repeats")  # the options of `simulate` that masks take


def read_stack(spec: str, role: str, settings: Settings) -> Loaded:
    """Read a stack of masks or filters, and return it with the frames on the first axis.

    A short last axis behind two long ones is taken to count the frames, as is usual in MATLAB.
    """
    loaded = read_array(spec, role, settings.detector.max_memory)
    *picture, count = loaded.values.shape or (1,)
    if len(picture) != 2 or not count <= 16 < min(picture) or settings.detector.frame_axis == 0:
        return loaded
    note = f"Took the last axis of {loaded.name} for its {count} {role}."
    values = np.ascontiguousarray(np.moveaxis(loaded.values, -1, 0))
    return replace(loaded, values=values, notes=(*loaded.notes, note))


def stack_optics(
    loaded: Loaded,
    settings: Settings,
    noun: str,
    far_field: bool,
    make: Callable[[Array, Frames, Shape], Operator],
    any_size: bool = False,
) -> Optics:
    """Return the Optics of a model that has one mask or filter for each frame.

    `make` builds the operator from the selected masks, the frames and a frame's shape. `any_size`
    allows frames whose shape differs from the masks'.
    """
    values, model = loaded.values, settings.model

    def expected(stored_shape: Callable[[], Shape]) -> Expected:
        """Describe the number and shape of the frames that these masks or filters call for."""
        lone = settings.detector.frame_axis is None and _is_single_mask(values.shape, stored_shape)
        stack = values[None] if lone else values
        source = f"{loaded.name} has {len(stack)} {noun}{'' if lone else 's'}"
        if model.repeats > 1:
            source = f"{source} for {model.repeats} frames each"
        lit = [
            noun == "mask" and bool(model.levels or each.flat[0] or each.any()) for each in stack
        ]
        lit = [each for each in lit for _ in range(model.repeats)]
        shape = None if any_size else tuple(model.mask_cell * n for n in stack.shape[1:])
        return Expected("stack", len(lit), shape, far_field, source, lit, noun=noun)

    def build(frames: Frames, shape: Shape) -> Operator:
        """Build the operator from the masks or filters of the frames that were read."""
        return make(
            chosen(values[None] if len(shape) > values.ndim else values, frames, model),
            frames,
            shape[1:],
        )

    require_usable(loaded, model)
    return Optics(expected, build, loaded.files, loaded.notes)


def chosen(stack: Array, frames: Frames, model: ModelSettings) -> Array:
    """Return the mask, filter or distance of each frame, after applying --repeats and --frames."""
    stack = stack.repeat(model.repeats, axis=0) if model.repeats > 1 else stack
    return stack if frames.selected is None else stack[frames.selected]


def _is_single_mask(shape: Shape, stored_shape: Callable[[], Shape]) -> bool:
    """Say whether an array of this shape is one mask, as opposed to a stack of masks.

    A 2-D array may be either. A stack of 1-D masks has far fewer rows than columns, and the shape
    of the stored intensities decides the remaining cases.
    """
    if len(shape) != 2 or shape[0] < 16:
        return len(shape) == 1
    stored = stored_shape()
    if len(stored) != 2:
        return len(stored) > 2 and stored[0] != 3  # or three colours of 1-D frames
    return stored[0] > shape[0] or 2 * shape[0] >= shape[1] >= 24


def require_usable(loaded: Loaded, model: ModelSettings) -> None:
    """Raise InputError for masks or a matrix that are not finite, all zero, or complex "phases"."""
    parts = loaded.values.reshape(-1).view(loaded.values.real.dtype)
    extremes = np.array([parts.min(), parts.max()], float)
    if not np.isfinite(extremes).all():
        raise InputError(f"{loaded.name} holds NaN or infinite values. Replace them with 0.")
    if model.levels and np.iscomplexobj(loaded.values):
        option = "--phase-masks" if model.phase_masks else "--phase-levels"
        raise InputError(f"{loaded.name} is complex, not phases. Leave out {option}.")
    if not extremes.any() and not model.levels:
        raise InputError(f"{loaded.name} is all zero, so nothing was measured. Check the file.")


def modulator(model: ModelSettings | Simulation) -> dict[str, Any]:
    """Return an operator's `phase_levels` and `mask_cell` keywords for a modulator's masks."""
    levels = model.levels if isinstance(model, ModelSettings) else model.phase_levels
    return {"phase_levels": levels, "mask_cell": model.mask_cell or 1}


def given_masks(asked: Simulation) -> Loaded:
    """Read the first --count of the masks that `simulate --masks` names."""
    loaded = read_stack(str(asked.masks), "masks", Settings())
    require_usable(loaded, ModelSettings(phase_levels=asked.phase_levels))
    masks = loaded.values
    if masks.ndim == 1 or (masks.ndim == 2 and len(masks) >= 16):  # a lone mask
        masks = masks[None]
    if (asked.count or 0) > len(masks):
        raise InputError(
            f"--count is {asked.count}, but {loaded.name} has only {len(masks)} masks."
        )
    return replace(loaded, values=masks[: asked.count])


def simulated_masks(
    asked: Simulation, usual_count: int, shape: Shape, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Draw or read masks for a simulation, and return them with the options that describe them.

    The masks are as a file stores them: one value for each cell, and grey levels with
    --phase-levels.
    """
    cell = asked.mask_cell or 1
    if any(n % cell for n in shape):
        raise InputError(f"Cells of {cell} pixels do not fill a field of {shape_text(shape)}.")
    stored = (asked.count or usual_count, *(n // cell for n in shape))
    if asked.masks:
        masks = given_masks(asked).values
        if masks.shape[1:] != stored[1:]:
            raise InputError(
                f"The masks cover {shape_text(tuple(cell * n for n in masks.shape[1:]))} pixels,"
                f" but the object is {shape_text(shape)}. They must have one shape."
            )
    elif not asked.phase_levels:
        masks = random_masks(str(asked.kind), stored, rng)
    elif asked.kind == "phase":
        masks = rng.integers(asked.phase_levels, size=stored).astype(
            np.min_scalar_type(asked.phase_levels - 1)
        )
    else:
        raise InputError(f"--phase-levels is for --kind phase, not {asked.kind}.")
    given = {name: getattr(asked, name) for name in MODULATOR}
    return masks, [
        word
        for name, value in given.items()
        if value
        for word in (f"--{name.replace('_', '-')}", str(value))
    ]
