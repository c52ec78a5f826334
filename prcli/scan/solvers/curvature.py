"""Estimates of the misfit's curvature, by which gradients become steps of the right length.

Two kinds of change hardly show in the frames, and plain steps take hundreds of passes over them:
slow ripples of the field's phase, and changes of the probe that keep its own pattern as it is.
"""

import functools

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels import windows
from prcli.scan.problem.estimate import Estimate
from prcli.scan.problem.motion import Drifts
from prcli.scan.problem.problem import ScanProblem

_LONGEST_RIPPLE_STEP = 300  # times a plain one
_SAMPLED_FRAMES = 4


class Curvature:
    """The curvatures by the probe, and by each frame's exposure, position, pointing and travel."""

    def __init__(self, problem: ScanProblem, estimate: Estimate, longest: float) -> None:
        """`longest` bounds the factor by which a step of the probe is lengthened."""
        field, self._engine, self.measurements = estimate.field, problem.engine, problem.count
        self._estimate, self._times = estimate, problem.frames
        power = estimate.window_sums(squared(field)) + 1e-30
        self.powers = np.maximum(power * estimate.exposures, 1e-3 * power.mean())
        light = float(estimate.intensity.sum()) + 1e-30
        self._transmission = float(power.mean()) / light
        means = estimate.window_sums(field.real) ** 2 + estimate.window_sums(field.imag) ** 2
        contrast = max(1 - means.sum() / (light * power.sum()), 0)

        edges = np.zeros(field.shape, field.real.dtype)
        edges[1:] = squared(np.diff(field, axis=0))
        edges[:, 1:] += squared(np.diff(field, axis=1))
        slopes = estimate.window_sums(edges) / 2
        self._slopes = (slopes + 0.1 * slopes.mean() + 1e-6 * power.mean())[:, None]

        # The probe's phase at a pixel shows as far as the field changes that pixel's light.
        varying = 1 - problem.mean_amplitude**2 / np.maximum(problem.mean_frame, 1e-20)
        boosts = 1 / (contrast / 2 + varying).clip(1 / longest, 1)
        self._boosts = problem.upright(boosts).astype(edges.dtype).ravel()
        response = problem.response
        self._response = None if response is None else response.T.astype(field.dtype, order="C")
        places = estimate.positions - estimate.positions.mean(axis=0)
        self._trends = np.linalg.qr(np.column_stack([np.ones(len(places)), places]))[0]

    def scale_probe(self, gradient: Array, spectra: Array, frames: int) -> None:
        """Turn the gradient of so many frames, by the probe's spectra, into a step."""
        if self._response is None:
            self._boost(gradient, spectra)
        else:
            seen, waves = (
                self._engine.probes(each * self._response) for each in (gradient, spectra)
            )
            self._boost(seen, waves)
            np.multiply(self._engine.spectra(seen), self._response.conj(), out=gradient)
        gradient *= 1 / (frames * self._transmission)

    def _boost(self, gradient: Array, waves: Array) -> None:
        modes = len(waves)
        windows.boost_unseen(gradient.reshape(modes, -1), waves.reshape(modes, -1), self._boosts)

    def position_step(self, gradient: Array, stretch: bool) -> Array:
        """Leave out a move of all frames together, which the probe can make in their place."""
        if not stretch:
            return self._without_trends(self._without_trends(gradient) / self._slopes)
        step = (gradient - gradient.mean(axis=0)) / self._slopes
        return np.asarray(step - step.mean(axis=0))

    def exposure_step(self, gradient: Array) -> Array:
        """Leave out the mean and any trend across the scan, which the field can mimic exactly."""
        return self._without_trends(self._without_trends(gradient) / self.powers)

    @functools.cached_property
    def drifts(self) -> Drifts:
        return Drifts(self._times, self._estimate.positions)

    def pointing_step(self, gradient: Array) -> Array:
        """A tilt changes each pixel's phase by its distance from the middle, and half of it shows."""
        variance = self._estimate.probe_width**2 / 12
        return self.drifts.projected(gradient) * (2 / (self.powers.mean() * variance))

    def travel_step(self, gradient: Array) -> Array:
        """Lengthen or shorten the travel of all frames by one factor."""
        travel = self._estimate.travel
        assert travel is not None
        curvature = np.sum(self._slopes * travel**2) / (12 * self._estimate.instants)
        return np.asarray(travel * (np.vdot(travel, gradient) / (curvature + 1e-30)))

    def _without_trends(self, values: Array) -> Array:
        return np.asarray(values - self._trends @ (self._trends.T @ values))


