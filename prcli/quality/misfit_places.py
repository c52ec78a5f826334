"""Finds whether a fit's misfit is concentrated at the detector's edge or in certain frames."""

import functools

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import padding
from prcli.problem.problem import Problem
from prcli.quality.thresholds import CONCENTRATED_MISFIT

_RIM = 1 / 8  # the width of the detector's rim at each edge, as a fraction of the frame's width


def squared_misfits(problem: Problem, field: Array) -> Array:
    """Return each pixel's squared amplitude misfit in the data's shape; NaN where unmeasured."""
    misfits = (problem.amplitudes - problem.operator.moduli(field)) ** 2
    return problem.operator.natural(np.where(problem.measured, misfits, np.nan))


def lies_at_rim(problem: Problem, misfits: Array) -> bool:
    """Say whether the squared misfits are clearly larger near the frames' edges than inside."""
    operator = problem.operator
    if not operator.traits.exposures or problem.origin_is_open:
        return False
    if operator.traits.far_field:
        misfits = np.fft.fftshift(misfits, tuple(range(1, misfits.ndim)))
    sides = np.subtract(misfits.shape[1:], 2 * padding(operator)).clip(1)
    misfits = misfits[(slice(None), *map(slice, sides))]
    edges = [abs((np.arange(side) + 0.5) / side - 0.5) > 0.5 - _RIM for side in sides]
    rim = functools.reduce(np.logical_or.outer, edges)
    at_rim, inside = _measured_mean(misfits[:, rim]), _measured_mean(misfits[:, ~rim])
    return at_rim > CONCENTRATED_MISFIT * inside > 0


def worst_frames(misfits: Array) -> list[int]:
    """List the frames whose mean squared misfit is clearly larger than the median frame's."""
    if misfits.ndim == 1:
        return []
    means = np.array([_measured_mean(frame) for frame in misfits])
    return np.flatnonzero(means > CONCENTRATED_MISFIT * np.median(means)).tolist()


def misfit_place(problem: Problem, field: Array) -> str:
    """Return a phrase that says where the misfit lies, such as "mostly at the detector's rim"."""
    misfits = squared_misfits(problem, field)
    places = ["at the detector's rim"] if lies_at_rim(problem, misfits) else []
    if frames := worst_frames(misfits):
        listed = ", ".join(map(str, frames[:8]))
        places.append(f"in frame{'s' * (len(frames) > 1)} {listed} (counting from 0)")
    return f"mostly {' and '.join(places)}" if places else "spread over all the data"


def _measured_mean(values: Array) -> float:
    """Return the mean of the values that are not NaN, or 0 if there are none."""
    known = values[~np.isnan(values)]
    return float(known.mean(dtype=float)) if known.size else 0.0
