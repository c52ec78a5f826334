"""Preconditioned gradient descent with momentum, on random batches of frames.

The probe gets a step from every batch, so it settles in far fewer passes than with L-BFGS. The
steps shrink towards the last planned pass, which averages the batches' noise away.
"""

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels import windows
from prcli.scan.problem.unknowns import POSITIONS, PROBE
from prcli.scan.solvers.base import ScanSolver
from prcli.scan.solvers.curvature import Curvature

_BATCHES, _LEAST_FRAMES = 32, 5  # the most batches in a pass, and the fewest frames in a batch
# The steps' lengths are fractions of a Newton step with the estimated curvature.
_FIELD_STEP, _FIELD_MOMENTUM = 0.35, 0.5
_PROBE_STEP, _PROBE_MOMENTUM = 0.2, 0.85
_DIM = 0.3  # this much of a batch's typical illumination is added to all, to damp dark pixels
_SHRINKING = 0.6  # the share of the passes in which the steps shrink


class BatchDescent(ScanSolver):
    """Mini-batch gradient descent with momentum, like the ptychographic engine mPIE."""

    name = "descent"
    patience = None
    moves_within_pass = True
    carried = (*ScanSolver.carried, "speed", "done")

    def prepare(self, given_start: bool) -> None:
        """Allocate the velocity, the gradient and the illumination of a batch."""
        self.speed, self._vector = np.zeros_like(self.point), np.zeros_like(self.point)
        self.done = 0
        held = POSITIONS not in self.free and self.options.start.travel is None
        self._pooled = held and len(self.corners) >= _BATCHES * _LEAST_FRAMES
        self._speed, self._gradient = self.parts(self.speed), self.parts(self._vector)
        self._light = np.zeros(self.field.shape, self.field.real.dtype)

    def step(self) -> float:
        """Make a pass. The field and the probe move after each batch, and all else at the end."""
        now, gradient, misfit = self.now, self._gradient, 0.0
        estimate = self.estimate
        curvature = Curvature(self.problem, estimate)
        intensity = estimate.intensity
        batches = self._batches()
        for number, batch in enumerate(batches):
            left = 1 - (self.done + number / len(batches)) / self.options.passes
            rate = min(left / _SHRINKING, 1)
            misfit += self.add_gradient(now, gradient, batch, self._pooled)[:, windows.MISFIT].sum()
            self._step_field(batch, intensity, rate)
            if PROBE in self.free:
                curvature.scale_probe(gradient[PROBE], now[PROBE], len(batch))
                self._speed[PROBE][...] *= _PROBE_MOMENTUM
                self._speed[PROBE][...] -= _PROBE_STEP * rate * gradient[PROBE]
                now[PROBE][...] += self._speed[PROBE]
                if not self.done:  # a first probe changes quickly
                    intensity = squared(self.problem.engine.probes(now[PROBE])).sum(axis=0)
            gradient[PROBE].fill(0)
        for each in self.unknowns:
            if each.name in self.free:
                step = each.descent_step(gradient[each.name], curvature, self.free)
                now[each.name] -= 0 if step is None else step
        if POSITIONS in self.free:
            self.recentre_windows()
        self._vector.fill(0)
        self.done += 1
        return float(self.problem.relative(misfit))

    def _batches(self) -> list[Array]:
        """Split the frames into random batches.

        If the positions are held, frames with similar sub-pixel shifts go together, so that a batch
        can share one shifted probe.
        """
        order = self.rng.permutation(len(self.corners))
        if not self._pooled:
            return np.array_split(order, max(min(_BATCHES, len(order) // _LEAST_FRAMES), 1))
        batches, first = [order], self.rng.integers(2)
        for halving in range(_BATCHES.bit_length() - 1):
            shifts = self.now[POSITIONS][:, (first + halving) % 2]
            ranked = (each[np.argsort(shifts[each], kind="stable")] for each in batches)
            batches = [half for each in ranked for half in np.array_split(each, 2)]
        return [batches[at] for at in self.rng.permutation(_BATCHES)]

    def _step_field(self, batch: Array, intensity: Array, rate: float) -> None:
        """Move the field along a batch's gradient, divided by that batch's illumination."""
        light, start = self._light, self.options.start
        corners = start.windows_of(self.corners[batch], batch)
        windows.add_windows(intensity[None] / start.instants, corners, light)
        typical = np.vdot(light, light) / (len(batch) * intensity.sum())
        rates = np.array([_FIELD_STEP * rate, _FIELD_MOMENTUM, _DIM * typical], light.dtype)
        size = light.size  # the field comes first in each vector
        windows.descend(
            self.point[:size], self.speed[:size], self._vector[:size], light.ravel(), rates
        )
