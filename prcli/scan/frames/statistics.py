"""Statistics of packed frames, computed wherever the frames are kept."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import Array
from prcli.kernels.scan_engine import ScanPass
from prcli.kernels.scan_frames import add_moments, amplitude_excess, projected_energy
from prcli.kernels.threads import share
from prcli.problem.outliers import OutlierTest
from prcli.scan.frames.store import LocalStore, Store, block_rows, cropped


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


def _flat_frames(store: LocalStore, frames: Array) -> Iterator[tuple[Array, float, float]]:
    """Yield each frame's flat packed values, with their unit and the mark of an unmeasured one."""
    for _, values, slots in store.blocks(frames):
        for slot in slots:
            yield values[slot].ravel(), *store.packing.levels


def _power_sums(store: LocalStore, frames: Array) -> tuple[Array, Array]:
    """Sum each pixel's amplitudes to the powers 0, 1 and 2, and each frame's intensities."""
    pixels = np.zeros((3, *store.packing.frame_shape))
    energies = [add_moments(*frame, pixels.reshape(3, -1)) for frame in _flat_frames(store, frames)]
    return pixels, np.array(energies)


def _explained_by(store: LocalStore, frames: Array, mean: Array) -> Array:
    """Return the energy of each frame's projection onto the mean amplitudes."""
    pattern = mean.astype(float).ravel()
    return np.array([projected_energy(*frame, pattern) for frame in _flat_frames(store, frames)])


def compared(store: Store, at: ScanPass) -> Iterator[tuple[int, Array, Array]]:
    """Yield each frame's number, and its measured and fitted amplitudes in the packed layout.

    The measured amplitudes include any cosmic hits that the fit leaves out.
    """
    for _, part, measured in _blocks_with_hits(store, at):
        fits = store.intensities(part)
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

    def work(index: int, _: int) -> None:
        """Find the outliers in one thread's part of the block."""
        fits = store.intensities(at.part(parts[index]))
        for row, intensities in zip(parts[index], fits, strict=True):
            fitted, excess = intensities.ravel(), np.empty(intensities.size, intensities.dtype)
            amplitude_excess(measured[row].ravel(), *store.packing.levels, fitted, excess)
            found = test.places(excess, fitted, intensities.shape[-1])
            places[row] = row * fitted.size + found

    share(work, len(parts), store.engine.threads)
    return np.concatenate(places)
