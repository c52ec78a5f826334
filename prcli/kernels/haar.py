"""Denoises a periodic field by shrinking its undecimated Haar wavelet coefficients.

PyWavelets' stationary transform takes only lengths that are multiples of 2**levels, and a solver
calls this twice a pass. To work along one axis, each loop flattens that axis and all later ones
into rows, in which neighbours along the axis are a fixed shift apart.
"""

import math
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.pointwise import HALF, ONE, TINY, ZERO, power, scaled


class HaarShrinkage:
    """A wavelet denoiser for fields of one shape.

    It keeps its work arrays between calls, since touching new memory costs more than the
    arithmetic.
    """

    def __init__(self, shape: Shape, dtype: Any, levels: int) -> None:
        self._room = np.empty((levels * len(shape) + 1, 2, *shape), dtype)

    def apply(self, field: Array, variance: float) -> None:
        """Remove white noise of this variance in place, by a local Wiener filter on each detail."""
        _level(field, variance, 1, self._room)


def _level(field: Array, variance: float, step: int, room: Array) -> None:
    """Denoise in place at the level whose Haar pairs are `step` apart, and at coarser ones."""
    axes = [axis for axis, length in enumerate(field.shape) if length >= 2 * step]
    if len(room) == 1 or not axes:
        return
    _bands(field, variance / 2 ** len(axes), step, room, axes, 0, False)


def _bands(
    values: Array,
    variance: float,
    step: int,
    room: Array,
    axes: list[int],
    done: int,
    is_detail: bool,
) -> None:
    """Split along the axes after the first `done`, denoise each band, and merge them again.

    A detail band is shrunk, and the band of means goes on to the next level.
    """
    if done < len(axes):
        rows, stride = _rows(values, axes[done])
        low, high = (_rows(band, axes[done])[0] for band in room[done])
        _split(rows, step * stride, low, high)
        _bands(room[done, 0], variance, step, room, axes, done + 1, is_detail)
        _bands(room[done, 1], variance, step, room, axes, done + 1, True)
        _merge(low, high, step * stride, rows)
    elif is_detail:
        _remove_noise(values, variance, axes, room[-1, 0])
    else:
        _level(values, variance, 2 * step, room[values.ndim :])


def _rows(values: Array, axis: int) -> tuple[Array, int]:
    """View an array as rows of reals. Return them, and the stride of this axis within a row."""
    rows = values.reshape(math.prod(values.shape[:axis]), -1).view(real_type(values.dtype))
    return rows, rows.shape[1] // values.shape[axis]


def _remove_noise(band: Array, variance: float, axes: list[int], room: Array) -> None:
    """Shrink a detail band in place, by its power averaged over 3 neighbours along each axis."""
    local, spare = room.view(real_type(band.dtype)).reshape(2, *band.shape)
    _store_power(band.reshape(-1), local.reshape(-1))
    for axis in axes:
        _add_neighbours(*_rows(local, axis), _rows(spare, axis)[0])
        local, spare = spare, local
    _shrink(band.reshape(-1), local.reshape(-1), variance * 3 ** len(axes))


@compiled
def _split(rows: Array, shift: int, low: Array, high: Array) -> None:
    """Split periodic rows into the means and half-differences of values `shift` apart."""
    for row in range(len(rows)):
        values, means, details = rows[row], low[row], high[row]
        _halves(values[shift:], values[:-shift], means[shift:], details[shift:])
        _halves(values[:shift], values[-shift:], means[:shift], details[:shift])


@compiled
def _merge(low: Array, high: Array, shift: int, rows: Array) -> None:
    """Invert `_split`, averaging the two reconstructions that each value has."""
    for row in range(len(rows)):
        values, means, details = rows[row], low[row], high[row]
        _joined(means, details, means[shift:], details[shift:], values[:-shift])
        _joined(means[-shift:], details[-shift:], means, details, values[-shift:])


@compiled
def _add_neighbours(rows: Array, shift: int, sums: Array) -> None:
    """Sum each value with its two neighbours `shift` away, in periodic rows."""
    for row in range(len(rows)):
        values, total = rows[row], sums[row]
        _add(values[-shift:], values, values[shift:], total[:shift])
        _add(values, values[shift:], values[2 * shift :], total[shift:-shift])
        _add(values[-2 * shift :], values[-shift:], values, total[-shift:])


@inlined
def _halves(values: Array, before: Array, means: Array, details: Array) -> None:
    """Write the half-sums and half-differences of two arrays."""
    for i in range(values.size):
        means[i] = HALF * (values[i] + before[i])
        details[i] = HALF * (values[i] - before[i])


@inlined
def _joined(
    means: Array, details: Array, next_means: Array, next_details: Array, out: Array
) -> None:
    """Write the mean of each value's reconstructions from its own Haar pair and the next."""
    for i in range(out.size):
        out[i] = HALF * (means[i] + details[i] + next_means[i] - next_details[i])


@inlined
def _add(first: Array, second: Array, third: Array, out: Array) -> None:
    """Write the sum of three arrays into `out`."""
    for i in range(out.size):
        out[i] = first[i] + second[i] + third[i]


@compiled
def _store_power(band: Array, powers: Array) -> None:
    """Write abs(band)**2 into `powers`."""
    for i in range(band.size):
        powers[i] = power(band[i])


@compiled
def _shrink(band: Array, local: Array, noise: float) -> None:
    """Multiply a band by the Wiener gain, max(1 - noise / local power, 0)."""
    level = local.dtype.type(noise)
    for i in range(band.size):
        band[i] = scaled(band[i], max(ONE - level / (local[i] + TINY), ZERO))
