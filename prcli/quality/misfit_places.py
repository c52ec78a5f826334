"""Where on the detector, or in which frames, a fit's misfit is gathered."""

import functools

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import padding
from prcli.problem.problem import Problem

_RIM = 1 / 8  # of a frame's width, at each edge
_GATHERED = 1.5  # times the mean squared misfit elsewhere


def squared_misfits(problem: Problem, field: Array) -> Array:
    """Return each measurement's squared misfit of amplitude in the data's shape, or NaN."""
    misfits = (problem.amplitudes - problem.operator.moduli(field)) ** 2
    return problem.operator.natural(np.where(problem.measured, misfits, np.nan))


def lies_at_rim(problem: Problem, misfits: Array) -> bool:
    """Say whether the misfit is clearly larger near the frames' edges than in their middle."""
    operator = problem.operator
    if not operator.traits.exposures or problem.origin_is_open:
        return False
    if operator.traits.far_field:
        misfits = np.fft.fftshift(misfits, tuple(range(1, misfits.ndim)))
    sides = np.subtract(misfits.shape[1:], 2 * padding(operator)).clip(1)
    misfits = misfits[(slice(None), *map(slice, sides))]
    edges = [abs((np.arange(side) + 0.5) / side - 0.5) > 0.5 - _RIM for side in sides]
    rim = functools.reduce(np.logical_or.outer, edges)
    return _mean(misfits[:, rim]) > _GATHERED * _mean(misfits[:, ~rim]) > 0


def worst_frames(misfits: Array) -> list[int]:
    """List the frames whose misfit is clearly larger than that of the median frame."""
    if misfits.ndim == 1:
        return []
    means = np.array([_mean(frame) for frame in misfits])
    return np.flatnonzero(means > _GATHERED * np.median(means)).tolist()


def misfit_place(problem: Problem, field: Array) -> str:
    """Say in a few words where the misfit lies."""
    misfits = squared_misfits(problem, field)
    places = ["at the detector's rim"] if lies_at_rim(problem, misfits) else []
    if frames := worst_frames(misfits):
        listed = ", ".join(map(str, frames[:8]))
        places.append(f"in frame{'s' * (len(frames) > 1)} {listed} (counting from 0)")
    return f"mostly {' and '.join(places)}" if places else "spread over all the data"


def _mean(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean(dtype=float)) if known.size else 0.0
