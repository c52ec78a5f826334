"""Statistics of packed frames, computed wherever the frames are kept."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.kernels.scan_engine import ScanPass
from prcli.kernels.threads import share
from prcli.problem.outliers import OutlierTest
from prcli.scan.frames.store import LocalStore, Store, block_rows, cropped

_PIECE = 1 << 18  # values that are converted at a time, so that they stay in the processor's cache


class Moments:
    """The moments of some frames' amplitudes. Each is computed when it is first asked for."""

    def __init__(self, store: Store, frames: Array) -> None:
        self._store, self._frames = store, frames

    @functools.cached_property
    def _sums(self) -> tuple[Array, Array]:
        """Each pixel's sums of amplitudes to the powers 0, 1 and 2, and each frame's energy."""
        packing = self._store.packing
        pixels, energies = np.zeros((3, *packing.frame_shape)), np.zeros(len(self._frames))
        for rows, (own_pixels, own_energies) in self._store.map(_power_sums, self._frames):
            pixels += own_pixels
            energies[rows] = own_energies
        return np.ascontiguousarray(packing.upright(pixels)), energies

    @property
    def counts(self) -> Array:
        """For each pixel, the number of frames that measured it."""
        return np.asarray(self._sums[0][0])

    def mean(self, power: int) -> Array:
        """Return each pixel's mean amplitude for a power of 1, and its mean intensity for 2."""
        return np.asarray(self._sums[0][power] / np.maximum(self.counts, 1))

    @property
    def energies(self) -> Array:
        """Each frame's total intensity."""
        return self._sums[1]

    @functools.cached_property
    def scatter(self) -> Array:
        """Each frame's squared misfit from the best multiple of the mean amplitudes."""
        mean = self._store.packing.upright(self.mean(1)).astype(np.float32, order="C")
        misfits = self.energies.copy()
        for rows, explained in self._store.map(_explained_by, self._frames, lambda _: (mean,)):
            misfits[rows] -= explained
        return np.asarray(np.maximum(misfits, 1e-7 * self.energies.mean()))


def _pieces(store: LocalStore, frames: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Yield the frames in cache-sized pieces, as (rows, amplitudes, which are measured).

    An unmeasured pixel has an amplitude of 0.
    """
    step = max(_PIECE // math.prod(store.packing.frame_shape), 1)
    for rows, values, slots in store.blocks(frames):
        for first in range(0, len(slots), step):
            amplitudes = store.packing.amplitudes(values[slots[first : first + step]])
            missing, start = np.isnan(amplitudes), rows.start + first
            amplitudes[missing] = 0
            yield slice(start, start + len(amplitudes)), amplitudes, ~missing


def _power_sums(store: LocalStore, frames: Array) -> tuple[Array, Array]:
    """Sum each pixel's amplitudes to the powers 0, 1 and 2, and each frame's intensities."""
    pixels, energies = np.zeros((3, *store.packing.frame_shape)), np.zeros(len(frames))
    for rows, values, measured in _pieces(store, frames):
        pixels[0] += measured.sum(axis=0, dtype=np.int32)
        pixels[1] += values.sum(axis=0, dtype=float)
        values *= values
        pixels[2] += values.sum(axis=0, dtype=float)
        energies[rows] = values.sum(axis=(1, 2), dtype=float)
    return pixels, energies


def _explained_by(store: LocalStore, frames: Array, mean: Array) -> Array:
    """Return the energy of each frame's projection onto the mean amplitudes."""
    explained, power = np.zeros(len(frames)), mean**2
    for rows, values, measured in _pieces(store, frames):
        along = (values * mean).sum(axis=(1, 2), dtype=float)
        explained[rows] = along**2 / ((measured * power).sum(axis=(1, 2), dtype=float) + 1e-30)
    return explained


def compared(store: Store, at: ScanPass) -> Iterator[tuple[int, Array, Array]]:
    """Yield each frame's number, and its measured and fitted amplitudes in the packed layout.

    The measured amplitudes include any cosmic hits that the fit leaves out.
    """
    for _, part, measured in _blocks_with_hits(store, at):
        fits = store.engine.intensities(part)
        for frame, packed, fitted in zip(part.frames, measured, fits, strict=True):
            yield frame, store.packing.amplitudes(packed), np.sqrt(fitted)


def _blocks_with_hits(store: Store, at: ScanPass) -> Iterator[tuple[slice, ScanPass, Array]]:
    """Yield each block's rows, its part of the pass, and its packed values, hits included."""
    hits, size = store.hits, store.packing.faulty.size
    for rows in block_rows(len(at.frames), store.packing.frame_shape):
        store.watcher.frames_done(rows.start, len(at.frames))
        part = at.part(rows)
        measured = store.take(part.frames)
        for frame, packed in zip(part.frames, measured, strict=True):
            own = slice(*np.searchsorted(hits.places, [frame * size, (frame + 1) * size]))
            packed.flat[hits.places[own] - frame * size] = hits.values[own]
        yield rows, part, measured


def outliers(store: Store, at: ScanPass, test: OutlierTest) -> Array:
    """Return the ascending flat indices of the measured values that lie far above the fit."""

    def given(rows: Array) -> tuple[ScanPass, OutlierTest]:
        """Return the arguments for some rows, with the field cropped to their windows."""
        return cropped(at.part(rows), store.engine.shape)[0], test

    places, size = [], store.packing.faulty.size
    for rows, found in store.map(_outliers, at.frames, given):
        own_rows, pixels = np.divmod(found, size)
        places.append(at.frames[rows[own_rows]] * size + pixels)
    return np.sort(np.concatenate(places))


def _outliers(store: LocalStore, frames: Array, at: ScanPass, test: OutlierTest) -> Array:
    """Return the outliers' flat indices into a stack of `frames`, in the order given."""
    places = [
        rows.start * store.packing.faulty.size + _block_outliers(store, part, measured, test)
        for rows, part, measured in _blocks_with_hits(store, replace(at, frames=frames))
    ]
    return np.concatenate(places)


def _block_outliers(store: LocalStore, at: ScanPass, measured: Array, test: OutlierTest) -> Array:
    """Return the outliers' flat indices into a block of packed frames. Each thread takes a part."""
    parts = np.array_split(np.arange(len(measured)), store.engine.threads)
    places = [np.zeros(0, np.intp)] * len(measured)

    def work(index: int, thread: int) -> None:
        """Find the outliers in one thread's part of the block."""
        fits = store.engine.intensities(at.part(parts[index]), thread)
        for row, intensities in zip(parts[index], fits, strict=True):
            fitted = np.sqrt(intensities)
            excess = store.packing.amplitudes(measured[row]) - fitted
            excess[np.isnan(excess)] = 0
            found = test.places(excess.ravel(), fitted.ravel(), fitted.shape[-1])
            places[row] = row * fitted.size + found

    share(work, len(parts), store.engine.threads)
    return np.concatenate(places)
