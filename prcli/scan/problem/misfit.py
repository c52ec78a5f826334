"""What a sample of the frames says about a fit's misfit: whether it is noise, and which."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.noise import Detector, FitSample, Noise, Pairs
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem

_PIXELS, _LEAST_FRAMES = 1 << 18, 8  # of the sample
_WHITE = 0.02  # a correlation between neighbouring pixels
_MOST_VARIANCE = 0.35  # of a count's root, which is a quarter
LEAST_OFFSET = 0.1  # photons: keeps the likelihood of an ideal counter smooth at zero
_CLEAR = 5  # times the misfit of an amplitude; for counts, that is 6 photons


@dataclass(frozen=True, eq=False)
class Misfit:
    """Amplitudes of some frames. Detector noise is white, and the errors of a model are not."""

    chosen: Array
    measured: Array
    fitted: Array
    mean: Array  # of all frames
    by_likelihood: bool  # whether the fit is to the counts, and not to their roots

    @classmethod
    def of(cls, problem: ScanProblem, estimate: ScanEstimate, count: int | None = None) -> Self:
        frames = len(problem.frames)
        count = min(count or max(_PIXELS // estimate.intensity.size, _LEAST_FRAMES), frames)
        chosen = ((np.arange(count) + 0.5) * frames / count).astype(int)
        sweep = estimate.sweep(problem.engine, problem.frames).part(chosen)
        fitted = problem.upright(np.sqrt([*problem.engine.intensities(sweep)], dtype=float))
        return cls(
            chosen, problem.amplitudes(chosen), fitted, problem.mean_amplitude, bool(problem.offset)
        )

    @functools.cached_property
    def _bright(self) -> Array:
        """Marks the pixels that stand clear of the misfit: roots of a few counts are biased."""
        measured = np.isfinite(self.measured)
        light, excess = self.fitted[measured] ** 2, (self.measured - self.fitted)[measured]
        typical = float(light @ excess**2 / (light.sum() + 1e-30))
        least = min(_CLEAR**2 * typical, float(np.quantile(light, 0.9)))
        return np.asarray(measured & (self.fitted**2 >= least))

    @functools.cached_property
    def _excess(self) -> Array:
        """The amplitudes' misfit. For a fit to counts, it is that of the counts in like units."""
        excess = self.measured - self.fitted
        if self.by_likelihood:
            excess *= (self.measured + self.fitted) / (2 * self.fitted + 1e-30)
        return np.where(self._bright, excess, 0)

    @property
    def _by_chance(self) -> float:
        """As much of the misfit as neighbouring pixels may share if it is only noise."""
        return float(3 / math.sqrt(self._bright.sum()) * squared(self._excess).sum())

    @property
    def is_white(self) -> bool:
        return (
            _shared(self._excess) <= _WHITE * float(squared(self._excess).sum()) + self._by_chance
        )

    @functools.cached_property
    def _variation(self) -> float:
        """The power of the frames' differences from their mean, after subtracting white noise."""
        known, means = (np.where(self._bright, each, 0) for each in (self.measured, self.mean))
        scales = (known * means).sum(axis=(1, 2)) / (squared(means).sum(axis=(1, 2)) + 1e-30)
        return max(_shared(known - scales[:, None, None] * means), 1e-30)

    @property
    def unexplained(self) -> float:
        """The fraction of the variance between frames that the fit leaves, noise aside."""
        return min(max(_shared(self._excess) - self._by_chance, 0) / self._variation, 1.0)

    @property
    def signal_to_noise(self) -> float:
        """The variance between frames, over that of the white part of the misfit."""
        return self._variation / (
            float(squared(self._excess).sum()) - _shared(self._excess) + 1e-30
        )

    @property
    def frame_contrast(self) -> float:
        """The relative difference of a frame's amplitudes from the mean frame's, noise aside."""
        return math.sqrt(self._variation / (squared(self.measured[self._bright]).sum() + 1e-30))

    @property
    def hidden_light(self) -> float:
        """The share of the fitted light on pixels that measure none of it, or under a tenth."""
        fitted, seen = squared(self.fitted).sum(axis=0), np.nansum(self.measured**2, axis=0)
        return float(fitted[10 * seen < fitted].sum() / (fitted.sum() + 1e-30))

    def is_noise(self, photon: float | None) -> bool:
        """Say whether it is known to be no more than counting photons of this size leaves."""
        variance = float(squared(self._excess[self._bright]).mean())
        return photon is not None and self.is_white and variance < _MOST_VARIANCE * photon

    def noise(self, detector: Detector) -> Noise | None:
        """Return the noise, if the user has named its kind or the misfit is only photon noise."""
        photon = detector.photon
        if detector.model == "none":
            return None
        # Where even bright pixels count a few photons, their roots' bias is most of the misfit.
        if photon and np.median(self.fitted[self._bright]) ** 2 < _CLEAR * photon:
            return Noise(photon, 0.0, counting=True)
        if detector.model == "auto" and not self.is_white:
            return None
        if photon and (detector.model == "poisson" or self.is_noise(photon)):
            return Noise(photon, 0.0, counting=True, explains=True)
        if photon and detector.model == "auto":  # a larger gain would look the same as a fault
            return None
        known = np.isfinite(self.measured)
        pairs = Pairs(self.measured[known].astype(float) ** 2, self.fitted[known] ** 2)
        sample = FitSample(pairs, float(pairs.measured.mean()), int(known.sum()), 1, lambda: False)
        noise = Detector(detector.model).noise_in(sample)
        # Read noise is clipped at zero here, which would bias both its level and its likelihood.
        clipped = noise.read > LEAST_OFFSET * noise.gain**2
        return None if clipped and detector.model == "auto" else noise


def _shared(frames: Array) -> float:
    """Sum the products of neighbouring pixels, to which white noise adds nothing."""
    return float(np.sum(frames * (np.roll(frames, 1, 1) + np.roll(frames, 1, 2)))) / 2
