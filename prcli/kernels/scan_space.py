"""The work arrays and transforms of one thread of the scan engine."""

from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels.aligned import aligned_zeros
from prcli.kernels.fft import ColumnFFT, RowFFT


class Waves:
    """The waves of one chunk at one instant, kept from the forward pass for the backward one.

    Each list has one array for each mode of the probe.
    """

    def __init__(self, like: Array, near: bool) -> None:
        self.by_window = aligned_zeros(like.shape, like.dtype)
        self.tilted = aligned_zeros(like.shape, like.dtype)  # the field's windows, times the tilt
        self.probes: list[Array] = []
        self.spectra: list[Array] = []
        self.at_detector: list[Array] = [] if near else self.spectra

    def make_room(self, modes: int) -> None:
        """Allocate arrays until there are enough for this many modes."""
        (count, rows, columns), dtype = self.by_window.shape, self.by_window.dtype
        while len(self.probes) < modes:
            self.probes.append(aligned_zeros((count, rows, columns), dtype))
            self.spectra.append(aligned_zeros((count, columns, rows), dtype))
            if self.at_detector is not self.spectra:
                self.at_detector.append(aligned_zeros((count, rows, columns), dtype))


class Space:
    """One thread's work arrays and FFT plans, for chunks of `count` frames."""

    def __init__(self, count: int, shape: Shape, dtype: Any, near: bool) -> None:
        upright, turned = (count, *shape), (count, *shape[::-1])
        self.upright, self.turned = aligned_zeros(upright, dtype), aligned_zeros(turned, dtype)
        self._between = aligned_zeros(upright, dtype)
        self.powers = aligned_zeros(upright if near else turned, real_type(dtype))
        self.origins = np.zeros((count, 2), np.intp)
        self.stacked_corners = np.arange(count)[:, None] * np.array([shape[0], 0], np.intp)
        self._near, self._waves = near, list[Waves]()
        self._on, self._back = (RowFFT(self.upright, self._between, way) for way in (True, False))
        self._columns = ColumnFFT(self.turned, aligned_zeros(turned, dtype), True)
        self.gain = self._on.norm_factor * self._columns.norm_factor

    def waves(self, instant: int, modes: int) -> Waves:
        """Return the arrays for one instant, allocating them for at least this many modes."""
        while len(self._waves) <= instant:
            self._waves.append(Waves(self.upright, self._near))
        self._waves[instant].make_room(modes)
        return self._waves[instant]

    def transform(self, source: Array, target: Array) -> None:
        """Write each frame's unnormalised 2-D FFT into `target`, transposed."""
        self._on(source, self._between)
        self._columns(self._between, 0, target)

    def inverse(self, source: Array, target: Array) -> None:
        """Write the unnormalised inverse 2-D FFT of each transposed spectrum into `target`."""
        self._columns.adjoint(source, self._between, 0)
        self._back(self._between, target)
