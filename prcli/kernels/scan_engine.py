"""The scan engine: a misfit and all its gradients, a cache-sized chunk of frames at a time.

Each mode of the probe is shifted, lights a window, and goes to the detector and back. A transform
is rows, a transposition and rows again, so spectra and far-field frames are transposed. Threads
take chunks in turn and add their gradients in the frames' order, so the sums do not depend on the
number of threads.
"""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels import windows
from prcli.kernels.fft import Plan, TransposingPlan, aligned_zeros
from prcli.kernels.pointwise import add_power, multiply
from prcli.kernels.threads import share

_CHUNK_BYTES = 256 * 1024  # of one mode's waves
_Transform = Callable[[Array, Array], None]  # from a source to a target


class Stack(NamedTuple):
    """Frames as the engine reads them: whole numbers or floats, none below zero."""

    values: Array
    unit: float  # the solvers' intensity for a stored 1
    unmeasured: float  # this value marks a pixel that takes no part
    offset: float = 0.0  # of Poisson's likelihood; 0 for the amplitudes' misfit


@dataclass(frozen=True, eq=False)
class Sweep:
    """The frames to visit, and the model there. The last four arrays have one row for each."""

    field: Array
    spectra: Array  # of the probe's modes: unitary, transposed
    background: float
    frames: Array
    corners: Array
    shifts: Array  # or one (row, column) for all, which halves the cost but gives no slopes
    exposures: Array

    def part(self, rows: Array | slice) -> "Sweep":
        """Return the sweep over some of these frames."""
        return replace(
            self,
            frames=self.frames[rows],
            corners=self.corners[rows],
            shifts=self.shifts if self.shifts.ndim == 1 else self.shifts[rows],
            exposures=self.exposures[rows],
        )


class _Chunk(NamedTuple):
    corners: Array
    ramps: tuple[Array, Array]
    sums: Array
    probes: Array | None  # the modes, where all frames share them


