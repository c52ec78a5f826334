"""A scan's frames, in the engine's order and scaled to about 1."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape
from prcli.detector.scans.reader import FrameReader
from prcli.kernels import windows
from prcli.kernels.scan_engine import ScanEngine, ScanPass
from prcli.problem.outliers import OutlierTest
from prcli.scan.frames import statistics
from prcli.scan.frames.cache import Cache
from prcli.scan.frames.packing import Packing
from prcli.scan.frames.statistics import Moments
from prcli.scan.frames.store import Hits, InMemory, Store
from prcli.scan.frames.survey import Survey
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.room import Room
from prcli.watcher import Watcher


@dataclass(frozen=True, eq=False)
class ScanProblem:
    """Some frames of a store. Its pictures are upright, with zero frequency in the corner."""

    store: Store
    cache: Cache | None  # serves a problem of few frames, if the store is not in memory
    room: Room
    frames: Array  # their numbers in the store
    offset: float = 0.0  # of Poisson's likelihood; 0 for the amplitudes' misfit

    @classmethod
    def of(
        cls,
        intensities: Array,
        response: Array | None,
        dtype: Any,
        threads: int,
        centred: bool,
        photon: float | None = None,
    ) -> Self:
        """Pack an array of frames, with NaN where they are unmeasured, into memory."""
        reader, frames = FrameReader.of(intensities), np.arange(len(intensities))
        watcher = Watcher()
        survey = Survey.of(reader, frames, np.ones(intensities.shape[1:]), watcher)
        packing = Packing.of(survey, survey, response, dtype, centred, photon)
        store = InMemory(len(frames), packing, packing.engine(threads), watcher)
        store.fill(reader, frames)
        return cls(store, None, Room.unbounded(intensities.shape), frames)

    @property
    def engine(self) -> ScanEngine:
        return self.store.engine

    @property
    def response(self) -> Array | None:
        """The near field's frequency response."""
        return self.store.packing.response

    @property
    def unit(self) -> float:
        """An intensity of 1 in the user's data is this much here."""
        return self.store.packing.unit

    @property
    def faulty(self) -> Array:
        """Marks the dead and the hot pixels that were found, and left out."""
        return self.store.packing.faulty

    @property
    def hits(self) -> Hits:
        return self.store.hits

    @property
    def _nearest(self) -> Store:
        """The quickest store that has room for all of this problem's frames."""
        cache = self.cache
        return cache if cache and len(self.frames) <= cache.capacity else self.store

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
        problem = replace(self, offset=offset)
        vars(problem)["_moments"] = self._moments  # which take a pass, and are the same
        return problem

    def without(self, places: Array) -> Self:
        """Leave out the values at these flat places of the store, in place of any earlier ones.

        The frames are too large to copy, so all problems that share them lose these values.
        """
        self.store.leave_out(places)
        return replace(self)  # without the sums that this one has cached

    def upright(self, arranged: Array) -> Array:
        """View frames in the detector's order of axes, or the other way about."""
        return self.store.packing.upright(arranged)

    def amplitudes(self, chosen: Array | slice) -> Array:
        """Return some frames' amplitudes, with NaN where unmeasured."""
        return self.upright(self.store.packing.amplitudes(self._nearest.take(self.frames[chosen])))

    def compared(self, estimate: ScanEstimate) -> Iterator[tuple[int, Array, Array]]:
        """Yield each frame's number, and its measured and fitted amplitudes as they are packed.

        The hits that were left out are measured here.
        """
        return statistics.compared(self._nearest, estimate.sweep(self.engine, self.frames))

    def outliers(self, estimate: ScanEstimate, test: OutlierTest) -> Array:
        """Return the flat places, in the store, of the values that lie far above the fit."""
        return statistics.outliers(self._nearest, estimate.sweep(self.engine, self.frames), test)

    @functools.cached_property
    def _moments(self) -> Moments:
        return Moments(self._nearest, self.frames)

    @property
    def counts(self) -> Array:
        """How many frames have measured each pixel."""
        return self._moments.counts

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def mean_amplitude(self) -> Array:
        return self._moments.mean(1)

    @property
    def mean_frame(self) -> Array:
        return self._moments.mean(2)

    @property
    def energies(self) -> Array:
        return self._moments.energies

    @property
    def scatter(self) -> Array:
        """Each frame's misfit if the mean amplitudes, at their best scale, stand in for it."""
        return self._moments.scatter

    def relative(self, misfit: float) -> float:
        return math.sqrt(misfit / max(float(self.energies.sum()), 1e-300))

    def sums(self, estimate: ScanEstimate) -> Array:
        """Return each frame's misfit and the other sums of kernels.windows, but no gradient."""
        return self.sweep(estimate.sweep(self.engine, self.frames))

    def sweep(
        self, at: ScanPass, by_field: Array | None = None, by_probe: Array | None = None
    ) -> Array:
        """Compare some frames with the model, as ScanEngine.sweep does."""
        return self._nearest.sweep(at, self.offset, by_field, by_probe)

    def residual(self, estimate: ScanEstimate) -> float:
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
