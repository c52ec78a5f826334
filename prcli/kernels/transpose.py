"""Moves columns into contiguous rows and back."""

import numpy as np

from prcli.arrays import Array
from prcli.kernels.compile import compiled

_BLOCK = 8  # single-precision values in a cache line
_STRIP = 32


@compiled
def gather_columns(matrices: Array, first: int, tiles: Array) -> None:
    """Copy columns of each matrix into the rows of its tile: tile[j, i] = matrix[i, first + j].

    Beyond the matrix's last row, the tile is filled with 0.
    """
    columns, rows = tiles.shape[1], matrices.shape[1]
    whole = rows - rows % _BLOCK
    for number in range(len(tiles)):
        matrix, tile = matrices[number], tiles[number]
        for j in range(columns):
            beyond = tile[j, rows:]
            for i in range(beyond.size):
                beyond[i] = 0
        for top in range(0, whole, _BLOCK):
            for j in range(columns):
                for i in range(_BLOCK):
                    tile[j, np.uintp(top + i)] = matrix[np.uintp(top + i), np.uintp(first + j)]
        for i in range(whole, rows):
            for j in range(columns):
                tile[j, i] = matrix[i, first + j]


@compiled
def scatter_columns(tiles: Array, matrices: Array, first: int) -> None:
    """Copy the rows of each tile into columns of its matrix: matrix[i, first + j] = tile[j, i].

    Values beyond the matrix's last row are dropped.
    """
    columns, rows = tiles.shape[1], matrices.shape[1]
    tall, wide = rows - rows % _BLOCK, columns - columns % _BLOCK
    for number in range(len(tiles)):
        matrix, tile = matrices[number], tiles[number]
        for top in range(0, tall, _BLOCK):
            for left in range(0, wide, _BLOCK):
                for i in range(_BLOCK):
                    for j in range(_BLOCK):
                        row, column = np.uintp(top + i), np.uintp(left + j)
                        matrix[row, np.uintp(first) + column] = tile[column, row]
        for i in range(rows):
            for j in range(wide if i < tall else 0, columns):
                matrix[i, first + j] = tile[j, i]


def transpose_into(target: Array, frame: Array) -> None:
    """Fill a contiguous array with a frame's transpose, a cache-friendly strip at a time."""
    turned = target.reshape(frame.shape[::-1])
    for start in range(0, len(frame), _STRIP):
        turned[..., start : start + _STRIP] = frame[start : start + _STRIP].T
