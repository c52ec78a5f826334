"""Coded diffraction: --masks."""

from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.errors import InputError
from prcli.lengths import Lengths
from prcli.models.base import Model, Optics
from prcli.models.memory import stack_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.models.stacks import MODULATOR, modulator, read_stack, simulated_masks, stack_optics
from prcli.operators.base import Operator
from prcli.operators.masks import CodedDiffraction
from prcli.settings import Settings
from prcli.simulate.masks import KINDS as MASK_KINDS
from prcli.stack.job import expected_by, stack_jobs

_DEFAULT_MASKS = 8  # how many masks `prcli simulate` draws without --count


def _load(settings: Settings) -> Optics:
    """Read the masks that --masks names, for a far-field camera."""
    loaded = read_stack(str(settings.model.masks), "masks", settings)
    if loaded.values.ndim > 4:
        raise InputError(
            f"{loaded.name} is {shape_text(loaded.values.shape)}, but masks have one axis for the"
            " frames and at most three more."
        )

    def make(masks: Array, frames: Frames, shape: Shape) -> Operator:
        """Build the operator. With --mask-pixel-size, the lengths give the pattern's period."""
        period = None
        if pitch := settings.model.mask_pixel_size:
            lengths = Lengths.of(settings, frames, len(shape))
            lengths.require("--mask-pixel-size", frames.name, far_field=True)
            period = [size / pitch for size in lengths.far_field_sizes()]
        return CodedDiffraction(masks, shape, period=period, **modulator(settings.model))

    return stack_optics(
        loaded, settings, "mask", True, make, any_size=bool(settings.model.mask_pixel_size)
    )


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Draw or read the masks for `prcli simulate`, and build their far-field operator."""
    masks, options = simulated_masks(asked, _DEFAULT_MASKS, shape, rng)
    frame_shape = tuple((asked.pad or 1) * n for n in shape)
    operator = CodedDiffraction(masks, frame_shape, repeats=asked.repeats or 1, **modulator(asked))
    options = ["--masks", str(folder / "cdp.h5"), *options]
    return Simulated(operator.prepared(complex, 1), {("cdp.h5", "masks"): masks}, options)


_SIMULATOR = Simulator(
    _simulate, (128, 160), ("count", "pad", "origin", "masks", *MODULATOR), MASK_KINDS
)
MODEL = Model(_load, _SIMULATOR, stack_jobs, expected_by, stack_memory)
