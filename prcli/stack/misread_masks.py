"""Other ways to read the masks after a failed fit, each with the advice to give if it fits."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import UNMEASURED
from prcli.operators.abilities import Imaged, Masked
from prcli.operators.masks import CodedDiffraction
from prcli.operators.modulator import phasors
from prcli.problem.constraints import Constraints
from prcli.problem.problem import Problem
from prcli.settings import ModelSettings

Alternative = tuple[str, Callable[[], Problem]]
# The usual numbers of units to a turn, and what they are.
_LEVELS = {1: "turns", 2 * math.pi: "radians", 256: "grey levels", 360: "degrees"}
_LEVELS |= dict.fromkeys((1024, 4096, 65536), "grey levels")
_SPAN_SLACK = 0.98  # a turn may be this fraction of the values' range, which rounding can stretch


def other_masks(problem: Problem, model: ModelSettings) -> Iterator[Alternative]:
    """Yield (advice, function that poses the problem) for each likely mistake about the masks.

    The mistakes are a wrong unit of phase, cells that were taken for zero padding, and frames that
    are one step out of order.
    """
    operator = problem.operator
    if isinstance(operator, Masked):
        units, cells = list(_other_units(problem, operator, model)), _larger_cells(operator, model)
        yield from units
        for cell in cells:
            option = f"--mask-cell {cell * model.mask_cell}"
            pose = functools.partial(_with_cells, lambda: problem, cell)
            yield f"the masks look like cells: give {option}", pose
            for advice, in_units in units[:1]:
                yield f"{advice}, and {option}", functools.partial(_with_cells, in_units, cell)
    if operator.traits.exposures and operator.frames > 2:
        for step, frame, mask in ((1, "first", "last"), (-1, "last", "first")):
            advice = "the frames are one step out of order:"
            advice += f" remove the {frame} frame and the {mask} mask or distance"
            yield advice, functools.partial(_out_of_step, problem, step * model.repeats)


def _other_units(problem: Problem, operator: Masked, model: ModelSettings) -> Iterator[Alternative]:
    """Yield the readings of the mask values as phases, in the two smallest units that span them."""
    if operator.turns is not None and model.levels:
        values = operator.turns.reshape(operator.masks.shape) * model.levels
    elif not operator.masks.imag.any():
        values = operator.masks.real * operator.scale
    else:
        return
    span = float(np.ptp(values))
    possible = [each for each in _LEVELS if each > _SPAN_SLACK * span and each != model.levels]
    for levels in possible[:2]:
        option = "--phase-masks" if levels == 2 * math.pi else f"--phase-levels {levels}"
        if model.levels:
            option += f" instead of {'--phase-masks' if model.phase_masks else f'{model.levels:g}'}"
        pose = functools.partial(_with_phases, problem, operator, values, levels)
        yield f"the masks look like {_LEVELS[levels]}: give {option}", pose


def _with_phases(problem: Problem, operator: Masked, values: Array, levels: float) -> Problem:
    """Return the problem with the masks replaced by phases, of which `levels` make a turn."""
    masks = phasors(values * (2 * math.pi / levels)).astype(operator.dtype)
    return replace(problem, operator=operator.with_masks(masks))


def _larger_cells(operator: Masked, model: ModelSettings) -> list[int]:
    """List the mask cell sizes, in pixels, that could explain frames larger than the masks.

    Such frames are otherwise taken to be oversampled by zero padding.
    """
    if not isinstance(operator, Imaged) or not operator.traits.far_field or model.mask_pixel_size:
        return []
    most = int(np.floor_divide(operator.data_shape[1:], operator.field_shape).min())
    return sorted({most, most // 2, most // 3, most // 4} - {0, 1}, reverse=True)


def _with_cells(pose: Callable[[], Problem], cell: int) -> Problem:
    """Pose the problem with each mask value covering a cell of this many pixels a side."""
    problem = pose()
    operator = cast(Masked, problem.operator)
    cells = CodedDiffraction(operator.masks, operator.data_shape[1:], mask_cell=cell)
    return replace(
        problem,
        operator=cells.prepared(operator.dtype, operator.threads),
        constraints=Constraints(),
        regulariser=None,
    )


def _out_of_step(problem: Problem, step: int) -> Problem:
    """Return the problem with mask l paired with frame l + step. Unpaired masks get no data."""
    data = np.roll(problem.data, -step, axis=0)
    data[slice(-step, None) if step > 0 else slice(-step)] = UNMEASURED
    return replace(problem, data=data)
