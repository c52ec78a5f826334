"""1-D FFTs of the rows or the columns of a stack of matrices, each by the fastest means.

A transform is not normalised: `norm_factor` is the factor by which it scales a norm.
"""

import math
import threading
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.kernels.loading.libraries import extension
from prcli.kernels.panels import PanelFFT, suits_panels
from prcli.kernels.transpose import gather_columns, scatter_columns

# FFTW has straight-line code for factors up to 13. With a larger one, pocketfft (which NumPy and
# SciPy share) is faster, because it vectorises across the rows of the tile.
_FFTW_PRIMES = (2, 3, 5, 7, 11, 13)
_loading = threading.Lock()


def suits_fftw(length: int) -> bool:
    """Say whether a length has no prime factor above 13, so that FFTW is fast on it."""
    for prime in _FFTW_PRIMES:
        while length % prime == 0:
            length //= prime
    return length == 1


class RowFFT:
    """The FFT of contiguous rows, between arrays that are laid out like the two it was made for.

    FFTW's plans are estimated, never measured, so they need no wisdom file and give the same
    rounding on every run. They are the fastest means for rows that are in the cache, and whose
    length is a power of two. Other rows go through panels, if those suit them.
    """

    def __init__(self, source: Array, target: Array, forward: bool, cached: bool = True) -> None:
        self._forward = forward
        count, self._length = source.shape[1:]
        self._panels = self._fftw = None
        if suits_panels(self._length, count) and not (cached and self._length.bit_count() == 1):
            self._panels = PanelFFT(self._length, source.dtype)
        elif self._length > 1 and suits_fftw(self._length):
            planner = _fftw_planner()
            direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
            self._fftw = planner(source, target, (-1,), direction, ("FFTW_ESTIMATE",))
        self.norm_factor = math.sqrt(self._length) if self._panels or self._fftw else 1.0

    def __call__(self, source: Array, target: Array) -> None:
        if self._panels:
            self._panels.rows(source, target, self._forward)
        elif self._fftw:
            self._fftw.update_arrays(source, target)
            self._fftw.execute()
        elif self._length == 1:
            np.copyto(target, source)
        else:
            # NumPy stays in single precision only when it scales the result.
            (np.fft.fft if self._forward else np.fft.ifft)(source, norm="ortho", out=target)


class ColumnFFT:
    """The FFT from some columns of matrices to the rows of tiles, and its adjoint.

    `tiles` shows the tiles' layout, and `spare` is a work array of the same. Matrices that are too
    short count as padded with zeros.
    """

    def __init__(self, tiles: Array, spare: Array, forward: bool) -> None:
        self._spare, self._forward = spare, forward
        count, length = tiles.shape[1:]
        self._panels = PanelFFT(length, tiles.dtype) if suits_panels(length, count) else None
        self.norm_factor = math.sqrt(length)
        if not self._panels:
            self._on, self._back = RowFFT(spare, tiles, forward), RowFFT(tiles, spare, not forward)
            self.norm_factor = self._on.norm_factor

    def __call__(self, matrices: Array, first: int, tiles: Array) -> None:
        """Transform the matrices' columns, from `first` on, into the tiles' rows."""
        if self._panels:
            self._panels.columns_to_rows(matrices, first, tiles, self._forward)
        else:
            gather_columns(matrices, first, self._spare)
            self._on(self._spare, tiles)

    def adjoint(self, tiles: Array, matrices: Array, first: int) -> None:
        """Transform the tiles' rows back, into the matrices' columns from `first` on."""
        if self._panels:
            self._panels.rows_to_columns(tiles, matrices, first, not self._forward)
        else:
            self._back(tiles, self._spare)
            scatter_columns(self._spare, matrices, first)


def _fftw_planner() -> Any:
    """Return pyFFTW's class of plans, without its package's 0.3 s of importing SciPy and Dask."""
    with _loading:
        return extension("pyfftw.pyfftw").FFTW
