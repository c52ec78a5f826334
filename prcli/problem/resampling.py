"""Resamples a problem's data, for cross-validation and for the bootstrap."""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem


def held_out_pixels(
    problem: Problem, share: float, rng: np.random.Generator, in_every_frame: bool = False
) -> Array:
    """Mark a random share of the measured pixels, for a fit to predict without seeing them.

    With `in_every_frame` all frames lose the same pixels, since two frames may share a mask.
    """
    draws: Array
    if in_every_frame:
        draws = rng.random(problem.data.shape[1:])
    else:
        draws = rng.random(problem.data.shape, np.float32)
    return np.asarray((draws < share) & problem.measured)


def misfits_with_random_signs(problem: Problem, moduli: Array, rng: np.random.Generator) -> Array:
    """Return the amplitudes' misfits, each with a random sign, as the wild bootstrap takes them."""
    misfits = problem.amplitudes
    misfits -= moduli
    misfits *= 2 * rng.integers(2, size=misfits.shape, dtype=np.int8) - 1
    return misfits


def with_amplitudes(problem: Problem, amplitudes: Array) -> Problem:
    """Return the problem with these amplitudes as its data, at the pixels that it had measured.

    The array is changed in place, to save memory.
    """
    data = np.abs(amplitudes, out=amplitudes)
    np.copyto(data, problem.data, where=~problem.measured)
    return replace(problem, data=data)