class Ripples:
    """Lengthens a step's slow ripples of phase, by as much as the frames are blind to them."""

    def __init__(self, problem: ScanProblem, estimate: Estimate) -> None:
        field, light = estimate.field, estimate.illumination
        frequencies, seen = _visibility(problem, estimate)
        extra = (seen[-1] / seen).clip(1, None) - 1
        # Only slow ripples gain, so a coarse grid carries them.
        highest = frequencies[np.flatnonzero(extra >= min(1, extra.max()))[-1]]
        self._bin = min(max(int(0.25 / highest), 1), min(field.shape) // 4)
        self._cut = tuple(slice(0, n - n % self._bin) for n in field.shape)
        weights = self._binned(light * squared(field)) + 1e-20
        self._scale = 1 / np.sqrt(weights + 0.3 * np.vdot(weights, weights) / weights.sum())
        radii = np.hypot(np.fft.fftfreq(len(weights))[:, None], np.fft.rfftfreq(weights.shape[1]))
        radii = np.maximum(radii / self._bin, 0.5 / max(field.shape))
        gains = np.exp(np.interp(np.log(radii), np.log(frequencies), np.log(extra + 1e-3)))
        gains *= np.maximum(frequencies[0] / radii, 1) ** 2
        self._gains = gains.clip(0, _LONGEST_RIPPLE_STEP).astype(weights.dtype)
        self._field = field[self._cut].copy()

    def add_step(self, gradient: Array, step: Array) -> None:
        slope = self._binned((gradient[self._cut] * self._field.conj()).imag) * self._scale
        turn = np.fft.irfft2(np.fft.rfft2(slope) * self._gains, slope.shape) * self._scale
        step[self._cut] += 1j * self._field * turn.repeat(self._bin, 0).repeat(self._bin, 1)

    def _binned(self, values: Array) -> Array:
        values = values[self._cut]
        rows = values.reshape(-1, self._bin, values.shape[1]).sum(axis=1)
        return np.asarray(rows.reshape(len(rows), -1, self._bin).sum(axis=2))


def _visibility(problem: ScanProblem, estimate: Estimate) -> tuple[Array, Array]:
    """Return frequencies, and the share of a ripple of phase there that changes the amplitudes."""
    shape, corners = problem.shape, estimate.corners
    chosen = corners[np.linspace(0, len(corners) - 1, _SAMPLED_FRAMES + 2)[1:-1].astype(int)]
    exits = np.stack([estimate.field[r : r + shape[0], c : c + shape[1]] for r, c in chosen])
    exits = exits * estimate.probe[0]
    waves = problem.to_detector(exits)
    phasors = waves.conj() / np.maximum(abs(waves), 1e-20)
    frequencies, seen = np.geomspace(0.25 / max(shape), 0.25, 7), []
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    for frequency in frequencies:
        along = np.stack(np.broadcast_arrays(rows, columns) * 2) * (2 * np.pi * frequency)
        along[2:] += np.pi / 2
        changes = 1j * exits * np.cos(along).astype(exits.real.dtype)
        shown = (problem.to_detector(changes) * phasors).real
        seen.append(float(np.sum(shown**2) / (np.sum(squared(changes)) + 1e-30)))
    return frequencies, np.maximum.accumulate(np.nan_to_num(seen) + 1e-9)
