"""A search that escapes the false minima of wavelets and other banks of smooth filters."""

import math
from typing import Any, cast

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.filters import FilterBank
from prcli.solvers.base import Solver
from prcli.solvers.starts import gaussian_field

_MODES = 3  # incoherent fields that are fitted together
_FADE = 0.003  # the fraction by which all but the strongest mode shrink in each pass
_ENERGY_FLOOR = 1e-3  # times the mean, added to each frame's energy so that noise is not amplified
_HANDOVER_RESIDUAL = 3e-3  # below this residual, L-BFGS finishes sooner than the search


class WaveletSearch(Solver):
    """Fit wavelet intensities with a few incoherent modes by Douglas-Rachford, fading all but one.

    Smooth filters barely constrain the relative sign of distant parts of a signal, which creates
    local minima. With several modes, as in low-rank PhaseCut, a sign can change without raising the
    misfit. All frames are scaled to equal energy. The field is the best dominant mode so far.
    """

    name = "modes"
    passes = 3000
    patience = 600
    carried = ("field", "waves", "least_misfit")

    def own_start(self) -> Array:
        """Return a random Gaussian field."""
        return gaussian_field(self.problem, self.rng)

    def prepare(self, given_start: bool) -> None:
        """Scale the frames and filters to equal energy, and add random modes to the start."""
        problem, operator = self.problem, cast(FilterBank, self.operator)
        self._axes = tuple(range(-len(operator.field_shape), 0))
        self._measured = operator.natural(problem.measured)
        energies = problem.energies + _ENERGY_FLOOR * problem.energies.mean()
        factors = np.sqrt(energies.mean() / energies).astype(problem.data.dtype)[:, None]
        self._amplitudes = operator.natural(factors * problem.amplitudes)
        self._energy = float(squared(self._amplitudes).sum(dtype=float))
        levelled = FilterBank((factors * operator.factors).reshape(operator.data_shape))
        self._responses = levelled.factors.reshape(operator.data_shape)
        inverse = levelled.inverse_gram(self.constraints.real).reshape(operator.field_shape)
        self._inverses = self._responses.conj() * inverse
        others = [gaussian_field(problem, self.rng) for _ in range(_MODES - 1)]
        self.waves, self.least_misfit = self._forward(np.stack([self.field, *others])), math.inf

    def _forward(self, modes: Array) -> Array:
        """Return each mode's waves behind the rescaled filters, as (modes, frames, ...)."""
        spectra = np.fft.fftn(modes, axes=self._axes)
        return np.fft.ifftn(self._responses * spectra[:, None], axes=self._axes)

    def _least_squares(self, waves: Array) -> Array:
        """Return the least-squares field for each mode's waves, within the constraints."""
        spectra = (self._inverses * np.fft.fftn(waves, axes=self._axes)).sum(axis=1)
        modes = np.fft.ifftn(spectra, axes=self._axes)
        self.constraints.confine(modes)
        return modes

    def step(self) -> float:
        """Make one Douglas-Rachford iteration, fade the weak modes, and return the residual."""
        moduli = np.sqrt(squared(self.waves).sum(axis=0)) + 1e-18
        fitted = self.waves * np.where(self._measured, self._amplitudes / moduli, 1)
        modes = self._least_squares(2 * fitted - self.waves)
        flat = modes.reshape(_MODES, -1)
        gram = flat @ flat.conj().T
        mixture = np.linalg.eigh(gram.real if self.constraints.real else gram)[1][:, -1]

        waves = self._forward(modes)
        strongest = np.tensordot(mixture.conj(), waves, 1)
        waves += _FADE * (np.multiply.outer(mixture, strongest) - waves)
        self.waves += waves - fitted

        misfit = float(squared(self._measured * (abs(strongest) - self._amplitudes)).sum())
        if misfit < self.least_misfit:
            self.field[...], self.least_misfit = np.tensordot(mixture.conj(), modes, 1), misfit
        return math.sqrt(self.least_misfit / self._energy)

    @property
    def finished(self) -> bool:
        """Whether the residual is low enough for L-BFGS to take over."""
        return self.least_misfit < _HANDOVER_RESIDUAL**2 * self._energy

    def finish(self) -> dict[str, Any]:
        """Rotate the field's global phase to suit the constraints, and project it onto them."""
        self.constraints.turn(self.field)
        self.constraints.project(self.field)
        return {}
