"""The update that HIO, RAAR and error reduction share: z <- u + P(y - u).

z is the iterate, y is z with its amplitudes replaced by the measured ones, and P projects on the
waves of the fields that obey the constraints. u = keep * z + push * y is the feedback, whose two
weights decide the algorithm.
"""

from typing import cast

import numpy as np

from prcli.arrays import Array, real_type
from prcli.fourier import centring_shift
from prcli.kernels.detector import amplitude_gradient, weigh
from prcli.kernels.engine import FrameEngine, Sums
from prcli.kernels.feedback import add_inside, feed_back, fitted_moduli
from prcli.operators.frames import beside
from prcli.operators.pattern import SinglePattern
from prcli.problem.problem import Problem
from prcli.problem.shapes import gaussian_response
from prcli.solvers.projections.shrinkwrap import Shrinkwrap


class WaveIterate:
    """The iterate for any operator, held as the waves at the detector, as large as the data."""

    carried = ("waves", "shadow", "field")

    def __init__(self, problem: Problem, start: Array) -> None:
        """Start the iterate at the waves of the starting field."""
        self._problem, self.field = problem, start
        self._data = np.ascontiguousarray(problem.operator.natural(problem.data)).reshape(-1)
        self.waves = problem.operator.forward(start)
        self.shadow = start.copy()  # the least-squares field of the waves, kept by linearity

    def update(self, keep: float, push: float) -> float:
        """Make one pass with these feedback weights, and return the field's residual."""
        operator, constraints = self._problem.operator, self._problem.constraints
        excess = self.waves.copy()
        amplitude_gradient(excess.reshape(-1), self._data)
        fitted = self.waves - excess
        self.field = operator.least_squares(fitted, constraints.real)
        fed = keep * self.shadow + push * self.field
        allowed = self.field - fed
        constraints.project(allowed)
        self.waves = keep * self.waves + push * fitted + operator.forward(allowed)
        self.shadow = fed + allowed
        constraints.project(self.field)
        return self._problem.residual(self.field)


class PatternIterate:
    """The iterate for a single pattern, held in object space, with a support that may change.

    That is possible because the transform is unitary. A pass is then two sweeps of the engine: the
    one that updates z also begins its next forward transform.
    """

    carried = ("values", "total", "passes", "residual", "wrap.support")

    def __init__(self, problem: Problem, start: Array, wrap: Shrinkwrap) -> None:
        """Start the iterate at the starting field within the support, and allocate work arrays."""
        self._problem, self.wrap = problem, wrap
        operator = cast(SinglePattern, problem.operator)
        self._engine = cast(FrameEngine, operator.engine)
        self._ramp = None if operator.ramp is None else operator.ramp.astype(start.dtype)
        self._inverse_ramp = None if self._ramp is None else self._ramp.conj()
        self.values, self.passes = (start * wrap.support).reshape(-1), 0
        self.residual = 0.0
        self._sent = False  # whether the engine holds the iterate
        self._averaged_after = wrap.options.average_after
        self.total = np.zeros_like(self.values, shape=start.size if self._averaged_after else 0)
        self._kept = np.empty_like(self.values)
        self._strength = np.empty(self.values.size, real_type(start.dtype))

    @property
    def _passes_averaged(self) -> int:
        """The number of passes whose iterates have been added to `total`, for the average."""
        return max(self.passes - self._averaged_after, 0) if self._averaged_after else 0

    @property
    def field(self) -> Array:
        """The iterate, or its running average, projected on the support and the constraints."""
        self._sent = False  # whoever wants the field may use the engine on it
        values = self.total / self._passes_averaged if self._passes_averaged else self.values
        field = values.reshape(self.wrap.support.shape) * self.wrap.support
        self._problem.constraints.project(field)
        return np.asarray(field)

    def update(self, keep: float, push: float) -> float:
        """Make one pass with these feedback weights, and redraw the support if that is due.

        Return the relative distance of y from the constraints, which bounds the residual.
        """
        engine, constraints, values = self._engine, self._problem.constraints, self.values
        support, weights = self.wrap.support.reshape(-1), (keep, push, engine.scale)
        self.passes += 1
        redrawing, summing = self.wrap.is_due(self.passes), self._passes_averaged > 0
        bounds = constraints.real, constraints.nonnegative

        def send(wave: Array, part: slice) -> None:
            """Load one tile of the iterate into the engine, for the forward transform."""
            np.multiply(values[part], engine.scale, out=wave)
            _tilt(wave, self._ramp, part)

        def feed(wave: Array, part: slice) -> Sums:
            """Update one tile of the iterate, and return its squared constraint violation."""
            if redrawing:
                np.copyto(wave, self._kept[part])
            else:
                _tilt(wave, self._inverse_ramp, part)
            gap = feed_back(wave, values[part], support[part], weights, *bounds)
            if summing:
                add_inside(self.total[part], values[part], support[part])
            _tilt(wave, self._ramp, part)
            return gap

        if not self._sent:
            engine.at_object(send, receive=False, send=True)
        engine.at_detector(beside(self._problem.data[0], amplitude_gradient))
        if redrawing:
            self.wrap.redraw(self._blurred_moduli(), self.passes, self.residual)
        (gap,) = engine.at_object(feed, receive=not redrawing, send=True)
        self._sent, self.residual = True, self._problem.relative(gap)
        return self.residual

    def centre(self) -> None:
        """Roll the iterate and its support so that the support's centroid is in the middle."""
        support = self.wrap.support
        shift, axes = centring_shift(support), tuple(range(support.ndim))
        for values in (self.values, self.total, support):
            if values.size:
                shaped = values.reshape(support.shape)
                shaped[...] = np.roll(shaped, shift, axes)
        self._sent = False

    def _blurred_moduli(self) -> Array:
        """Return abs(y) blurred by shrinkwrap's Gaussian, using the engine's own transforms."""
        engine, strength = self._engine, self._strength
        response = gaussian_response(
            engine.shape[::-1], self.wrap.blur(self.passes), strength.dtype
        )

        def moduli(wave: Array, part: slice) -> None:
            """Save one tile of the returned wave, and replace it with abs(y)."""
            _tilt(wave, self._inverse_ramp, part)
            fitted_moduli(wave, self.values[part], self._kept[part], engine.scale)

        def store(wave: Array, part: slice) -> None:
            """Copy one tile of the blurred amplitudes out of the engine."""
            np.copyto(strength[part], wave.real)

        engine.at_object(moduli, receive=True, send=True)
        engine.at_detector(beside(response.reshape(-1), weigh))
        engine.at_object(store, receive=True, send=False)
        return strength.reshape(engine.shape)


def _tilt(wave: Array, ramp: Array | None, part: slice) -> None:
    """Multiply one tile of a wave, in place, by the phase ramp of a sub-pixel beam centre."""
    if ramp is not None:
        wave *= ramp[part]
