"""The scan engine: a misfit and all its gradients, a cache-sized chunk of frames at a time.

Each mode of the probe is shifted, multiplied by a window of the field, and propagated to the
detector and back. A 2-D FFT turns columns into rows, so spectra and far-field frames are
transposed. Threads take chunks in turn and add their gradients in the frames'
order, so the sums do not depend on the number of threads. A name such as `by_field` means the
gradient with respect to the field.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels import windows
from prcli.kernels.pointwise import add_power, multiply
from prcli.kernels.scan_space import Space
from prcli.kernels.threads import share

_CHUNK_BYTES = 256 * 1024  # of one mode's waves


class Stack(NamedTuple):
    """Measured frames as the engine reads them: whole numbers or floats, none below zero."""

    values: Array
    unit: float  # the solvers' intensity for a stored 1
    unmeasured: float  # this value marks a pixel that takes no part
    offset: float = 0.0  # of Poisson's likelihood; 0 for the amplitudes' misfit


def instant_times(count: int) -> Array:
    """Return evenly spaced instants that sample an exposure from time -1/2 to 1/2.

    They have the exposure's own variance, so that even two are right for a short travel.
    """
    places = np.arange(count) - (count - 1) / 2
    return places / math.sqrt(max(count**2 - 1, 1))


@dataclass(frozen=True, eq=False)
class ScanPass:
    """The input of one pass: which frames to visit, and the model's parameters for them.

    The arrays from `frames` on have a row for each frame. In a fly scan a frame is the mean over
    several instants, and each instant has a window of its own. That window starts `hops` away from
    the frame's corner, so the field must hold those windows too.
    """

    field: Array
    spectra: Array  # of the probe's modes: unitary, transposed
    background: float
    frames: Array
    corners: Array
    shifts: Array  # subpixel; one (row, column) for all halves the cost, but has no gradient
    exposures: Array
    pointing: Array | None = None  # the probe's tilt, in radians a pixel
    travel: Array | None = None  # in pixels, from the start of the exposure to its end
    hops: Array | None = None  # (frames, instants, 2) whole pixels, given with the travel

    def part(self, rows: Array | slice) -> "ScanPass":
        """Return the pass over some of these frames."""
        names = ["frames", "corners", "exposures", "pointing", "travel", "hops"]
        names += ["shifts"] * (self.shifts.ndim > 1)
        given = {name: getattr(self, name) for name in names}
        return replace(self, **{k: each[rows] for k, each in given.items() if each is not None})

    @property
    def instants(self) -> int:
        """The number of instants that sample each exposure, which is 1 unless the stage travels."""
        return 1 if self.hops is None else self.hops.shape[1]

    def places(self) -> tuple[Array, Array]:
        """Return the windows' corners and the probe's shifts, both as (instants, frames, 2)."""
        shifts = np.broadcast_to(self.shifts, self.corners.shape)
        if self.travel is None or self.hops is None:
            return self.corners[None], shifts[None]
        hops, times = self.hops.swapaxes(0, 1), instant_times(self.instants)[:, None, None]
        return np.ascontiguousarray(self.corners + hops), shifts + times * self.travel - hops


class _Chunk(NamedTuple):
    """The windows, phase ramps and sums of some frames, at one instant of their exposures."""

    instant: int
    corners: Array
    ramps: tuple[Array, Array]  # that shift the probe
    tilts: tuple[Array, Array] | None
    sums: Array
    probes: Array | None  # the modes, where all frames share them

    def part(self, rows: slice) -> "_Chunk":
        """Return the chunk of some of these frames."""
        ramps = self.ramps[0][rows], self.ramps[1][rows]
        tilts = self.tilts and (self.tilts[0][rows], self.tilts[1][rows])
        return _Chunk(self.instant, self.corners[rows], ramps, tilts, self.sums[rows], self.probes)


class ScanEngine:
    """Computes a scan's fitted intensities, its misfit, and the gradients of its loss.

    `response` is the near field's transfer function in DFT order, or None for the far field.
    """

    def __init__(self, shape: Shape, response: Array | None, dtype: Any, threads: int) -> None:
        self.shape, self.dtype, self.threads = shape, np.dtype(dtype), threads
        self._chunk = max(_CHUNK_BYTES // (math.prod(shape) * self.dtype.itemsize), 1)
        # Both have the values along a window's rows, and then those along its columns.
        radians = np.concatenate([2 * np.pi * np.fft.fftfreq(n) for n in shape])
        pixels = np.concatenate([np.arange(n) - n // 2 for n in shape])
        self._radians, self._pixels = (each.astype(real_type(dtype)) for each in (radians, pixels))
        self._response = None if response is None else np.ascontiguousarray(response.T, dtype)
        self._spaces: dict[tuple[int, int], Space] = {}

    def sweep(
        self,
        stack: Stack,
        at: ScanPass,
        by_field: Array | None = None,
        by_probe: Array | None = None,
    ) -> Array:
        """Compare frames with the model: return their sums, and add to the given gradients.

        kernels.windows names the columns of the sums. The derivatives with respect to the pointing
        are computed only with `by_field`, and those for the positions and the travel only with
        `by_probe` too. Gradients are with respect to the complex conjugates.
        """
        sums = np.zeros((at.instants, len(at.frames), windows.SUMS))
        probes = by_shared = None
        if at.shifts.ndim == 1 and at.travel is None:
            shared = np.outer(*self._ramps(at.shifts[None], self._radians)) * self._space(0, 1).gain
            probes = self.probes(at.spectra * shared)
            by_shared = None if by_probe is None else np.zeros_like(probes)
        exposures, turns = self._exposures(at), _Turns()
        instants = self._instants(at, sums, probes)
        levels = (at.background, stack.unit, stack.unmeasured, stack.offset)
        typed_levels = np.array(levels, real_type(self.dtype))
        compare = windows.compare_counts if stack.offset else windows.compare

        def work(index: int, thread: int) -> None:
            """Process one chunk of frames, and add its gradients when its turn comes."""
            part = slice(index * self._chunk, (index + 1) * self._chunk)
            chunks, frames = [each.part(part) for each in instants], at.frames[part]
            try:
                space = self._space(thread, len(frames))
                self._forward(space, at, chunks)
                compare(
                    space.powers, stack.values, frames, exposures[part], typed_levels, sums[0, part]
                )
                if by_field is None:
                    return
                by_windows = [self._backward(space, at, c, by_probe is not None) for c in chunks]
                turns.wait_for(index)
                for chunk, by_window in zip(chunks, by_windows, strict=True):
                    windows.add_windows(by_window, chunk.corners, by_field)
                    if by_probe is not None:
                        self._gather(space, at, chunk, by_probe if by_shared is None else by_shared)
            finally:
                turns.finish(index)

        share(work, math.ceil(len(at.frames) / self._chunk), self.threads)
        if by_probe is not None and by_shared is not None:
            by_probe += self.spectra(by_shared) * shared.conj()
        times = instant_times(at.instants)[:, None, None]
        sums[..., windows.BY_TRAVEL] = times * sums[..., windows.BY_POSITION]
        return np.asarray(sums.sum(axis=0))

    def intensities(self, at: ScanPass, thread: int = 0) -> Iterator[Array]:
        """Yield each frame's fitted intensities, in the layout of a stack's frames.

        Callers that run side by side must each give another `thread`, which picks the work arrays.
        """
        instants = self._instants(at, np.empty((at.instants, 0)), None)
        exposures = self._exposures(at).astype(real_type(self.dtype))
        for first in range(0, len(at.frames), self._chunk):
            part = slice(first, first + self._chunk)
            space = self._space(thread, len(at.frames[part]))
            self._forward(space, at, [each.part(part) for each in instants])
            yield from space.powers * exposures[part, None, None] + at.background

    def spectra(self, probes: Array) -> Array:
        """Return the unitary, transposed spectra of the probe's modes, as ScanPass holds them."""
        space = self._space(0, 1)
        spectra = np.empty((len(probes), *self.shape[::-1]), self.dtype)
        for probe, spectrum in zip(probes, spectra, strict=True):
            space.upright[0] = probe
            space.transform(space.upright, space.turned)
            np.multiply(space.turned[0], 1 / space.gain, out=spectrum)
        return spectra

    def probes(self, spectra: Array) -> Array:
        """Return the probe's modes in real space. This is the inverse of `spectra`."""
        space = self._space(0, 1)
        probes = np.empty((len(spectra), *self.shape), self.dtype)
        for probe, spectrum in zip(probes, spectra, strict=True):
            space.turned[0] = spectrum
            space.inverse(space.turned, space.upright)
            np.multiply(space.upright[0], 1 / space.gain, out=probe)
        return probes

    def _exposures(self, at: ScanPass) -> Array:
        """Return each frame's exposure per instant, divided by the unnormalised FFTs' gain."""
        gain = self._space(0, 1).gain ** (4 if self._response is None else 6)
        return at.exposures / (at.instants * gain)

    def _space(self, thread: int, count: int) -> Space:
        """Return a thread's work arrays for chunks of `count` frames, making them on first use."""
        if (thread, count) not in self._spaces:
            near = self._response is not None
            self._spaces[thread, count] = Space(count, self.shape, self.dtype, near)
        return self._spaces[thread, count]

    def _instants(self, at: ScanPass, sums: Array, probes: Array | None) -> list[_Chunk]:
        """Return a chunk of all the pass's frames for each instant of the exposure."""
        tilts = None if at.pointing is None else self._ramps(-at.pointing, self._pixels)
        return [
            _Chunk(number, corners, self._ramps(shifts, self._radians), tilts, sums[number], probes)
            for number, (corners, shifts) in enumerate(zip(*at.places(), strict=True))
        ]

    def _ramps(self, slopes: Array, grid: Array) -> tuple[Array, Array]:
        """Return exp(-i slope grid) for each frame: across a window, and then down it."""
        rows, slopes = self.shape[0], slopes.astype(grid.dtype)
        ramps = []
        for angles in (slopes[:, 1:] * grid[rows:], slopes[:, :1] * grid[:rows]):
            ramp = np.empty(angles.shape, self.dtype)
            ramp.real, ramp.imag = np.cos(angles), -np.sin(angles)
            ramps.append(ramp)
        return ramps[0], ramps[1]

    def _lit(self, space: Space, at: ScanPass, chunk: _Chunk) -> tuple[Array, Array]:
        """Return the array that holds a chunk's windows, and their corners in it.

        The probe's tilt is applied to the windows instead, where it costs the same for any number
        of modes.
        """
        if chunk.tilts is None:
            return at.field, chunk.corners
        tilted = space.waves(chunk.instant, 0).tilted
        return tilted.reshape(-1, self.shape[1]), space.stacked_corners

    def _forward(self, space: Space, at: ScanPass, chunks: list[_Chunk]) -> None:
        """Propagate each mode at each instant to the detector, and sum the intensities.

        The sum is left in `space.powers`, and the waves are kept for `_backward`.
        """
        space.powers.fill(0)
        for chunk in chunks:
            waves = space.waves(chunk.instant, len(at.spectra))
            if chunk.tilts is not None:
                windows.tilt_windows(at.field, chunk.corners, *chunk.tilts, waves.tilted)
            for mode, spectrum in enumerate(at.spectra):
                if chunk.probes is None:
                    windows.shift_probe(spectrum, *chunk.ramps, space.turned)
                    space.inverse(space.turned, waves.probes[mode])
                probes = waves.probes[mode] if chunk.probes is None else chunk.probes[mode, None]
                windows.light_windows(probes, *self._lit(space, at, chunk), space.upright)
                space.transform(space.upright, waves.spectra[mode])
                if self._response is not None:
                    windows.propagate(waves.spectra[mode], self._response, *chunk.ramps)
                    space.inverse(waves.spectra[mode], waves.at_detector[mode])
                add_power(waves.at_detector[mode].reshape(-1), space.powers.reshape(-1))

    def _backward(self, space: Space, at: ScanPass, chunk: _Chunk, to_probe: bool) -> Array:
        """Backpropagate from the detector, and return the gradient with respect to each window.

        Each mode's gradient is left in the waves' `spectra`, or in their `probes` if all frames
        share one probe.
        """
        waves, shifted = space.waves(chunk.instant, 0), chunk.probes is None
        waves.by_window.fill(0)
        for mode in range(len(at.spectra)):
            gradients, kept = waves.at_detector[mode], waves.spectra[mode]
            multiply(gradients.reshape(-1), space.powers.reshape(-1))
            if self._response is not None:
                space.transform(gradients, space.turned)
                gradients = space.turned
                windows.propagate_back(
                    gradients, kept, self._response, *chunk.ramps, self._radians, chunk.sums
                )
            probes = waves.probes[mode] if chunk.probes is None else chunk.probes[mode, None]
            exits = space.upright if shifted else waves.probes[mode]
            space.inverse(gradients, exits)
            windows.split_gradient(exits, probes, *self._lit(space, at, chunk), waves.by_window)
            if to_probe and shifted:
                space.transform(exits, kept)
        if chunk.tilts is not None:
            windows.tilt_back(waves.by_window, waves.tilted, *chunk.tilts, self._pixels, chunk.sums)
        return waves.by_window

    def _gather(self, space: Space, at: ScanPass, chunk: _Chunk, totals: Array) -> None:
        """Add a chunk's gradients with respect to the probe's modes to `totals`."""
        waves = space.waves(chunk.instant, 0)
        for mode, (spectrum, total) in enumerate(zip(at.spectra, totals, strict=True)):
            if chunk.probes is None:
                windows.gather_probe(
                    waves.spectra[mode], spectrum, *chunk.ramps, total, self._radians, chunk.sums
                )
            else:
                windows.add_windows(waves.probes[mode], space.origins, total)


class _Turns:
    """Makes tasks that run in parallel do one part of their work in the order of their indices."""

    def __init__(self) -> None:
        self._next, self._finished = 0, set[int]()
        self._changed = threading.Condition()

    def wait_for(self, index: int) -> None:
        """Block until all tasks before this one have finished."""
        with self._changed:
            while self._next != index:
                self._changed.wait()

    def finish(self, index: int) -> None:
        """Mark a task as finished, and wake the tasks that are waiting."""
        with self._changed:
            self._finished.add(index)
            while self._next in self._finished:
                self._next += 1
            self._changed.notify_all()
