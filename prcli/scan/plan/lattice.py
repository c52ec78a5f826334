"""Finds the patterns that a raster leaves undecided, and passes them between field and probe.

If all positions lie on a lattice, any factor with that period can pass between the field and the
probe unseen. This is known as the raster grid pathology (Thibault et al., 2009).
"""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.fourier import shifted
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.faulty_pixels import neighbours

_PATCH = 400  # positions in which the lattice is looked for
_CANDIDATE, _IN_STEP = 0.3, 0.95  # mean lengths of a wave's phasors at the positions
_ROUNDS, _SETTLED = 12, 1e-3  # the second is a relative change of the field


def lattice_waves(positions: Array) -> Array:
    """Return the frequencies, in radians a pixel, whose phase is the same at every position."""
    places = positions - np.median(positions, axis=0)
    patch = places[np.argsort(squared(places).sum(axis=1))[:_PATCH]]
    pixels = np.rint(patch - patch.min(axis=0)).astype(int)
    counts = np.zeros(2 * pixels.max(axis=0) + 4, np.float32)
    np.add.at(counts, tuple(pixels.T), 1 / len(patch))
    strength = abs(np.fft.fft2(counts))
    peaks = np.argwhere((strength > _CANDIDATE) & (strength >= neighbours(strength).max(axis=0)))
    waves = 2 * np.pi * peaks[peaks.any(axis=1)] / counts.shape
    waves = (waves + np.pi) % (2 * np.pi) - np.pi
    for some in (patch, patch, places[:: len(places) // (4 * _PATCH) + 1]):
        phasors = np.exp(1j * some @ waves.T)
        lags = np.angle(phasors * phasors.mean(axis=0).conj())
        waves = waves - np.linalg.lstsq(some - some.mean(axis=0), lags, rcond=1e-6)[0].T
    in_step = abs(np.exp(1j * some @ waves.T).mean(axis=0)) > _IN_STEP
    # A peak between two bins is found twice.
    bins = np.rint(waves[in_step] * counts.shape / (2 * np.pi) + 0.25).astype(int) % counts.shape
    first = np.unique(bins, axis=0, return_index=True)[1]
    return np.asarray(waves[in_step][first][bins[first].any(axis=1)])


class Lattice:
    """The patterns exp(sum(sizes * exp(i waves . r))) that an estimate's frames cannot show."""

    def __init__(self, estimate: ScanEstimate) -> None:
        waves, positions = lattice_waves(estimate.positions), estimate.positions[:_PATCH]
        if estimate.travel is not None:  # a wave must stay in step throughout each exposure
            turns = estimate.travel[:_PATCH] @ waves.T / (2 * np.pi)
            waves = waves[np.sinc(turns).mean(axis=0) > _IN_STEP]
        self.waves = waves
        # The pattern meets the probe on the field's pixels, after the probe's shift between them.
        self.shift = np.angle(np.exp(2j * np.pi * positions).mean(axis=0)) / (2 * np.pi)
        self._lags = np.exp(1j * (positions - self.shift) @ waves.T).mean(axis=0)
        self._on_field = _phasors(waves, estimate.field.shape)
        self._on_probe = _phasors(waves, estimate.probe.shape[1:])
        # With so few periods in the field, its own detail would pass for a pattern.
        self.is_separable = 0 < len(waves) < estimate.lit.sum() / 8

    def on_probe(self, sizes: Array) -> Array:
        """Return the pattern's logarithm in the window of a probe that is moved by `shift`."""
        down, across = self._on_probe
        return np.asarray((down.T * (sizes * self._lags).astype(down.dtype)) @ across)

    def from_probe(self, values: Array) -> Array:
        """Apply the adjoint of `on_probe`."""
        return np.asarray(_sums(self._on_probe, values) * self._lags.conj())

    def handed_to_probe(self, estimate: ScanEstimate, sizes: Array) -> ScanEstimate:
        """Divide the field by a pattern, and multiply the probe by it."""
        down, across = self._on_field
        field = estimate.field / np.exp((down.T * sizes.astype(down.dtype)) @ across)
        probe = shifted(estimate.probe, self.shift) * np.exp(self.on_probe(sizes))
        return replace(estimate, field=field, probe=shifted(probe, -self.shift))

    def smoothest(self, estimate: ScanEstimate, reference: Array | float = 1.0) -> ScanEstimate:
        """Choose the pattern that leaves the field, over a reference, as smooth as possible.

        The pattern also shapes the weights by which it is measured, so one round leaves some.
        """
        for _ in range(_ROUNDS * self.is_separable):
            sizes = self._sizes_in(estimate.field * np.conj(reference), estimate.lit)
            before, estimate = estimate, self.handed_to_probe(estimate, sizes)
            if distance(estimate.field[before.lit], before.field[before.lit]) < _SETTLED:
                break
        return estimate

    def _sizes_in(self, field: Array, lit: Array) -> Array:
        """Fit a pattern to the steps of a field's logarithm, by weighted least squares."""
        sums, weights = np.zeros(len(self.waves), complex), np.zeros(len(self.waves))
        for axis in (0, 1):
            ahead = np.roll(field, -1, axis)
            trust = np.minimum(abs(field), abs(ahead)) ** 2 * lit
            trust = np.minimum(trust, np.median(trust[lit])) + 1e-20
            steps = np.log((ahead + 1e-10) / (field + 1e-10))
            steps = trust * (steps - np.average(steps, weights=trust))
            gains = np.exp(1j * self.waves[:, axis]) - 1
            sums += gains.conj() * _sums(self._on_field, steps)
            weights += squared(gains) * trust.sum()
        return sums / weights


def without_lattice(estimate: ScanEstimate) -> ScanEstimate:
    return Lattice(estimate).smoothest(estimate)


def _phasors(waves: Array, shape: tuple[int, ...]) -> list[Array]:
    return [
        np.exp(1j * np.outer(waves[:, axis], np.arange(n))).astype(np.complex64)
        for axis, n in enumerate(shape)
    ]


def _sums(phasors: list[Array], values: Array) -> Array:
    """Return a picture's Fourier sum at each wave."""
    down, across = phasors
    return np.asarray(((down.conj() @ values) * across.conj()).sum(axis=1))
