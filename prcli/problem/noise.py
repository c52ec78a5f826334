"""Estimates the noise model, from the user's options, the measured values and a fit's misfit."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.problem.outliers import MOST_HOT
from prcli.problem.problem import Problem
from prcli.problem.resampling import SAMPLE_SIZE, even_sample

# The ratios of read-noise variance to gain that are tried, in units of the mean intensity.
_OFFSETS = np.logspace(-4, 2, 19)
_COUNTING_OFFSET = 0.02  # photons: keeps the likelihood of an ideal counter smooth at zero
# The largest Poisson deviance for each pixel that a right fit has, at about one photon a pixel.
_LOW_COUNT_DEVIANCE = 1.2
# The relative excess of a right fit's deviance over linear theory, at one photon a pixel.
_LOW_COUNT_SURPLUS = 0.1
# A deviance below this fraction of the expected one shows that a photon is less than one count.
_LEAST_DEVIANCE_RATIO = 0.75
_STRUCTURED_CORRELATION = 0.08  # between neighbouring pixels' misfits, above which it is not noise
_OVERSAMPLED_CORRELATION = 0.3  # between neighbouring intensities, above which speckle is resolved
_NEGLIGIBLE_FAULT = 0.025  # a fault with this fraction of the misfit adds about 10% to the error


@dataclass(frozen=True)
class Noise:
    """A noise model: an intensity I has the variance gain * I + read, in the problem's units.

    `explains` is set if the noise level is known independently of the fit, and the misfit is within
    it. `quiet` is set if the misfit matches that level so closely that no fault can hide in it.
    `structured` is set if the misfits of neighbouring pixels are correlated, as noise is not.
    `confounded` is set if the fitted level may just as well come from a fault of the model.

    `photon` is the gain where that is known independently of the misfit. `over_known` is then the
    residual divided by the one that photon noise alone would leave.
    """

    gain: float
    read: float
    counting: bool = False  # the data are whole photons, of a known size
    explains: bool = False
    quiet: bool = False
    structured: bool = False
    excess: float = 1.0  # by how much the misfit, though within chance, is above the known level
    photon: float | None = None
    over_known: float | None = None
    confounded: bool = False

    def variance(self, intensities: Array) -> Array:
        """Return the variance of a measurement at each of these expected intensities."""
        return np.asarray(self.excess * (self.gain * intensities + self.read))


class Pairs(NamedTuple):
    """Measured and fitted intensities at a sample of the measured pixels."""

    measured: Array
    fitted: Array

    @classmethod
    def of(cls, problem: Problem, moduli: Array) -> "Pairs":
        """Sample the problem's intensities and the squares of the fitted amplitudes `moduli`."""
        data, fitted = even_sample(problem.data).astype(float), even_sample(moduli).astype(float)
        kept = data > MEASURED_ABOVE
        return cls(data[kept] * abs(data[kept]), fitted[kept] ** 2)


@dataclass(frozen=True, eq=False)
class FitSample:
    """The statistics of a fit from which the noise is estimated, for a stack or a scan."""

    pairs: Pairs
    mean: float  # the mean of all the measured intensities
    spare: int  # measurements beyond the unknowns
    overfit: float  # the noise's variance over the misfit that a best fit leaves
    is_structured: Callable[[], bool]  # whether neighbouring pixels' misfits are correlated
    oversampled: bool = True  # whether they would be, if the misfit came from a fault of the model
    is_fixed: Callable[[], bool] = lambda: False  # whether a pixel's misfit recurs in other frames

    @classmethod
    def of(cls, problem: Problem, moduli: Array) -> "FitSample":
        """Gather the statistics of a stack's fit, given its fitted amplitudes `moduli`."""
        spare = max(problem.spare, 1)
        limit = _STRUCTURED_CORRELATION + 4 / math.sqrt(spare)
        misfits = functools.cache(lambda: _scaled_misfits(problem, moduli[_some_frames(problem)]))

        def is_structured() -> bool:
            """Say whether the misfits of neighbouring pixels are correlated."""
            return _neighbour_correlation(misfits()) > limit

        def is_fixed() -> bool:
            """Say whether a pixel's misfit is correlated from one frame to another."""
            return _neighbour_correlation(misfits().T) > limit

        mean = problem.energy / problem.count
        oversampled = problem.data.shape[1] > 2 * problem.operator.field_size
        fine = not problem.is_generic or (oversampled and problem.operator.frames > 1)
        pairs = Pairs.of(problem, moduli)
        return cls(pairs, mean, spare, problem.overfit, is_structured, fine, is_fixed)


