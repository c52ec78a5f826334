"""The scan engine: a misfit and all its gradients, from a team of threads.

Each mode of the probe is shifted, multiplied by a window of the field, and propagated to the
detector and back, by kernels.scan_sweeps. A 2-D FFT turns columns into rows, so spectra and
far-field frames are transposed. Threads take chunks of frames in turn and add their gradients in
the frames' order, so the sums do not depend on the number of threads.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.footprints import SCAN_CHUNK
from prcli.kernels import windows
from prcli.kernels.scan_space import WorkArrays
from prcli.kernels.scan_sweeps import (
    Model,
    Optics,
    Pair,
    add_gradients,
    fit_frames,
    shift_modes,
    shift_modes_back,
)
from prcli.kernels.strips import add_stack, in_strips, padded, zero_strips
from prcli.kernels.threads import Turns, share

# A chunk's windows take between these many bytes. Short chunks keep the threads evenly busy, but
# each has the same overhead.
_LEAST_CHUNK, _MOST_CHUNK = 1 << 18, SCAN_CHUNK
_CHUNKS = 4  # within those limits, a pass has this many chunks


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
        """Return the windows' corners and the probe's shifts, both as (frames, instants, 2)."""
        shifts = np.broadcast_to(self.shifts, self.corners.shape)
        if self.travel is None or self.hops is None:
            return self.corners[:, None], shifts[:, None]
        moves = instant_times(self.instants)[:, None] * self.travel[:, None]
        return self.corners[:, None] + self.hops, shifts[:, None] + moves - self.hops


class ScanEngine:
    """Computes a scan's fitted intensities, its misfit, and the gradients of its loss.

    `response` is the near field's transfer function in DFT order, or None for the far field.
    """

    def __init__(self, shape: Shape, response: Array | None, dtype: Any, threads: int) -> None:
        self.shape, self.dtype, self.threads = tuple(map(int, shape)), np.dtype(dtype), threads
        self._near, self._real = response is not None, real_type(dtype)
        self._gain = math.sqrt(math.prod(shape))  # of an unnormalised 2-D FFT
        radians = self._pair(*(2 * np.pi * np.fft.fftfreq(n) for n in shape))
        pixels = self._pair(*(np.arange(n) - n // 2 for n in shape))
        transfer = np.zeros((0, 0), dtype)
        if response is not None:
            transfer = in_strips(response.T[None].astype(dtype))[0]
        self._optics = Optics(self.shape, transfer, radians, pixels)
        self._local = threading.local()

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
        if not all(each is None or each.flags.c_contiguous for each in (by_field, by_probe)):
            raise ValueError("The gradients must be contiguous, since nothing checks their bounds.")
        model, count = self._model(at), len(at.frames)
        sums = np.zeros((count, at.instants, windows.SUMS))
        measured = self._measured(stack, at)
        modes = 0 if by_probe is None else len(by_probe)
        total = self._arrays().stack("total", modes, model.shared)
        total.fill(0)
        length, turns = self._chunk_length(count, at.instants), Turns()

        def work(index: int, _: int) -> None:
            """Process one chunk of frames, and add its gradients when its turn comes."""
            first, last = index * length, min((index + 1) * length, count)
            corners = model.corners[first:last].reshape(-1, 2)
            try:
                arrays = self._arrays()
                space = arrays.space(at.instants, len(at.spectra))
                by_windows = arrays.stack("windows", 0 if by_field is None else len(corners))
                by_modes = arrays.stack("modes", modes, model.shared)
                fit_frames(
                    self._optics, model, space, first, last, *measured, sums, by_windows, by_modes
                )
                if by_field is not None:
                    turns.wait_for(index)
                    add_gradients(by_windows, corners, self.shape, by_field, by_modes, total)
            finally:
                turns.finish(index)

        share(work, math.ceil(count / length), self.threads)
        if by_probe is not None:
            add_stack(self._shifted_back(total, at.shifts) if model.shared else total, by_probe)
        times = instant_times(at.instants)[:, None]
        sums[..., windows.BY_TRAVEL] = times * sums[..., windows.BY_POSITION]
        return np.asarray(sums.sum(axis=1))

    def intensities(self, stack: Stack, at: ScanPass) -> Iterator[Array]:
        """Yield each frame's fitted intensities, in the layout of the stack's frames.

        No value of the stack is read. Its type picks the machine code, which `sweep` shares.
        """
        model, arrays, (rows, columns) = self._model(at), self._arrays(), stack.values.shape[1:]
        space = arrays.space(at.instants, len(at.spectra))
        measured = self._measured(stack._replace(values=stack.values[:0]), at)
        unused = np.zeros((0, 0, 0)), arrays.stack("windows", 0), arrays.stack("modes", 0)
        for frame, exposure in enumerate(self._exposures(at)):
            fit_frames(self._optics, model, space, frame, frame + 1, *measured, *unused)
            yield space.powers[:rows, :columns] * exposure + at.background

    def spectra(self, probes: Array) -> Array:
        """Return the unitary, transposed spectra of the probe's modes, as ScanPass holds them."""
        strips = self._shifted_back(in_strips(np.asarray(probes, self.dtype)), np.zeros(2))
        return self._normalised(strips, self.shape[::-1])

    def probes(self, spectra: Array) -> Array:
        """Return the probe's modes in real space. This is the inverse of `spectra`."""
        strips = self._shifted(in_strips(np.asarray(spectra, self.dtype)), np.zeros(2))
        return self._normalised(strips, self.shape)

    def _normalised(self, strips: Array, shape: Shape) -> Array:
        """Return a stack in strips as matrices of this shape, divided by an FFT's gain."""
        matrices = np.zeros((len(strips), *shape), self.dtype)
        add_stack(strips, matrices)
        matrices *= 1 / self._gain
        return matrices

    def _shifted(self, spectra: Array, shift: Array) -> Array:
        """Return the modes in real space, moved by a (row, column) shift. All is in strips."""
        probes = zero_strips((len(spectra), *self.shape), self.dtype)
        shift_modes(*self._arrays().ffts, spectra, self._ramps(shift, self._optics.radians), probes)
        return probes

    def _shifted_back(self, probes: Array, shift: Array) -> Array:
        """Apply the adjoint of `_shifted`. The next call overwrites the result."""
        arrays, ramps = self._arrays(), self._ramps(shift, self._optics.radians)
        spectra = arrays.stack("spectra", len(probes), upright=False)
        shift_modes_back(*arrays.ffts, probes, ramps, spectra)
        return spectra

    def _model(self, at: ScanPass) -> Model:
        """Convert a pass's parameters to the form that the compiled loops read."""
        (corners, shifts), spectra = at.places(), in_strips(np.asarray(at.spectra, self.dtype))
        shared = at.shifts.ndim == 1 and at.travel is None
        tilts = np.zeros((0, 2)) if at.pointing is None else -at.pointing
        return Model(
            np.ascontiguousarray(at.field, self.dtype),
            self._shifted(spectra, at.shifts) if shared else spectra,
            shared,
            np.array(corners, np.intp, order="C"),
            self._ramps(shifts, self._optics.radians),
            self._ramps(tilts, self._optics.pixels),
        )

    def _measured(self, stack: Stack, at: ScanPass) -> tuple[Array, Array, Array, Array]:
        """Return the data, the frames' rows in them, their exposures and the levels to compare."""
        levels = np.array((at.background, stack.unit, stack.unmeasured, stack.offset), self._real)
        return stack.values, np.array(at.frames, np.intp), self._exposures(at), levels

    def _ramps(self, slopes: Array, grid: Pair) -> Pair:
        """Return exp(-i slope grid) for each (row, column) slope: down a window, and across it."""
        ramps = []
        for axis, values in enumerate(grid):
            angles = slopes[..., axis, None].astype(self._real) * values
            ramp = np.empty(angles.shape, self.dtype)
            ramp.real, ramp.imag = np.cos(angles), -np.sin(angles)
            ramps.append(ramp)
        return ramps[0], ramps[1]

    def _pair(self, down: Array, across: Array) -> Pair:
        """Pad real tables for the two axes of a window to whole strips."""
        down, across = (np.pad(each, (0, padded(len(each)) - len(each))) for each in (down, across))
        return down.astype(self._real), across.astype(self._real)

    def _exposures(self, at: ScanPass) -> Array:
        """Return each frame's exposure per instant, divided by the unnormalised FFTs' gain."""
        gain = self._gain ** (6 if self._near else 4)
        return np.asarray(at.exposures / (at.instants * gain), self._real)

    def _chunk_length(self, frames: int, instants: int) -> int:
        """Return the number of frames in each chunk of a pass. The threads have no say in it."""
        size = instants * math.prod(self.shape) * self.dtype.itemsize
        wanted = max(math.ceil(frames / _CHUNKS), _LEAST_CHUNK // size)
        return max(min(wanted, _MOST_CHUNK // size, frames), 1)

    def _arrays(self) -> WorkArrays:
        """Return the calling thread's work arrays, making them on first use."""
        if not hasattr(self._local, "arrays"):
            self._local.arrays = WorkArrays(self.shape, self.dtype, self._near)
        return cast(WorkArrays, self._local.arrays)
