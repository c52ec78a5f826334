"""A coarse-grid preconditioner for the low spatial frequencies of the field's phase.

The frames are barely sensitive to slow ripples of phase, so those need far longer steps than the
rest of the field. They are therefore unknowns of their own, on a coarse grid. A long step must
multiply the field by a phase factor and not add to it, or it would also change the amplitudes, to
which the frames are very sensitive.
"""

import numpy as np

from prcli.arrays import Array, squared
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem

_LONGEST_STEP = 3000  # a ripple's step is at most this many times a plain gradient step
_DIM = 0.3  # this fraction of the typical weight is added to all, so dark cells get no long steps
_NODES_A_PERIOD = 4  # a grid needs this many nodes in each period to represent a ripple


class Ripples:
    """A smooth phase on the field, interpolated bilinearly from a grid of shape `shape`."""

    def __init__(self, problem: ScanProblem, estimate: ScanEstimate) -> None:
        """Choose the grid's spacing and each frequency's gain, from the frames' sensitivity."""
        field = estimate.field
        frequencies, seen = _visibility(problem, estimate)
        ratios = seen[-1] / seen  # the steps that the frequencies need, in plain ones
        extra = ratios - 1  # the field's own pixels take one plain step
        highest = frequencies[np.flatnonzero(extra >= min(1, extra.max()))[-1]]
        self._cell = min(max(int(1 / (_NODES_A_PERIOD * highest)), 1), min(field.shape) // 4)
        self._field_shape = field.shape
        self.shape = tuple(-(-n // self._cell) + 1 for n in field.shape)
        self._rising = np.arange(self._cell, dtype=field.real.dtype) / self._cell
        weights = self._restricted(estimate.illumination * squared(field)) + 1e-20
        self._scale = 1 / np.sqrt(weights + _DIM * np.vdot(weights, weights) / weights.sum())
        radii = np.hypot(np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1]))
        radii = np.maximum(radii / self._cell, 0.5 / max(field.shape))
        gains = np.exp(np.interp(np.log(radii), np.log(frequencies), np.log(ratios)))
        gains *= np.maximum(frequencies[0] / radii, 1) ** 2
        self._gains = (gains - 1).clip(0, _LONGEST_STEP).astype(weights.dtype)

    def phasors(self, grid: Array) -> Array:
        """Return exp(i * phase) at each pixel of the field, for these phases on the grid."""
        for length in self._field_shape:
            lines = grid[:-1, None] + np.diff(grid, axis=0)[:, None] * self._rising[:, None]
            grid = lines.reshape(-1, grid.shape[1])[:length].T
        phasors = np.empty(grid.shape, np.result_type(grid, np.complex64))
        phasors.real, phasors.imag = np.cos(grid), np.sin(grid)
        return phasors

    def gradient(self, by_field: Array, field: Array) -> Array:
        """Return the loss's gradient by the grid's phases, from its gradient by the whole field."""
        return self._restricted(by_field.imag * field.real - by_field.real * field.imag)

    def newton_step(self, gradient: Array) -> Array:
        """Precondition a gradient, amplifying each frequency by the frames' insensitivity to it."""
        spectrum = np.fft.rfft2(gradient * self._scale) * self._gains
        return np.asarray(np.fft.irfft2(spectrum, self.shape) * self._scale)

    def _restricted(self, values: Array) -> Array:
        """Sum values on the field's pixels onto the grid: the adjoint of the interpolation."""
        for nodes in self.shape:
            values = np.pad(values, [(0, (nodes - 1) * self._cell - len(values)), (0, 0)])
            cells = values.reshape(nodes - 1, self._cell, -1)
            upper = (cells * self._rising[:, None]).sum(axis=1)
            values = np.pad(cells.sum(axis=1) - upper, [(0, 1), (0, 0)])
            values[1:] += upper
            values = values.T
        return values


def _visibility(problem: ScanProblem, estimate: ScanEstimate) -> tuple[Array, Array]:
    """Return some spatial frequencies, and the frames' sensitivity to phase ripples at each.

    This is the phase contrast transfer function: the fraction of a ripple's power that changes the
    amplitudes on the detector. It is made to rise with the frequency.
    """
    shape, corners = problem.shape, estimate.corners
    # Each test ripple, a cosine or a sine along the rows or the columns, is tried on another frame.
    places = np.concatenate([np.indices(shape)] * 2)
    lags = np.repeat([0, np.pi / 2], 2)[:, None, None]
    chosen = corners[np.linspace(0, len(corners) - 1, len(places) + 2)[1:-1].astype(int)]
    exits = np.stack([estimate.field[r : r + shape[0], c : c + shape[1]] for r, c in chosen])
    exits = exits * estimate.probe[0]
    waves = problem.to_detector(exits)
    phasors = waves.conj() / np.maximum(abs(waves), 1e-20)
    lowest = 0.25 / max(shape)  # a slower ripple is hardly more than a ramp across a window
    frequencies, seen = np.geomspace(lowest, 1 / _NODES_A_PERIOD, 7), []
    for frequency in frequencies:
        along = 2 * np.pi * frequency * places + lags
        changes = 1j * exits * np.cos(along).astype(exits.real.dtype)
        shown = (problem.to_detector(changes) * phasors).real
        seen.append(float(np.sum(shown**2) / (np.sum(squared(changes)) + 1e-30)))
    return frequencies, np.maximum.accumulate(np.nan_to_num(seen) + 1e-9)
