"""The straight-line pieces of an FFT that transforms 8 sequences at once. See kernels.stages."""

import cmath
import math
from collections.abc import Sequence

from prcli.kernels.compile import unrolled
from prcli.kernels.vectors import WIDTH, Line, Memory, Number

RADICES = (8, 4, 2, 3, 5, 7, 11, 13)  # the lengths of the butterflies


def dft(points: Sequence[Line]) -> list[Line]:
    """Return the discrete Fourier transform of a few points, by Cooley and Tukey's recursion."""
    length = len(points)
    if length == 2:
        return [points[0] + points[1], points[0] - points[1]]
    factor = next(each for each in range(2, length + 1) if length % each == 0)
    if factor == length:
        return _odd_dft(points)
    short = length // factor
    parts = [dft(points[j::factor]) for j in range(factor)]
    joined = [
        dft([parts[j][k] * _root(j * k, length) for j in range(factor)]) for k in range(short)
    ]
    return [joined[k % short][k // short] for k in range(length)]


def _odd_dft(points: Sequence[Line]) -> list[Line]:
    """Sum the transform of an odd number of points directly.

    The sums of opposite points meet only cosines, and their differences only sines.
    """
    length = len(points)
    half = range(1, length // 2 + 1)
    sums = [points[j] + points[-j] for j in half]
    differences = [points[j] - points[-j] for j in half]
    spectrum = [sum(sums, points[0])] * length
    for k in half:
        roots = [_root(j * k, length) for j in half]
        cosines = [each * root.real for each, root in zip(sums, roots, strict=True)]
        sines = [each * (1j * root.imag) for each, root in zip(differences, roots, strict=True)]
        even, odd = sum(cosines, points[0]), sum(sines[1:], sines[0])
        spectrum[k], spectrum[-k] = even + odd, even - odd
    return spectrum


def _root(power: int, length: int) -> complex:
    """Return exp(-2 pi i power / length), which is exact for whole quarter turns."""
    quarters, rest = divmod(4 * power, length)
    return complex((-1j) ** quarters * cmath.exp(-0.5j * math.pi * rest / length))


@unrolled
def stage(
    source: Memory, panel: Memory, blocks: Number, radix: Number, step: Number, twiddles: Memory
) -> None:
    """Write one stage of a source's FFT to a panel. Both have `blocks` of `radix * step` lines.

    In each block, butterfly j replaces the lines j, j + step, j + 2 step... by their DFT, times the
    j-th run of `radix` twiddle factors. The first run is all ones, and is not applied.
    """
    for length in RADICES:
        with radix.equals(length), blocks.loop(0) as block:
            start = block * step * length
            places = [(start + step * k) * WIDTH for k in range(length)]
            for place, line in zip(places, dft([source.line(at) for at in places]), strict=True):
                panel.put(place, line)
            with step.loop(1) as j:
                places = [at + j * WIDTH for at in places]
                for k, line in enumerate(dft([source.line(at) for at in places])):
                    panel.put(places[k], line * twiddles[j * length + k] if k else line)


@unrolled
def read_block(matrix: Memory, at: Number, stride: Number, panel: Memory, to: Number) -> None:
    """Copy a line from each of 8 rows of a matrix, transposed, to adjacent lines of a panel."""
    for k, line in enumerate(_transposed([matrix.line(at + stride * k) for k in range(WIDTH)])):
        panel.put(to + k * WIDTH, line)


@unrolled
def write_block(
    panel: Memory, places: Memory, first: Number, matrix: Memory, to: Number, stride: Number
) -> None:
    """Copy a panel's lines at 8 of these places, transposed, to 8 rows of a matrix."""
    for k, line in enumerate(_transposed([panel.line(places[first + k]) for k in range(WIDTH)])):
        matrix.put(to + stride * k, line)


def _transposed(block: list[Line]) -> list[Line]:
    """Transpose a block of 8 lines. Its side is 2³, so three perfect shuffles do that."""
    half = WIDTH // 2
    for _ in range(3):
        block = [line for k in range(half) for line in block[k].interleaved(block[k + half])]
    return block
