"""A scan's frames, in the engine's order and scaled to about 1."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.errors import InputError
from prcli.kernels import windows
from prcli.kernels.scan_engine import ScanEngine, Stack, Sweep
from prcli.scan.problem.estimate import Estimate
from prcli.scan.problem.faulty_pixels import faulty_pixels

_BLOCK = 1 << 18  # measurements that are converted at a time
_UNMEASURED_COUNT, _UNMEASURED_FLOAT = np.iinfo(np.uint16).max, 2.0**100


class Hits:
    """The values that have been taken out of a stack, and their flat places in it."""

    def __init__(self) -> None:
        self.places, self.values = np.zeros(0, np.intp), np.zeros(0)


@dataclass(frozen=True, eq=False)
class ScanProblem:
    """Some frames of a stack. Its pictures are upright, with zero frequency in the corner."""

    engine: ScanEngine
    stack: Stack
    response: Array | None  # of the near field
    frames: Array  # their numbers in the stack
    unit: float  # an intensity of 1 in the user's data is this much here
    faulty: Array  # marks the dead and the hot pixels that were found, and left out
    hits: Hits

    @classmethod
    def of(
        cls,
        intensities: Array,
        response: Array | None,
        dtype: Any,
        threads: int,
        centred: bool,
        photon: float | None = None,
        chosen: Array | None = None,
    ) -> Self:
        """Copy frames (NaN if unmeasured) into the engine's order, in 16 bits if they fit.

        Only the `chosen` frames are taken, or else all.
        """
        chosen = np.arange(len(intensities)) if chosen is None else chosen
        shape, whole, tops = intensities.shape[1:], True, np.zeros(intensities.shape[1:])
        totals, counts = np.zeros((2, *shape))
        for part in _blocks((len(chosen), *shape)):
            values = intensities[chosen[part]]
            measured = np.isfinite(values)
            values = np.where(measured, values, 0).clip(0)
            totals += values.sum(axis=0, dtype=float)
            counts += measured.sum(axis=0)
            whole = whole and np.array_equal(values, np.rint(values))
            np.maximum(tops, values.max(axis=0), out=tops)
        in_corner = response is None and not centred
        faulty = faulty_pixels(totals, counts, photon or (1.0 if whole else None), in_corner)
        if not (total := totals[~faulty].sum()):
            raise InputError("No measured pixel is above zero, so there is nothing to recover.")
        unit = 4.0 ** -round(math.log2(total / counts.sum()) / 2)
        small = whole and tops[~faulty].max() < _UNMEASURED_COUNT
        marker = _UNMEASURED_COUNT if small else _UNMEASURED_FLOAT
        arranged = shape if response is not None else shape[::-1]
        stored = np.empty((len(chosen), *arranged), np.uint16 if small else real_type(dtype))
        for part in _blocks((len(chosen), *shape)):
            values = intensities[chosen[part]].clip(0) * (1 if small else np.float64(unit))
            values = np.where(np.isfinite(values) & ~faulty, values, marker)
            values = np.fft.ifftshift(values, (1, 2)) if centred else values
            stored[part] = values if response is not None else values.swapaxes(1, 2)
        stack = Stack(stored, unit if small else 1.0, marker)
        engine = ScanEngine(shape, response, dtype, threads)
        return cls(engine, stack, response, np.arange(len(stored)), unit, faulty, Hits())

    @property
    def shape(self) -> Shape:
        return self.engine.shape

    @property
    def far_field(self) -> bool:
        return self.response is None

    def new_field(self) -> Array:
        """Stand in for a field that overflowed. A scan's stage then keeps its start."""
        return np.zeros((0, 0), self.engine.dtype)

    def of_frames(self, chosen: Array) -> Self:
        return replace(self, frames=self.frames[chosen])

    def with_likelihood(self, offset: float) -> Self:
        """Fit by Poisson's likelihood, with this added to each intensity, not by amplitudes."""
        return replace(self, stack=self.stack._replace(offset=offset))

    def without(self, places: Array) -> Self:
        """Leave out the values at these flat places of the stack, in place of any earlier ones.

        The stack is too large to copy, so all problems that share it lose them.
        """
        stored, hits = self.stack.values.reshape(-1), self.hits
        stored[hits.places] = hits.values
        hits.places, hits.values = places, stored[places]
        stored[places] = self.stack.unmeasured
        return replace(self)  # without the sums that this one has cached

    def upright(self, arranged: Array) -> Array:
        """View frames in the detector's order of axes, or the other way about."""
        return arranged.swapaxes(-1, -2) if self.far_field else arranged

    def amplitudes(self, chosen: Array | slice) -> Array:
        """Return some frames' amplitudes, with NaN where unmeasured."""
        return self.upright(self._amplitudes_of(self.stack.values[self.frames[chosen]]))

    def _amplitudes_of(self, stored: Array) -> Array:
        values = np.sqrt(stored, dtype=real_type(self.engine.dtype))
        values *= math.sqrt(self.stack.unit)
        values[stored >= self.stack.unmeasured] = np.nan
        return values

    def compared(self, estimate: Estimate) -> Iterator[tuple[int, Array, Array]]:
        """Yield each frame's number, and its measured and fitted amplitudes as they are stacked.

        The hits that were left out are measured here.
        """
        stack, hits, size = self.stack, self.hits, math.prod(self.shape)
        sweep = estimate.sweep(self.engine, self.frames)
        for frame, fitted in zip(self.frames, self.engine.intensities(sweep), strict=True):
            stored = stack.values[frame].copy()
            own = slice(*np.searchsorted(hits.places, [frame * size, (frame + 1) * size]))
            stored.flat[hits.places[own] - frame * size] = hits.values[own]
            yield frame, self._amplitudes_of(stored), np.sqrt(fitted)

    def _filled_blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        for part in _blocks((len(self.frames), *self.shape)):
            values = self.amplitudes(part)
            missing = np.isnan(values)
            values[missing] = 0
            yield part, values, ~missing

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        pixels, energies = np.zeros((3, *self.shape)), np.zeros(len(self.frames))
        for part, values, measured in self._filled_blocks():
            pixels[0] += measured.sum(axis=0)
            pixels[1] += values.sum(axis=0)
            values *= values
            pixels[2] += values.sum(axis=0)
            energies[part] = values.sum(axis=(1, 2), dtype=float)
        return pixels, energies

    @property
    def counts(self) -> Array:
        """How many frames have measured each pixel."""
        return np.asarray(self._moments[0][0])

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def mean_amplitude(self) -> Array:
        return np.asarray(self._moments[0][1] / np.maximum(self.counts, 1))

    @property
    def mean_frame(self) -> Array:
        return np.asarray(self._moments[0][2] / np.maximum(self.counts, 1))

    @property
    def energies(self) -> Array:
        return self._moments[1]

    @functools.cached_property
    def scatter(self) -> Array:
        """Each frame's misfit if the mean amplitudes, at their best scale, stand in for it."""
        mean, misfits = self.mean_amplitude.astype(np.float32), self.energies.copy()
        for part, values, measured in self._filled_blocks():
            along = (values * mean).sum(axis=(1, 2), dtype=float)
            misfits[part] -= along**2 / ((measured * mean**2).sum(axis=(1, 2), dtype=float) + 1e-30)
        return np.asarray(np.maximum(misfits, 1e-7 * self.energies.mean()))

    def relative(self, misfit: float) -> float:
        return math.sqrt(misfit / max(float(self.energies.sum()), 1e-300))

    def sums(self, estimate: Estimate) -> Array:
        """Return each frame's misfit and the other sums of kernels.windows, but no gradient."""
        return self.sweep(estimate.sweep(self.engine, self.frames))

    def sweep(
        self, at: Sweep, by_field: Array | None = None, by_probe: Array | None = None
    ) -> Array:
        """Compare some frames with the model, as ScanEngine.sweep does."""
        return self.engine.sweep(self.stack, at, by_field, by_probe)

    def residual(self, estimate: Estimate) -> float:
        return self.relative(float(self.sums(estimate)[:, windows.MISFIT].sum()))

    def to_detector(self, waves: Array) -> Array:
        spectra = np.fft.fft2(waves, norm="ortho")
        if self.response is None:
            return spectra
        return np.fft.ifft2(spectra * self.response.astype(spectra.dtype), norm="ortho")

    def from_detector(self, waves: Array) -> Array:
        if self.response is not None:
            waves = np.fft.fft2(waves, norm="ortho") * self.response.conj()
        return np.fft.ifft2(waves, norm="ortho").astype(self.engine.dtype)


def _blocks(shape: Shape) -> Iterator[slice]:
    step = max(_BLOCK // math.prod(shape[1:]), 1)
    return (slice(start, start + step) for start in range(0, shape[0], step))
