"""How noisy the data are: from what the user says, from the values, and from a fit."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.problem.problem import Problem

_SAMPLE, _ENOUGH = 1 << 17, 1 << 15  # pixels: for the noise's level, and for its kind
_OFFSETS = np.logspace(-4, 2, 19)  # read variance over gain, in mean intensities
_COUNTING_OFFSET = 0.02  # photons: keeps the likelihood of an ideal counter smooth at zero
_LOW_COUNT_DEVIANCE = 1.2  # the most that a right fit has a pixel, at about one photon
_LOW_COUNT_SURPLUS = 0.1  # what a right fit leaves beyond the linear theory, at one photon
_FAR_BELOW = 0.75  # of a counter's misfit: less means that a photon is smaller than the step
_STRUCTURED = 0.08  # a correlation between the misfits of neighbouring pixels
_OVERSAMPLED = 0.3  # the same between their intensities
_TRACE = 0.025  # of the misfit: a fault of this size adds about a tenth to the error


@dataclass(frozen=True)
class Noise:
    """An intensity I has the variance gain * I + read, in the problem's units.

    `explains` is set where the level is known apart from the fit and the misfit is within it.
    `quiet` is set where it is at that level so exactly that no fault can hide in it.
    `structured` is set where neighbours share their misfit, as noise does not.
    `photon` is the gain where that is known apart from the misfit, and `over_known` is then the
    residual over what such photons would leave. `confounded` is set where the fitted level may as
    well be a fault of the model.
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
        return np.asarray(self.excess * (self.gain * intensities + self.read))


class Pairs(NamedTuple):
    """Measured and fitted intensities at a sample of the measured pixels."""

    measured: Array
    fitted: Array

    @classmethod
    def of(cls, problem: Problem, moduli: Array) -> "Pairs":
        data, fitted = _sampled(problem.data), _sampled(moduli)
        kept = data > MEASURED_ABOVE
        return cls(data[kept] * abs(data[kept]), fitted[kept] ** 2)


@dataclass(frozen=True, eq=False)
class FitSample:
    """What a fit of any model shows of the noise."""

    pairs: Pairs
    mean: float  # of all the measured intensities
    spare: int  # measurements beyond the unknowns
    overfit: float  # the noise's variance over the misfit that a best fit leaves
    is_structured: Callable[[], bool]  # whether neighbouring pixels share their misfit
    oversampled: bool = True  # whether they would, if it came from a fault of the model
    is_fixed: Callable[[], bool] = lambda: False  # whether a pixel's misfit recurs in other frames

    @classmethod
    def of(cls, problem: Problem, moduli: Array) -> "FitSample":
        spare = max(problem.spare, 1)
        limit = _STRUCTURED + 4 / math.sqrt(spare)
        misfits = functools.cache(lambda: _misfits(problem, moduli[_some_frames(problem)]))

        def is_structured() -> bool:
            return _correlation(misfits()) > limit

        def is_fixed() -> bool:
            return _correlation(misfits().T) > limit

        mean = problem.energy / problem.count
        oversampled = problem.data.shape[1] > 2 * problem.operator.field_size
        fine = not problem.is_generic or (oversampled and problem.operator.frames > 1)
        pairs = Pairs.of(problem, moduli)
        return cls(pairs, mean, spare, problem.overfit, is_structured, fine, is_fixed)


