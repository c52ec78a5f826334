"""The work arrays and transforms of one thread of the scan engine."""

from collections.abc import Callable
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels import windows
from prcli.kernels.fft import Plan, TransposingPlan, aligned_zeros

_Transform = Callable[[Array, Array], None]  # from a source to a target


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
        self._spare = [aligned_zeros(upright, dtype) for _ in range(2)]  # used in either layout
        self._spare_turned = [each.reshape(turned) for each in self._spare]
        self.powers = aligned_zeros(upright if near else turned, real_type(dtype))
        self.origins = np.zeros((count, 2), np.intp)
        self.stacked_corners = np.arange(count)[:, None] * np.array([shape[0], 0], np.intp)
        self._near, self._waves = near, list[Waves]()
        self._rows = [Plan(self.upright, self._spare[0], way) for way in (True, False)]
        self._columns = [Plan(self.turned, self._spare_turned[0], way) for way in (True, False)]
        self.gain = self._rows[0].norm_factor * self._columns[0].norm_factor
        self.transform: _Transform = self._transform
        self.inverse: _Transform = self._inverse
        if all(side in TransposingPlan.SMALL_SIDES for side in shape):
            self.transform = TransposingPlan(self.upright, self._spare_turned[0], True)
            self.inverse = TransposingPlan(self.turned, self._spare[0], False)

    def waves(self, instant: int, modes: int) -> Waves:
        """Return the arrays for one instant, allocating them for at least this many modes."""
        while len(self._waves) <= instant:
            self._waves.append(Waves(self.upright, self._near))
        self._waves[instant].make_room(modes)
        return self._waves[instant]

    def _transform(self, source: Array, target: Array) -> None:
        """Write each frame's unnormalised 2-D FFT into `target`, transposed."""
        self._rows[0](source, self._spare[0])
        windows.transpose(self._spare[0], self._spare_turned[1])
        self._columns[0](self._spare_turned[1], target)

    def _inverse(self, source: Array, target: Array) -> None:
        """Write the unnormalised inverse 2-D FFT of each transposed spectrum into `target`."""
        self._columns[1](source, self._spare_turned[0])
        windows.transpose(self._spare_turned[0], self._spare[1])
        self._rows[1](self._spare[1], target)
