"""Small matrices that are kept in strips, and their 2-D FFT, one strip at a time.

A *strip* is 8 adjacent columns, stored line after line, so it is a panel as it stands. A matrix is
padded with zeros to whole strips along both axes, and held as an array with a row for each strip.

A 2-D FFT has two halves. `begin_fft` transforms a strip and writes it, transposed, across all the
strips of a target. Once that is full, `end_fft` transforms each of its strips. So a caller can end
one FFT, apply a pointwise step and begin the next FFT while a strip is in the fastest cache.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array, Shape
from prcli.kernels.aligned import aligned_zeros
from prcli.kernels.butterflies import write_block
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.lines import add_line, copy_line, pick, pick_scaled
from prcli.kernels.stages import (
    FORWARD,
    INVERSE,
    Stages,
    apply_stages,
    can_split,
    places_of,
    stages_of,
)
from prcli.kernels.vectors import WIDTH


def padded(length: int) -> int:
    """Round a length up to whole strips."""
    return -(-length // WIDTH) * WIDTH


def zero_strips(shape: Shape, dtype: Any) -> Array:
    """Return zeros that hold an array of this shape, with its last two axes in strips."""
    *stack, rows, columns = shape
    return aligned_zeros((*stack, padded(columns) // WIDTH, padded(rows) * WIDTH), dtype)


def in_strips(matrices: Array) -> Array:
    """Return a copy of a stack of complex matrices, in strips."""
    stack = zero_strips(matrices.shape, matrices.dtype)
    cut_strips(*_as_windows(np.ascontiguousarray(matrices)), stack)
    return stack


def add_stack(stack: Array, matrices: Array) -> None:
    """Add a stack in strips to a contiguous stack of matrices."""
    add_strips(*_as_windows(matrices), stack)


def _as_windows(matrices: Array) -> tuple[Array, Array, Shape]:
    """View a stack of matrices as one tall matrix, and return it with their corners and shape."""
    count, rows, columns = matrices.shape
    corners = np.arange(count)[:, None] * np.array([rows, 0], np.intp)
    return matrices.reshape(-1, columns), corners, (rows, columns)


class StripFFT(NamedTuple):
    """The tables and one thread's work arrays for unnormalised FFTs of a strip's columns.

    A length with a large prime factor is transformed by Bluestein's algorithm, as a convolution
    with a chirp. The stages are then those of the convolution's length. Otherwise `chirp` is empty.
    """

    stages: Stages
    places: Array  # as those of Stages. The padding's places are those of a line of zeros.
    panel: Array
    spare: Array  # a strip for the caller's use
    chirp: Array
    kernel: Array  # the spectrum of the conjugate chirp, divided by its length
    long_panels: Array


def strip_fft(length: int, dtype: Any) -> StripFFT:
    """Prepare the FFT of strips with this many lines."""
    if can_split(length):
        stages, chirp, kernel = stages_of(length, dtype), np.zeros(0, dtype), np.zeros(0, dtype)
        places = stages.places
    else:
        size = next(filter(can_split, itertools.count(padded(2 * length), 2 * WIDTH)))
        stages, places = stages_of(size, dtype), places_of(np.arange(length))
        chirp, kernel = (each.astype(dtype) for each in _chirps(length, size))
    lines = padded(length)
    places = np.pad(places, [(0, 0), (0, lines - length)], constant_values=lines * WIDTH)
    panel, spare = (aligned_zeros((count * WIDTH,), dtype) for count in (lines + 1, lines))
    long_panels = aligned_zeros((2, len(kernel) * WIDTH), dtype)
    return StripFFT(stages, places, panel, spare, chirp, kernel, long_panels)


def _chirps(length: int, size: int) -> tuple[Array, Array]:
    """Return Bluestein's chirp, and the filter that convolves `size` values with its conjugate."""
    steps = np.arange(length)
    chirp = np.exp(-1j * np.pi * (steps**2 % (2 * length)) / length)
    wrapped = np.zeros(size, complex)
    wrapped[steps] = wrapped[-steps] = chirp.conj()
    return chirp, np.fft.fft(wrapped) / size


@compiled
def begin_fft(fft: StripFFT, way: int, strip: Array, number: int, target: Array) -> None:
    """Transform the strip of this number, FORWARD or INVERSE, into 8 rows of the target."""
    _transform(fft, strip)
    places, first = fft.places[way], number * WIDTH * WIDTH
    for k in range(len(target)):
        write_block(fft.panel, places, k * WIDTH, target[k], first, WIDTH)


@compiled
def end_fft(fft: StripFFT, way: int, strip: Array, target: Array) -> None:
    """Transform a strip, FORWARD or INVERSE, into a target strip, which may be the same."""
    _transform(fft, strip)
    pick(fft.panel, fft.places[way], target)


@inlined
def _transform(fft: StripFFT, strip: Array) -> None:
    """Transform a strip into the panel, where `fft.places` finds each frequency."""
    if len(fft.chirp):
        _convolve(fft, strip)
    else:
        apply_stages(strip, fft.panel, fft.stages.radices, fft.stages.twiddles)


@inlined
def _convolve(fft: StripFFT, strip: Array) -> None:
    """Transform a strip by Bluestein's algorithm: multiply by a chirp, convolve, and multiply."""
    radices, twiddles, places = fft.stages
    first, second = fft.long_panels[0], fft.long_panels[1]
    pick_scaled(strip, fft.places[FORWARD], fft.chirp, first)
    first[len(fft.chirp) * WIDTH :] = 0
    apply_stages(first, first, radices, twiddles)
    pick_scaled(first, places[FORWARD], fft.kernel, second)
    apply_stages(second, second, radices, twiddles)
    pick_scaled(second, places[INVERSE], fft.chirp, fft.panel)


@compiled
def cut_strips(matrix: Array, corners: Array, shape: Shape, stack: Array) -> None:
    """Copy windows of this shape from a contiguous matrix into a stack in strips."""
    rows, columns = shape
    whole = columns // WIDTH
    for number in range(len(corners)):
        strips, top, left = stack[number], corners[number, 0], corners[number, 1]
        for first in range(0, rows, WIDTH):  # a few rows at a time, for long runs on both sides
            for k in range(whole):
                for i in range(first, min(first + WIDTH, rows)):
                    copy_line(matrix[top + i], left + k * WIDTH, strips[k], i * WIDTH)
        for i in range(rows):
            for j in range(whole * WIDTH, columns):
                strips[whole, i * WIDTH + j % WIDTH] = matrix[top + i, left + j]


@compiled
def add_strips(matrix: Array, corners: Array, shape: Shape, stack: Array) -> None:
    """Add the stack's windows to the matrix. This is the adjoint of `cut_strips`."""
    rows, columns = shape
    whole = columns // WIDTH
    for number in range(len(corners)):
        strips, top, left = stack[number], corners[number, 0], corners[number, 1]
        for first in range(0, rows, WIDTH):
            for k in range(whole):
                for i in range(first, min(first + WIDTH, rows)):
                    add_line(strips[k], i * WIDTH, matrix[top + i], left + k * WIDTH)
        for i in range(rows):
            for j in range(whole * WIDTH, columns):
                matrix[top + i, left + j] += strips[whole, i * WIDTH + j % WIDTH]
