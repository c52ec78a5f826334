"""FFTs of a matrix's columns or rows, 8 at a time, for the cases in which FFTW is slow.

FFTW is fast only on contiguous rows, so columns must first be transposed for it, and its estimated
plans are poor unless the length is a power of two. Here 8 sequences at a time are copied into a
panel, and transformed by kernels.stages.
"""

from typing import Any

from prcli.arrays import Array
from prcli.kernels.aligned import aligned_zeros
from prcli.kernels.butterflies import read_block, write_block
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.lines import copy_line
from prcli.kernels.stages import FORWARD, INVERSE, apply_stages, can_split, stages_of
from prcli.kernels.vectors import WIDTH

PANELS = 4  # columns are copied for this many panels at once, since memory is slow on short runs


def suits_panels(length: int, count: int) -> bool:
    """Say whether `count` sequences of this length fill whole panels, and RADICES can split it."""
    return length % WIDTH == count % WIDTH == 0 and can_split(length)


class PanelFFT:
    """An unnormalised FFT of one length, with the work array of one thread.

    Its methods take stacks of matrices with contiguous rows, whose sizes they do not check.
    """

    def __init__(self, length: int, dtype: Any) -> None:
        radices, twiddles, places = stages_of(length, dtype)
        self._stages = radices, twiddles
        self._places = {True: places[FORWARD], False: places[INVERSE]}
        # With an odd number of lines in each, the panels fall into different sets of the cache.
        self._panels = aligned_zeros((PANELS, (length | 1) * WIDTH), dtype)

    def rows(self, sources: Array, targets: Array, forward: bool) -> None:
        """Transform the sources' rows into the targets' rows."""
        panel, places = self._panels[:1], self._places[forward]
        _transform(sources, True, targets, True, 0, panel, *self._stages, places)

    def columns_to_rows(self, matrices: Array, first: int, tiles: Array, forward: bool) -> None:
        """Transform columns from `first` on, padded with zeros if short, into the tiles' rows."""
        places = self._places[forward]
        _transform(matrices, False, tiles, True, first, self._panels, *self._stages, places)

    def rows_to_columns(self, tiles: Array, matrices: Array, first: int, forward: bool) -> None:
        """Transform the tiles' rows into columns from `first` on, and drop what does not fit."""
        places = self._places[forward]
        _transform(tiles, True, matrices, False, first, self._panels, *self._stages, places)


@compiled
def _transform(
    sources: Array, in_rows: bool, targets: Array, to_rows: bool, first_column: int, panels: Array,
    radices: Array, twiddles: Array, places: Array,
) -> None:  # fmt: skip
    """Transform the sequences of each source into its target, a group of panels at a time.

    `places` has the index in a panel at which the stages leave each frequency.
    """
    length = len(places)
    count = sources.shape[1] if in_rows else targets.shape[1]
    for number in range(len(sources)):
        source, target = sources[number], targets[number]
        for first in range(0, count, len(panels) * WIDTH):
            group = panels[: (count - first) // WIDTH]
            if not in_rows:
                _read_columns(source, first_column + first, group, length)
            for k in range(len(group)):
                if in_rows:
                    _read_rows(source, first + k * WIDTH, group[k])
                apply_stages(group[k], group[k], radices, twiddles)
                if to_rows:
                    _write_rows(group[k], places, target, first + k * WIDTH)
            if not to_rows:
                _write_columns(group, places, target, first_column + first)


@inlined
def _read_rows(matrix: Array, top: int, panel: Array) -> None:
    """Copy 8 rows of a matrix, from `top` on, into a panel."""
    stride = _stride(matrix)
    for i in range(0, matrix.shape[1], WIDTH):
        read_block(matrix, top * stride + i, stride, panel, i * WIDTH)


@inlined
def _write_rows(panel: Array, places: Array, matrix: Array, top: int) -> None:
    """Copy a panel's lines at these places into 8 rows of a matrix, from `top` on."""
    stride = _stride(matrix)
    for i in range(0, matrix.shape[1], WIDTH):
        write_block(panel, places, i, matrix, top * stride + i, stride)


@inlined
def _read_columns(matrix: Array, first: int, panels: Array, length: int) -> None:
    """Copy a matrix's columns from `first` on into panels, and pad them with zeros to a length."""
    for i in range(len(matrix)):
        for k in range(len(panels)):
            copy_line(matrix, i * _stride(matrix) + first + k * WIDTH, panels[k], i * WIDTH)
    panels[:, len(matrix) * WIDTH : length * WIDTH] = 0


@inlined
def _write_columns(panels: Array, places: Array, matrix: Array, first: int) -> None:
    """Copy the panels' lines at these places into a matrix's columns from `first` on."""
    for i in range(len(matrix)):
        for k in range(len(panels)):
            copy_line(panels[k], places[i], matrix, i * _stride(matrix) + first + k * WIDTH)


@inlined
def _stride(matrix: Array) -> int:
    """Return the number of values from the start of one row to the start of the next."""
    return matrix.strides[0] // matrix.itemsize
