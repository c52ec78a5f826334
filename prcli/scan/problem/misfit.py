"""Statistics of a fit's misfit on a sample of the frames: whether it is noise, and of what kind."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array, squared
from prcli.problem.noise import Detector, FitSample, Noise, Pairs
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem

_SAMPLE_PIXELS = 1 << 18  # the statistics use about this many measurements, which bounds their cost
_LEAST_FRAMES = 8  # but at least this many frames, however large they are
# A misfit is white if neighbouring pixels correlate by less, beyond chance.
_WHITE_CORRELATION = 0.02
_MOST_VARIANCE = 0.35  # the most that passes for photon noise, where sqrt(count) has 0.25
LEAST_OFFSET = 0.1  # photons: keeps the likelihood of an ideal counter smooth at zero
# A bright pixel's amplitude is this many times the rms misfit: 6 photons, for counts.
_BRIGHT_SNR = 5


@dataclass(frozen=True, eq=False)
class Misfit:
    """The measured and fitted amplitudes of some frames, and statistics of their difference.

    Detector noise is white, whereas the errors of a model are correlated between neighbouring
    pixels. The statistics use that to tell the two apart.
    """

    chosen: Array  # the sampled frames' indices in the problem
    measured: Array
    fitted: Array
    mean: Array  # the mean amplitudes of all frames
    by_likelihood: bool  # whether the fit is to the counts, and not to their roots

    @classmethod
    def of(cls, problem: ScanProblem, estimate: ScanEstimate, count: int | None = None) -> Self:
        """Compute the fitted amplitudes of `count` frames, evenly spaced through the scan."""
        frames = len(problem.frames)
        count = min(count or max(_SAMPLE_PIXELS // estimate.intensity.size, _LEAST_FRAMES), frames)
        chosen = ((np.arange(count) + 0.5) * frames / count).astype(int)
        sweep = estimate.sweep(problem.engine, problem.frames).part(chosen)
        fitted = problem.upright(np.sqrt([*problem.store.intensities(sweep)], dtype=float))
        return cls(
            chosen, problem.amplitudes(chosen), fitted, problem.mean_amplitude, bool(problem.offset)
        )

    @functools.cached_property
    def _bright(self) -> Array:
        """Marks the measured pixels whose fitted amplitude is well above the rms misfit.

        Only these are used, because the square root of a few counts is biased. The brightest tenth
        of the pixels always qualifies.
        """
        measured = np.isfinite(self.measured)
        light, differences = self.fitted[measured] ** 2, (self.measured - self.fitted)[measured]
        typical = float(light @ differences**2 / (light.sum() + 1e-30))
        least = min(_BRIGHT_SNR**2 * typical, float(np.quantile(light, 0.9)))
        return np.asarray(measured & (self.fitted**2 >= least))

    @functools.cached_property
    def _differences(self) -> Array:
        """Measured minus fitted amplitudes at the bright pixels, and zero elsewhere.

        After a likelihood fit it is the intensities' difference over twice the fitted amplitude,
        which has the same scale and no bias.
        """
        differences = self.measured - self.fitted
        if self.by_likelihood:
            differences *= (self.measured + self.fitted) / (2 * self.fitted + 1e-30)
        return np.where(self._bright, differences, 0)

    @functools.cached_property
    def _power(self) -> float:
        """The sum of the squared differences between measured and fitted amplitudes."""
        return float(squared(self._differences).sum())

    @functools.cached_property
    def _correlated(self) -> float:
        """The part of that power which is correlated between neighbouring pixels."""
        return _correlated_power(self._differences)

    @property
    def _chance_correlation(self) -> float:
        """The correlated power that a misfit of white noise may show: three standard deviations."""
        return 3 / math.sqrt(self._bright.sum()) * self._power

    @property
    def is_white(self) -> bool:
        """Whether the misfit is uncorrelated between neighbouring pixels, as detector noise is."""
        return self._correlated <= self._most_if_white

    @property
    def _most_if_white(self) -> float:
        """The largest correlated power of a misfit that counts as white."""
        return _WHITE_CORRELATION * self._power + self._chance_correlation

    @functools.cached_property
    def _variation(self) -> float:
        """The power of the frames' differences from their mean, after subtracting white noise."""
        known, means = (np.where(self._bright, each, 0) for each in (self.measured, self.mean))
        scales = (known * means).sum(axis=(1, 2)) / (squared(means).sum(axis=(1, 2)) + 1e-30)
        return max(_correlated_power(known - scales[:, None, None] * means), 1e-30)

    @property
    def unexplained(self) -> float:
        """The fraction of the variance between frames that the fit leaves unexplained.

        White noise is subtracted from both, so a right model gives 0 at any dose.
        """
        return min(max(self._correlated - self._chance_correlation, 0) / self._variation, 1.0)

    @property
    def signal_to_noise(self) -> float:
        """The variance between frames, divided by the variance of the misfit's white part."""
        return self._variation / (self._power - self._correlated + 1e-30)

    @property
    def frame_contrast(self) -> float:
        """The relative rms difference of the frames from their mean, after subtracting noise."""
        return math.sqrt(self._variation / (squared(self.measured[self._bright]).sum() + 1e-30))

    @property
    def hidden_light(self) -> float:
        """The fraction of the fitted intensity that the detector misses, as behind a beamstop.

        It counts the pixels that are unmeasured, or that measure under a tenth of the fit.
        """
        fitted, seen = squared(self.fitted).sum(axis=0), np.nansum(self.measured**2, axis=0)
        return float(fitted[10 * seen < fitted].sum() / (fitted.sum() + 1e-30))

    def is_noise(self, photon: float | None) -> bool:
        """Say whether the misfit is white and no larger than Poisson noise.

        `photon` is the signal of one photon. If that is unknown, the answer is no.
        """
        return photon is not None and self.is_white and self._is_as_small_as_noise(photon)

    def is_nearly_noise(self, photon: float | None) -> bool:
        """Say the same as `is_noise`, but allow twice the correlation.

        That suits a fit to the amplitudes. The square roots of the dark pixels' counts are biased,
        and that alone correlates its misfit a little.
        """
        nearly_white = self._correlated <= 2 * self._most_if_white
        return photon is not None and nearly_white and self._is_as_small_as_noise(photon)

    def _is_as_small_as_noise(self, photon: float) -> bool:
        """Say whether the misfit's variance is no larger than that of Poisson noise."""
        return float(squared(self._differences[self._bright]).mean()) < _MOST_VARIANCE * photon

    def noise(self, detector: Detector) -> Noise | None:
        """Return the noise model for a maximum-likelihood fit, or None to go on fitting amplitudes.

        There is one if the user has named the kind of noise, or if the misfit is nearly noise.
        """
        photon = detector.photon
        if detector.model == "none":
            return None
        # Where even bright pixels count a few photons, their roots' bias is most of the misfit.
        if photon and np.median(self.fitted[self._bright]) ** 2 < _BRIGHT_SNR * photon:
            return Noise(photon, 0.0, counting=True)
        if photon and (detector.model == "poisson" or self.is_nearly_noise(photon)):
            return Noise(photon, 0.0, counting=True, explains=True)
        # If the frames are counts, a larger gain would look the same as a fault of the model.
        if detector.model == "auto" and (photon or not self.is_white):
            return None
        known = np.isfinite(self.measured)
        pairs = Pairs(self.measured[known].astype(float) ** 2, self.fitted[known] ** 2)
        sample = FitSample(pairs, float(pairs.measured.mean()), int(known.sum()), 1, lambda: False)
        noise = Detector(detector.model).noise_in(sample)
        # Read noise is clipped at zero here, which would bias both its level and its likelihood.
        clipped = noise.read > LEAST_OFFSET * noise.gain**2
        return None if clipped and detector.model == "auto" else noise


def _correlated_power(frames: Array) -> float:
    """Return the power of the frames without their white noise, by the autocovariance at lag one.

    That is the sum of the products of neighbouring pixels, to which white noise adds nothing.
    """
    return float(np.sum(frames * (np.roll(frames, 1, 1) + np.roll(frames, 1, 2)))) / 2
