"""The preconditioner of a scan's fit: estimates of the misfit's curvature by each unknown.

Dividing a gradient by the curvature gives a step of about the right length. That matters most for
the probe. A change that leaves the probe's own diffraction pattern as it is hardly shows in the
frames, so plain gradient steps would take hundreds of passes over it.
"""

import functools

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels import windows
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.motion import Drifts
from prcli.scan.problem.problem import ScanProblem

_LONGEST_PROBE_STEP = 5  # the most that the preconditioner may lengthen a step of the probe


class Curvature:
    """The curvatures by the probe, and by each frame's exposure, position, pointing and travel."""

    def __init__(self, problem: ScanProblem, estimate: ScanEstimate) -> None:
        """Estimate the curvatures at this estimate's field and probe."""
        field, self._engine, self.measurements = estimate.field, problem.engine, problem.count
        self._estimate, self._times = estimate, problem.frames
        power = estimate.window_sums(squared(field)) + 1e-30
        self.powers = np.maximum(power * estimate.exposures, 1e-3 * power.mean())
        light = float(estimate.intensity.sum()) + 1e-30
        self._mean_power = float(power.mean())
        self._transmission = self._mean_power / light
        means = estimate.window_sums(field.real) ** 2 + estimate.window_sums(field.imag) ** 2
        contrast = max(1 - means.sum() / (light * power.sum()), 0)

        # The probe's phase at a pixel shows as far as the field changes that pixel's light.
        varying = 1 - problem.mean_amplitude**2 / np.maximum(problem.mean_frame, 1e-20)
        boosts = 1 / (contrast / 2 + varying).clip(1 / _LONGEST_PROBE_STEP, 1)
        self._boosts = problem.upright(boosts).astype(field.real.dtype).ravel()
        response = problem.response
        self._response = None if response is None else response.T.astype(field.dtype, order="C")

    @functools.cached_property
    def _slopes(self) -> Array:
        """The curvature by each frame's position, from the field's gradients under the probe."""
        field = self._estimate.field
        edges = np.zeros(field.shape, field.real.dtype)
        edges[1:] = squared(np.diff(field, axis=0))
        edges[:, 1:] += squared(np.diff(field, axis=1))
        slopes = self._estimate.window_sums(edges) / 2
        return np.asarray(slopes + 0.1 * slopes.mean() + 1e-6 * self._mean_power)[:, None]

    @functools.cached_property
    def _trends(self) -> Array:
        """An orthonormal basis of the planes over the scan positions."""
        places = self._estimate.positions - self._estimate.positions.mean(axis=0)
        return np.linalg.qr(np.column_stack([np.ones(len(places)), places]))[0]

    def scale_probe(self, gradient: Array, spectra: Array, frames: int) -> None:
        """Turn the gradient by the probe's spectra into a step, in place.

        `frames` is the number of frames that the gradient was summed over.
        """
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
        """Lengthen the part of a gradient that does not change the probe's diffraction pattern."""
        flat, work = (len(waves), -1), np.zeros((2, self._boosts.size), self._boosts.dtype)
        windows.boost_unseen(gradient.reshape(flat), waves.reshape(flat), self._boosts, work)

    def position_step(self, gradient: Array, stretch: bool) -> Array:
        """Turn the gradient by the positions into a step, in pixels.

        The step has no common shift, which is the same as a shift of the probe. It has no stretch
        or rotation either, unless `stretch` is true.
        """
        if not stretch:
            return self._without_trends(self._without_trends(gradient) / self._slopes)
        step = (gradient - gradient.mean(axis=0)) / self._slopes
        return np.asarray(step - step.mean(axis=0))

    def exposure_step(self, gradient: Array) -> Array:
        """Turn the gradient by the exposures into a step.

        The step has no mean and no linear trend across the scan, which the field can mimic exactly.
        """
        return self._without_trends(self._without_trends(gradient) / self.powers)

    @functools.cached_property
    def drifts(self) -> Drifts:
        """The slow functions of time in which the beam's pointing is expanded."""
        return Drifts(self._times, self._estimate.positions)

    @property
    def by_tilt(self) -> float:
        """The curvature of a frame's misfit by the probe's tilt.

        A tilt turns each pixel's phase in proportion to its distance from the middle, and half of
        the wave's change shows in the amplitudes.
        """
        return float(self.powers.mean()) * self._estimate.probe_width**2 / 12 / 2

    def pointing_step(self, gradient: Array) -> Array:
        """Turn the gradient by the beam's pointing into a step that is smooth in time."""
        return self.drifts.projected(gradient) / self.by_tilt

    def travel_step(self, gradient: Array) -> Array:
        """Turn the gradient by a fly scan's travel into a step that scales all frames' alike."""
        travel = self._estimate.travel
        assert travel is not None
        curvature = np.sum(self._slopes * travel**2) / (12 * self._estimate.instants)
        return np.asarray(travel * (np.vdot(travel, gradient) / (curvature + 1e-30)))

    def _without_trends(self, values: Array) -> Array:
        """Subtract the least-squares plane over the scan positions from a value for each frame."""
        return np.asarray(values - self._trends @ (self._trends.T @ values))
