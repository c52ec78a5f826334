"""Unnormalised FFTs of tiles: along their last axis, or in 2-D for small frames."""

import threading
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.kernels.loading.libraries import extension

ALIGNMENT = 64  # bytes: a cache line, and the widest vector

# FFTW has straight-line code for factors up to 13. With a larger one, pocketfft (which NumPy and
# SciPy share) is faster, because it vectorises across the rows of the tile.
_FFTW_PRIMES = (2, 3, 5, 7, 11, 13)
_loading = threading.Lock()


def aligned_zeros(shape: Shape, dtype: Any) -> Array:
    """Return an array of zeros that starts on a cache line, as vector instructions prefer."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return np.ndarray(shape, dtype, memory, start)


def suits_fftw(length: int) -> bool:
    """Say whether a length has no prime factor above 13, so that FFTW is fast on it."""
    for prime in _FFTW_PRIMES:
        while length % prime == 0:
            length //= prime
    return length == 1


class Plan:
    """A 1-D FFT along the last axis, for arrays laid out like the pair it was planned on.

    Plans are estimated, never measured. On contiguous rows, out of place, that is nearly as fast,
    needs no wisdom file, and gives the same rounding on every run.
    """

    def __init__(self, source: Array, target: Array, forward: bool) -> None:
        self._forward = forward
        self._length = source.shape[-1]
        self._fftw = None
        if self._length > 1 and suits_fftw(self._length):
            planner = _fftw_planner()
            direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
            self._fftw = planner(source, target, (-1,), direction, ("FFTW_ESTIMATE",))

    @property
    def norm_factor(self) -> float:
        """The factor by which the transform scales a norm."""
        return float(np.sqrt(self._length)) if self._fftw else 1.0

    def __call__(self, source: Array, target: Array) -> None:
        if self._fftw:
            self._fftw.update_arrays(source, target)
            self._fftw.execute()
        elif self._length == 1:
            np.copyto(target, source)
        else:
            # NumPy stays in single precision only when it scales the result.
            (np.fft.fft if self._forward else np.fft.ifft)(source, norm="ortho", out=target)


class TransposingPlan:
    """A 2-D FFT of each frame of a stack, whose output is transposed.

    It is for frames whose sides are in SMALL_SIDES. On others, FFTW's strided passes are slower
    than rows, a transposition and rows again, and on large ones many times slower.
    """

    SMALL_SIDES = (16, 32, 64, 128)

    def __init__(self, source: Array, target: Array, forward: bool) -> None:
        planner = _fftw_planner()
        direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
        self._fftw = planner(source, target.swapaxes(1, 2), (1, 2), direction, ("FFTW_ESTIMATE",))

    def __call__(self, source: Array, target: Array) -> None:
        self._fftw.update_arrays(source, target.swapaxes(1, 2))
        self._fftw.execute()


def _fftw_planner() -> Any:
    """Return pyFFTW's class of plans, without its package's 0.3 s of importing SciPy and Dask."""
    with _loading:
        return extension("pyfftw.pyfftw").FFTW