@dataclass(frozen=True)
class Detector:
    """What is known before any fit: the user's noise model, and one photon's worth of signal."""

    model: str = "auto"
    photon: float | None = None
    is_sure: bool = False  # whether `photon` is more than the step between whole numbers

    @classmethod
    def of(cls, problem: Problem, model: str = "auto", gain: float | None = None) -> "Detector":
        return cls.of_sample(_sampled(problem.data), problem.unit**-2, model, gain)

    @classmethod
    def of_sample(
        cls, amplitudes: Array, unit: float, model: str, gain: float | None
    ) -> "Detector":
        """Find the photon's size from some amplitudes. `unit` is a stored intensity of 1."""
        if model in ("none", "gaussian"):
            return cls(model)
        if gain is not None:
            return cls("poisson", gain * unit, is_sure=True)
        step = _lattice_step(amplitudes, unit)
        return cls(model, step, is_sure=bool(step and step > 2 * unit))

    def noise(self, problem: Problem, moduli: Array) -> Noise:
        """Estimate the noise from the misfit of a field whose waves have these moduli."""
        return self.noise_in(FitSample.of(problem, moduli))

    def noise_in(self, sample: FitSample) -> Noise:
        """Take the noise of counting photons if that suits the misfit, and else fit its level."""
        if not self.photon:
            return self._fitted_noise(sample)
        pairs, spare, overfit = sample.pairs, sample.spare, sample.overfit
        counting = Noise(self.photon, _COUNTING_OFFSET * self.photon**2, True, True)
        deviance = overfit * _mean_deviance(pairs, counting)
        ratio = deviance / _expected_deviance(pairs.fitted / self.photon)
        known: dict[str, Any] = {"photon": self.photon, "over_known": math.sqrt(ratio)}
        chance = math.sqrt(2 / min(spare, len(pairs.fitted)))
        suits = _FAR_BELOW - 3 * chance < ratio and deviance < _LOW_COUNT_DEVIANCE + 4 * chance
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
        few = slice(None, None, (len(squares) // _ENOUGH) | 1)
        shapes = (pairs.fitted[few] + offset * mean for offset in offsets)
        costs = [np.log(np.mean(squares[few] / shape)) + np.log(shape).mean() for shape in shapes]
        best = int(np.argmin(costs))
        gain = overfit * float(np.mean(squares / (pairs.fitted + offsets[best] * mean)))
        noise = (gain, gain * float(offsets[best]) * mean)
        if offsets[best] == _OFFSETS[-1]:
            noise = (0.0, overfit * float(squares.mean()))
        structured = sample.is_structured()
        return Noise(*noise, structured=structured, confounded=structured or sample.is_fixed())


def _sampled(arranged: Array) -> Array:
    """Take evenly spread pixels. An odd stride avoids keeping to a few columns."""
    return arranged.ravel()[:: (arranged.size // _SAMPLE) | 1].astype(float)


def _lattice_step(amplitudes: Array, unit: float) -> float | None:
    """Return the step of which all intensities are whole multiples, as photon counts are."""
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
        if pixels[whole].sum() > 0.98 * pixels.sum():  # a hot pixel may have any value
            return float(values[whole].sum() / steps[whole].round().sum())
    return None


def _mean_deviance(pairs: Pairs, noise: Noise) -> float:
    """Return the Poisson deviance a pixel, which is near 1 at the right field."""
    shift = noise.read / noise.gain**2
    counts = np.maximum(pairs.measured / noise.gain, 0) + shift
    means = pairs.fitted / noise.gain + shift
    return 2 * float(np.mean(means - counts + counts * np.log(counts / means)))


def _expected_deviance(means: Array) -> float:
    """Return what `_mean_deviance` would give for Poisson counts with these means."""
    grid, counts = np.logspace(-3, 1.5, 40)[:, None], np.arange(90.0)
    chances = np.exp(counts * np.log(grid) - grid - np.cumsum(np.log(counts.clip(1))))
    shifted = counts + _COUNTING_OFFSET
    deviances = grid - counts + shifted * np.log(shifted / (grid + _COUNTING_OFFSET))
    table = 2 * np.sum(chances * deviances, axis=1)
    return float(np.interp(means[:: len(means) // 4096 + 1], grid[:, 0], table, right=1).mean())


def is_white(problem: Problem, field: Array) -> bool:
    """Say whether oversampled frames show that all but a trace of the misfit is white noise.

    A fault of the optics misfits whole speckles, so neighbouring pixels share it as they share the
    light. The fit itself makes them share less than nothing, by the unknowns' part of the data.
    """
    moduli = problem.operator.moduli(field, _some_frames(problem))
    of_light = _correlation(moduli[:, _middle(problem)] ** 2)
    of_misfit = _correlation(_misfits(problem, moduli))
    return of_light > _OVERSAMPLED and of_misfit / of_light + problem.overfit - 1 < _TRACE


def _some_frames(problem: Problem) -> slice:
    return slice(None, None, math.ceil(len(problem.data) / 4))


def _middle(problem: Problem) -> slice:
    pixels = problem.data.shape[1]
    return slice(max(pixels - _SAMPLE, 0) // 2, (pixels + _SAMPLE) // 2)


def _misfits(problem: Problem, moduli: Array) -> Array:
    """Return the misfits in the middle of some frames, given those frames' moduli."""
    fitted, data = (
        moduli[:, _middle(problem)],
        problem.data[_some_frames(problem), _middle(problem)],
    )
    roots = np.where(data > MEASURED_ABOVE, data, fitted)
    # The root of a small count is too small on average, so neighbours would share that bias.
    scale = np.sqrt(fitted**2 + problem.energy / problem.count / 4)
    return np.asarray((roots * abs(roots) - fitted**2) / scale)


def _correlation(values: Array) -> float:
    """Return the correlation between neighbours in a row."""
    values = values - values.mean()
    return float(np.sum(values[:, 1:] * values[:, :-1]) / (np.sum(values**2) + 1e-30))