class ScanEngine:
    """`response` is the near field's frequency response, in DFT order; None for the far field."""

    def __init__(self, shape: Shape, response: Array | None, dtype: Any, threads: int) -> None:
        self.shape, self.dtype, self.threads = shape, np.dtype(dtype), threads
        self._chunk = max(_CHUNK_BYTES // (math.prod(shape) * self.dtype.itemsize), 1)
        self._radians = np.concatenate([2 * np.pi * np.fft.fftfreq(n) for n in shape])
        self._radians = self._radians.astype(real_type(dtype))
        self._response = None if response is None else np.ascontiguousarray(response.T, dtype)
        self._spaces: dict[tuple[int, int], _Space] = {}

    def sweep(
        self, stack: Stack, at: Sweep, by_field: Array | None = None, by_probe: Array | None = None
    ) -> Array:
        """Return each frame's sums (see kernels.windows), and add to the gradients that are given.

        The positions' slopes come with the probe's gradient. Gradients are by the conjugates.
        """
        sums, single = np.zeros((len(at.frames), windows.SUMS)), self._space(0, 1)
        ramps, turns = self._ramps(np.broadcast_to(at.shifts, (len(sums), 2))), _Turns()
        probes = by_shared = None
        if at.shifts.ndim == 1:
            shared = np.outer(*self._ramps(at.shifts[None])) * single.gain
            probes = self.probes(at.spectra * shared)
            by_shared = None if by_probe is None else np.zeros_like(probes)
        exposures = self._exposures(at)
        levels = (at.background, stack.unit, stack.unmeasured, stack.offset)
        typed_levels = np.array(levels, real_type(self.dtype))
        compare = windows.compare_counts if stack.offset else windows.compare

        def work(index: int, thread: int) -> None:
            part = slice(index * self._chunk, (index + 1) * self._chunk)
            chunk = _Chunk(at.corners[part], (ramps[0][part], ramps[1][part]), sums[part], probes)
            try:
                space, frames = self._space(thread, len(chunk.corners)), at.frames[part]
                self._forward(space, at, chunk)
                compare(
                    space.powers, stack.values, frames, exposures[part], typed_levels, chunk.sums
                )
                if by_field is not None:
                    self._backward(space, at, chunk, by_probe is not None)
                    turns.wait_for(index)
                    windows.add_windows(space.by_window, chunk.corners, by_field)
                if by_probe is not None:
                    self._gather(space, at, chunk, by_probe if by_shared is None else by_shared)
            finally:
                turns.finish(index)

        share(work, math.ceil(len(sums) / self._chunk), self.threads)
        if by_probe is not None and by_shared is not None:
            by_probe += self.spectra(by_shared) * shared.conj()
        return sums

    def intensities(self, at: Sweep) -> Iterator[Array]:
        """Yield each frame's fitted intensities, arranged as a stack's frames are."""
        ramps = self._ramps(np.broadcast_to(at.shifts, (len(at.frames), 2)))
        exposures = self._exposures(at).astype(real_type(self.dtype))
        for first in range(0, len(at.frames), self._chunk):
            part = slice(first, first + self._chunk)
            chunk = _Chunk(at.corners[part], (ramps[0][part], ramps[1][part]), np.empty(0), None)
            space = self._space(0, len(chunk.corners))
            self._forward(space, at, chunk)
            yield from space.powers * exposures[part, None, None] + at.background

    def _exposures(self, at: Sweep) -> Array:
        """Divide out the gain of the transforms, which are not normalised."""
        return at.exposures / self._space(0, 1).gain ** (4 if self._response is None else 6)

    def spectra(self, probes: Array) -> Array:
        """Return the modes as a sweep takes them."""
        space = self._space(0, 1)
        spectra = np.empty((len(probes), *self.shape[::-1]), self.dtype)
        for probe, spectrum in zip(probes, spectra, strict=True):
            space.upright[0] = probe
            space.transform(space.upright, space.by_window.reshape(space.turned.shape))
            np.multiply(space.by_window.reshape(spectrum.shape), 1 / space.gain, out=spectrum)
        return spectra

    def probes(self, spectra: Array) -> Array:
        space = self._space(0, 1)
        probes = np.empty((len(spectra), *self.shape), self.dtype)
        for probe, spectrum in zip(probes, spectra, strict=True):
            space.turned[0] = spectrum
            space.inverse(space.turned, space.by_window)
            np.multiply(space.by_window[0], 1 / space.gain, out=probe)
        return probes

    def _space(self, thread: int, count: int) -> "_Space":
        if (thread, count) not in self._spaces:
            near = self._response is not None
            self._spaces[thread, count] = _Space(count, self.shape, self.dtype, near)
        return self._spaces[thread, count]

    def _ramps(self, shifts: Array) -> tuple[Array, Array]:
        rows, shifts = self.shape[0], shifts.astype(self._radians.dtype)
        ramps = []
        for angles in (shifts[:, 1:] * self._radians[rows:], shifts[:, :1] * self._radians[:rows]):
            ramp = np.empty(angles.shape, self.dtype)
            ramp.real, ramp.imag = np.cos(angles), -np.sin(angles)
            ramps.append(ramp)
        return ramps[0], ramps[1]

    def _forward(self, space: "_Space", at: Sweep, chunk: _Chunk) -> None:
        space.make_room(len(at.spectra))
        space.powers.fill(0)
        for mode, spectrum in enumerate(at.spectra):
            if chunk.probes is None:
                windows.shift_probe(spectrum, *chunk.ramps, space.turned)
                space.inverse(space.turned, space.probes[mode])
            probes = space.probes[mode] if chunk.probes is None else chunk.probes[mode, None]
            windows.light_windows(probes, at.field, chunk.corners, space.upright)
            space.transform(space.upright, space.spectra[mode])
            if self._response is not None:
                windows.propagate(space.spectra[mode], self._response, *chunk.ramps)
                space.inverse(space.spectra[mode], space.waves[mode])
            add_power(space.waves[mode].reshape(-1), space.powers.reshape(-1))

    def _backward(self, space: "_Space", at: Sweep, chunk: _Chunk, to_probe: bool) -> None:
        """Leave the gradient by each mode in its `spectra`, or if shared in its `probes`."""
        space.by_window.fill(0)
        for mode in range(len(at.spectra)):
            gradients, kept = space.waves[mode], space.spectra[mode]
            multiply(gradients.reshape(-1), space.powers.reshape(-1))
            if self._response is not None:
                space.transform(gradients, space.turned)
                gradients = space.turned
                windows.propagate_back(
                    gradients, kept, self._response, *chunk.ramps, self._radians, chunk.sums
                )
            shifted = chunk.probes is None
            probes = space.probes[mode] if chunk.probes is None else chunk.probes[mode, None]
            exits = space.upright if shifted else space.probes[mode]
            space.inverse(gradients, exits)
            windows.split_gradient(exits, probes, at.field, chunk.corners, space.by_window)
            if to_probe and shifted:
                space.transform(exits, kept)

    def _gather(self, space: "_Space", at: Sweep, chunk: _Chunk, totals: Array) -> None:
        for mode, (spectrum, total) in enumerate(zip(at.spectra, totals, strict=True)):
            if chunk.probes is None:
                windows.gather_probe(
                    space.spectra[mode], spectrum, *chunk.ramps, total, self._radians, chunk.sums
                )
            else:
                windows.add_windows(space.probes[mode], space.origins, total)


class _Space:
    """One thread's arrays and plans, for chunks of one length."""

    def __init__(self, count: int, shape: Shape, dtype: Any, near: bool) -> None:
        upright, turned = (count, *shape), (count, *shape[::-1])
        self.upright, self.turned = aligned_zeros(upright, dtype), aligned_zeros(turned, dtype)
        self._spare = [aligned_zeros(upright, dtype) for _ in range(2)]  # seen both ways round
        self._spare_turned = [each.reshape(turned) for each in self._spare]
        self.by_window = aligned_zeros(upright, dtype)
        self.powers = aligned_zeros(upright if near else turned, real_type(dtype))
        self.origins = np.zeros((count, 2), np.intp)
        self.probes: list[Array] = []
        self.spectra: list[Array] = []
        self.waves: list[Array] = [] if near else self.spectra  # at the detector
        self._rows = [Plan(self.upright, self._spare[0], way) for way in (True, False)]
        self._columns = [Plan(self.turned, self._spare_turned[0], way) for way in (True, False)]
        self.gain = self._rows[0].norm_factor * self._columns[0].norm_factor
        self.transform: _Transform = self._transform
        self.inverse: _Transform = self._inverse
        if all(side in TransposingPlan.SMALL_SIDES for side in shape):
            self.transform = TransposingPlan(self.upright, self._spare_turned[0], True)
            self.inverse = TransposingPlan(self.turned, self._spare[0], False)

    def make_room(self, modes: int) -> None:
        while len(self.probes) < modes:
            self.probes.append(aligned_zeros(self.upright.shape, self.upright.dtype))
            self.spectra.append(aligned_zeros(self.turned.shape, self.upright.dtype))
            if self.waves is not self.spectra:
                self.waves.append(aligned_zeros(self.upright.shape, self.upright.dtype))

    def _transform(self, source: Array, target: Array) -> None:
        self._rows[0](source, self._spare[0])
        windows.transpose(self._spare[0], self._spare_turned[1])
        self._columns[0](self._spare_turned[1], target)

    def _inverse(self, source: Array, target: Array) -> None:
        self._columns[1](source, self._spare_turned[0])
        windows.transpose(self._spare_turned[0], self._spare[1])
        self._rows[1](self._spare[1], target)


class _Turns:
    """Lets tasks that run side by side do one part of their work in their order."""

    def __init__(self) -> None:
        self._next, self._finished = 0, set[int]()
        self._changed = threading.Condition()

    def wait_for(self, index: int) -> None:
        with self._changed:
            while self._next != index:
                self._changed.wait()

    def finish(self, index: int) -> None:
        with self._changed:
            self._finished.add(index)
            while self._next in self._finished:
                self._next += 1
            self._changed.notify_all()