@dataclass(frozen=True)
class Detector:
    """What is known of the noise before any fit: the --noise model, and one photon's intensity."""

    model: str = "auto"
    photon: float | None = None
    is_sure: bool = False  # whether `photon` was stated or seen, and not just the step of integers

    @classmethod
    def of(cls, problem: Problem, model: str = "auto", gain: float | None = None) -> "Detector":
        """Describe a problem's detector from the user's --noise and --gain, and from its data."""
        return cls.of_sample(even_sample(problem.data).astype(float), problem.unit**-2, model, gain)

    @classmethod
    def of_sample(
        cls, amplitudes: Array, unit: float, model: str, gain: float | None
    ) -> "Detector":
        """Describe the detector from a sample of amplitudes, finding the gain if none is given.

        `unit` is the intensity, in the problem's units, of a stored value of 1.
        """
        if model in ("none", "gaussian"):
            return cls(model)
        if gain is not None:
            return cls("poisson", gain * unit, is_sure=True)
        step = _count_step(amplitudes, unit)
        return cls(model, step, is_sure=bool(step and step > 2 * unit))

    def noise(self, problem: Problem, moduli: Array) -> Noise:
        """Estimate the noise model from the misfit of a field whose amplitudes are `moduli`."""
        return self.noise_in(FitSample.of(problem, moduli))

    def noise_in(self, sample: FitSample) -> Noise:
        """Return Poisson noise of the known gain if it explains the misfit, or else fit a model."""
        if not self.photon:
            return self._fitted_noise(sample)
        pairs, spare, overfit = sample.pairs, sample.spare, sample.overfit
        counting = Noise(self.photon, _COUNTING_OFFSET * self.photon**2, True, True)
        deviance = overfit * _mean_deviance(pairs, counting)
        ratio = deviance / _expected_deviance(pairs.fitted / self.photon)
        known: dict[str, Any] = {"photon": self.photon, "over_known": math.sqrt(ratio)}
        chance = math.sqrt(2 / min(spare, len(pairs.fitted)))
        suits = (
            _LEAST_DEVIANCE_RATIO - 3 * chance < ratio
            and deviance < _LOW_COUNT_DEVIANCE + 4 * chance
        )
        if suits and not sample.is_structured():
            low_counts = _LOW_COUNT_SURPLUS * (overfit - 1) / math.sqrt(sample.mean / self.photon)
            excess = max(deviance / _LOW_COUNT_DEVIANCE, 1)
            quiet = ratio - 1 < 3 * chance + low_counts
            return replace(counting, quiet=quiet, excess=excess, **known)
        noise = self._fitted_noise(sample)
        # Whole numbers whose misfit exceeds a counter's come from a larger gain, or from a fault.
        unproven = deviance > 1 and noise.gain * sample.mean > noise.read and not sample.oversampled
        return replace(
            noise,
            explains=deviance < 1 and not noise.structured,
            confounded=noise.confounded or (unproven and self.model == "auto"),
            **(known if self.is_sure else {}),
        )

    def _fitted_noise(self, sample: FitSample) -> Noise:
        """Fit the gain and the read noise to the misfit, by maximum likelihood."""
        pairs, mean, overfit = sample.pairs, sample.mean, sample.overfit
        squares = (pairs.measured - pairs.fitted) ** 2 + 1e-30
        offsets = {"gaussian": _OFFSETS[-1:], "poisson": _OFFSETS[:11]}.get(self.model, _OFFSETS)
        some_fitted, some_squares = even_sample(pairs.fitted), even_sample(squares)
        shapes = (some_fitted + offset * mean for offset in offsets)
        costs = [np.log(np.mean(some_squares / shape)) + np.log(shape).mean() for shape in shapes]
        best = int(np.argmin(costs))
        gain = overfit * float(np.mean(squares / (pairs.fitted + offsets[best] * mean)))
        noise = (gain, gain * float(offsets[best]) * mean)
        if offsets[best] == _OFFSETS[-1]:
            noise = (0.0, overfit * float(squares.mean()))
        structured = sample.is_structured()
        return Noise(*noise, structured=structured, confounded=structured or sample.is_fixed())


