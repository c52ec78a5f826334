"""A scan's measured frames as the solvers see them: in the engine's layout, scaled to about 1."""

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
    """The frames that a fit uses, out of a store, and their comparison with an estimate.

    Frames that it returns have the detector's order of axes, with a far field's zero frequency in
    the corner.
    """

    store: Store
    cache: Cache | None  # serves a problem of few frames, if the store is not in memory
    room: Room
    frames: Array  # their numbers in the store
    offset: float = 0.0  # added to intensities in Poisson's likelihood; 0 means to fit amplitudes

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
        """The compiled engine that computes frames and gradients."""
        return self.store.engine

    @property
    def response(self) -> Array | None:
        """The transfer function of the near field's propagator, or None in the far field."""
        return self.store.packing.response

    @property
    def unit(self) -> float:
        """The factor that converts the user's intensities to the solvers' scale."""
        return self.store.packing.unit

    @property
    def faulty(self) -> Array:
        """A boolean map of the dead and hot pixels that are left out of every frame."""
        return self.store.packing.faulty

    @property
    def hits(self) -> Hits:
        """The outliers, such as cosmic hits, that are left out of single frames."""
        return self.store.hits

    @property
    def _quickest_store(self) -> Store:
        """The cache in memory if all of this problem's frames fit in it, and else the store."""
        cache = self.cache
        return cache if cache and len(self.frames) <= cache.capacity else self.store

    @property
    def shape(self) -> Shape:
        """The shape of one frame, which is also the probe's."""
        return self.engine.shape

    @property
    def far_field(self) -> bool:
        """Whether the frames are Fourier transforms of the exit waves, not near-field images."""
        return self.response is None

    def new_field(self) -> Array:
        """Return an empty placeholder for a field that overflowed; the stage keeps its start."""
        return np.zeros((0, 0), self.engine.dtype)

    def of_frames(self, chosen: Array) -> Self:
        """Return the problem of the chosen frames only. No data are copied."""
        return replace(self, frames=self.frames[chosen])

    def with_likelihood(self, offset: float) -> Self:
        """Return the problem whose loss is Poisson's likelihood, with `offset` on each intensity.

        An offset of 0 selects least squares on the amplitudes instead.
        """
        problem = replace(self, offset=offset)
        # The cached moments are unchanged, and would take a pass to recompute.
        vars(problem)["_moments"] = self._moments
        return problem

    def without(self, places: Array) -> Self:
        """Mark the values at these flat indices of the store as unmeasured, and restore any others.

        The frames are too large to copy, so this affects all problems that share the store.
        """
        self.store.leave_out(places)
        return replace(self)  # without the sums that this one has cached

    def upright(self, arranged: Array) -> Array:
        """View frames of the engine's order of axes in the detector's order, or the reverse."""
        return self.store.packing.upright(arranged)

    def amplitudes(self, chosen: Array | slice) -> Array:
        """Return some frames' amplitudes, with NaN where unmeasured."""
        packed = self._quickest_store.take(self.frames[chosen])
        return self.upright(self.store.packing.amplitudes(packed))

    def compared(self, estimate: ScanEstimate) -> Iterator[tuple[int, Array, Array]]:
        """Yield each frame's number, and its measured and fitted amplitudes in the engine's layout.

        Outliers that were left out of the fit appear with their measured values.
        """
        return statistics.compared(self._quickest_store, estimate.sweep(self.engine, self.frames))

    def outliers(self, estimate: ScanEstimate, test: OutlierTest) -> Array:
        """Return the flat indices in the store of the measured values far above the fit."""
        sweep = estimate.sweep(self.engine, self.frames)
        return statistics.outliers(self._quickest_store, sweep, test)

    @functools.cached_property
    def _moments(self) -> Moments:
        """Sums over the frames, which are computed on first use."""
        return Moments(self._quickest_store, self.frames)

    @property
    def counts(self) -> Array:
        """How many frames have measured each pixel."""
        return self._moments.counts

    @property
    def count(self) -> int:
        """The number of measured values in all frames together."""
        return int(self.counts.sum())

    @property
    def mean_amplitude(self) -> Array:
        """Each detector pixel's amplitude, averaged over the frames."""
        return self._moments.mean(1)

    @property
    def mean_frame(self) -> Array:
        """Each detector pixel's intensity, averaged over the frames."""
        return self._moments.mean(2)

    @property
    def energies(self) -> Array:
        """Each frame's total measured intensity."""
        return self._moments.energies

    @property
    def scatter(self) -> Array:
        """Each frame's squared distance from the best multiple of the mean amplitudes.

        This is the misfit that a blank sample would leave, and so what a fit has to explain.
        """
        return self._moments.scatter

    def relative(self, misfit: float) -> float:
        """Convert a sum of squared amplitude errors into a residual, relative to the data."""
        return math.sqrt(misfit / max(float(self.energies.sum()), 1e-300))

    def sums(self, estimate: ScanEstimate) -> Array:
        """Return a row for each frame with its misfit and the other sums of kernels.windows.

        It takes one pass, and computes no gradient of the field or the probe.
        """
        return self.sweep(estimate.sweep(self.engine, self.frames))

    def sweep(
        self, at: ScanPass, by_field: Array | None = None, by_probe: Array | None = None
    ) -> Array:
        """Compare frames with the model in one pass, and return a row of sums for each.

        The gradients are added to `by_field` and `by_probe`, if given. See ScanEngine.sweep.
        """
        return self._quickest_store.sweep(at, self.offset, by_field, by_probe)

    def residual(self, estimate: ScanEstimate) -> float:
        """Return the relative misfit of the estimate's amplitudes over all frames, in one pass."""
        return self.relative(float(self.sums(estimate)[:, windows.MISFIT].sum()))

    def to_detector(self, waves: Array) -> Array:
        """Propagate exit waves from the sample to the detector."""
        spectra = np.fft.fft2(waves, norm="ortho")
        if self.response is None:
            return spectra
        return np.fft.ifft2(spectra * self.response.astype(spectra.dtype), norm="ortho")

    def from_detector(self, waves: Array) -> Array:
        """Propagate waves from the detector back to the sample."""
        if self.response is not None:
            waves = np.fft.fft2(waves, norm="ortho") * self.response.conj()
        return np.fft.ifft2(waves, norm="ortho").astype(self.engine.dtype)
