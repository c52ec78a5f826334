"""Resamples a problem's data: for quick statistics, for cross-validation and for the bootstrap."""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.problem.problem import Problem

HELD_OUT_FRACTION = 0.08  # of the pixels, which a fit leaves out so that they can test it
SAMPLE_SIZE = 1 << 16  # pixels that suffice for a statistic: a variance is then good to about 0.5%


def even_sample(values: Array) -> Array:
    """Return about SAMPLE_SIZE evenly spread values of an array, or all if it is small.

    The stride is odd, so that the sample does not keep to a few columns.
    """
    return np.asarray(values.flat[:: (values.size // SAMPLE_SIZE) | 1])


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