def _count_step(amplitudes: Array, unit: float) -> float | None:
    """Return the step of which all intensities are whole multiples, or None if there is none.

    For photon counts that step is the gain. `unit` is the intensity of a stored value of 1.
    """
    roots, pixels = np.unique(amplitudes[amplitudes > 0], return_counts=True)
    values, pixels = roots[:200] ** 2, pixels[:200]
    if len(values) < 2 or pixels.sum() < 12:
        return None
    gaps = np.diff(values, prepend=0)
    usual = np.median(gaps)
    photons = np.cumsum(np.maximum(np.round(gaps / usual), 1))
    rounded = values @ photons / (photons @ photons)
    # Counts times a gain may have been rounded to whole units of the detector.
    slack = min(0.6 * unit / rounded, 0.25) if rounded > 2 * unit and len(values) > 8 else 0
    for step, play in ((rounded, slack), (gaps.min(), 0), (usual, 0), (unit, 0)):
        steps = values / step
        whole = (abs(steps - steps.round()) < 0.02 + play) & (steps > 0.5) & (steps < 1e5)
        if pixels[whole].sum() > (1 - MOST_HOT) * pixels.sum():  # a hot pixel may have any value
            return float(values[whole].sum() / steps[whole].round().sum())
    return None


def _mean_deviance(pairs: Pairs, noise: Noise) -> float:
    """Return the mean Poisson deviance of the pixels, which is near 1 for the right field."""
    shift = noise.read / noise.gain**2
    counts = np.maximum(pairs.measured / noise.gain, 0) + shift
    means = pairs.fitted / noise.gain + shift
    return 2 * float(np.mean(means - counts + counts * np.log(counts / means)))


def _expected_deviance(means: Array) -> float:
    """Return the mean deviance that Poisson counts with these expected values would have."""
    grid, counts = np.logspace(-3, 1.5, 40)[:, None], np.arange(90.0)
    chances = np.exp(counts * np.log(grid) - grid - np.cumsum(np.log(counts.clip(1))))
    shifted = counts + _COUNTING_OFFSET
    deviances = grid - counts + shifted * np.log(shifted / (grid + _COUNTING_OFFSET))
    table = 2 * np.sum(chances * deviances, axis=1)
    return float(np.interp(means[:: len(means) // 4096 + 1], grid[:, 0], table, right=1).mean())


def is_white(problem: Problem, field: Array) -> bool:
    """Say whether the misfit is almost all white noise. Only oversampled frames can show that.

    A fault of the optics changes whole speckles, so it correlates the misfits of neighbouring
    pixels as strongly as their intensities. The fit itself adds a negative correlation, in
    proportion to the unknowns' share of the data, which is corrected for.
    """
    moduli = problem.operator.moduli(field, _some_frames(problem))
    of_light = _neighbour_correlation(moduli[:, _middle_pixels(problem)] ** 2)
    of_misfit = _neighbour_correlation(_scaled_misfits(problem, moduli))
    return (
        of_light > _OVERSAMPLED_CORRELATION
        and of_misfit / of_light + problem.overfit - 1 < _NEGLIGIBLE_FAULT
    )


def _some_frames(problem: Problem) -> slice:
    """Select up to four evenly spaced frames, which suffice for a correlation."""
    return slice(None, None, math.ceil(len(problem.data) / 4))


def _middle_pixels(problem: Problem) -> slice:
    """Select a run of pixels from the middle of an arranged frame, to bound the cost."""
    pixels = problem.data.shape[1]
    return slice(max(pixels - SAMPLE_SIZE, 0) // 2, (pixels + SAMPLE_SIZE) // 2)


def _scaled_misfits(problem: Problem, moduli: Array) -> Array:
    """Return a sample of the intensity misfits, each divided by about its amplitude.

    `moduli` are the fitted amplitudes of the frames that `_some_frames` selects.
    """
    fitted, data = (
        moduli[:, _middle_pixels(problem)],
        problem.data[_some_frames(problem), _middle_pixels(problem)],
    )
    roots = np.where(data > MEASURED_ABOVE, data, fitted)
    # Intensities are compared, since the root of a small count has a bias that neighbours share.
    scale = np.sqrt(fitted**2 + problem.energy / problem.count / 4)
    return np.asarray((roots * abs(roots) - fitted**2) / scale)


def _neighbour_correlation(values: Array) -> float:
    """Return the correlation coefficient between neighbouring values in each row."""
    values = values - values.mean()
    return float(np.sum(values[:, 1:] * values[:, :-1]) / (np.sum(values**2) + 1e-30))
