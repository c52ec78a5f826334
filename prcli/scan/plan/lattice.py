"""Finds the periodic patterns that a raster leaves undecided, and moves them from field to probe.

If all scan positions lie on a lattice, the field can be divided and the probe multiplied by any
pattern with the lattice's period, and no frame changes. This is known as the raster grid pathology
(Thibault et al., 2009).
"""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array, Shape, distance, squared
from prcli.fourier import shifted
from prcli.scan.plan.stages import ROUNDS
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.faulty_pixels import neighbours

# The lattice is looked for in this many central positions, which bounds the cost.
_SEARCHED_POSITIONS = 400
# The structure factor of a wave vector k is abs(mean(exp(i k . position))), and 1 on a lattice.
_ROUGH_PEAK = 0.3  # the least that a peak may have while positions and k are rounded
_LATTICE_PEAK = 0.95  # the least that it may have once k is refined
_SETTLED = 1e-3  # a pattern's removal ends when a round changes the field by this fraction


def lattice_waves(positions: Array) -> Array:
    """Return the scan's reciprocal lattice vectors, in radians a pixel, with shape (waves, 2).

    These are the nonzero frequencies whose phase is the same at every scan position. A scan that is
    not periodic has none.
    """
    places = positions - np.median(positions, axis=0)
    patch = places[np.argsort(squared(places).sum(axis=1))[:_SEARCHED_POSITIONS]]
    pixels = np.rint(patch - patch.min(axis=0)).astype(int)
    counts = np.zeros(2 * pixels.max(axis=0) + 4, np.float32)
    np.add.at(counts, tuple(pixels.T), counts.size / len(patch))
    strength = abs(np.fft.fft2(counts, norm="forward"))  # scaled, it stays in single precision
    peaks = np.argwhere((strength > _ROUGH_PEAK) & (strength >= neighbours(strength).max(axis=0)))
    waves = 2 * np.pi * peaks[peaks.any(axis=1)] / counts.shape
    waves = (waves + np.pi) % (2 * np.pi) - np.pi
    for some in (patch, patch, places[:: len(places) // (4 * _SEARCHED_POSITIONS) + 1]):
        phasors = np.exp(1j * some @ waves.T)
        lags = np.angle(phasors * phasors.mean(axis=0).conj())
        waves = waves - np.linalg.lstsq(some - some.mean(axis=0), lags, rcond=1e-6)[0].T
    in_step = abs(np.exp(1j * some @ waves.T).mean(axis=0)) > _LATTICE_PEAK
    return _distinct(waves[in_step], counts.shape)


def _distinct(waves: Array, shape: Shape) -> Array:
    """Drop the waves that repeat zero or an earlier wave, to half a bin of a DFT of this shape.

    A peak between two bins is found twice.
    """
    if not len(waves):
        return waves
    from scipy.spatial import KDTree

    bins = np.vstack([(0, 0), waves * shape / (2 * np.pi)]) % shape % shape  # -1e-17 % n is n
    repeats = KDTree(bins, boxsize=shape).query_pairs(0.5, output_type="ndarray")[:, 1]
    return np.delete(waves, repeats - 1, axis=0)


class Lattice:
    """The periodic patterns that can pass between an estimate's field and its probe unseen.

    A pattern is exp(sum(sizes * exp(i waves . r))). `waves` are the reciprocal lattice vectors, and
    `sizes` the complex Fourier coefficients of the pattern's logarithm.
    """

    def __init__(self, estimate: ScanEstimate) -> None:
        """Find the scan's reciprocal lattice vectors, and tabulate them on the field and probe."""
        waves = lattice_waves(estimate.positions)
        positions = estimate.positions[:_SEARCHED_POSITIONS]
        if estimate.travel is not None:  # a wave must stay in step throughout each exposure
            turns = estimate.travel[:_SEARCHED_POSITIONS] @ waves.T / (2 * np.pi)
            waves = waves[np.sinc(turns).mean(axis=0) > _LATTICE_PEAK]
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
        """Apply the adjoint of `on_probe`: take values in the probe's window to coefficients."""
        return np.asarray(_fourier_sums(self._on_probe, values) * self._lags.conj())

    def handed_to_probe(self, estimate: ScanEstimate, sizes: Array) -> ScanEstimate:
        """Divide the field by the pattern with these coefficients, and multiply the probe by it."""
        down, across = self._on_field
        field = estimate.field / np.exp((down.T * sizes.astype(down.dtype)) @ across)
        probe = shifted(estimate.probe, self.shift) * np.exp(self.on_probe(sizes))
        return replace(estimate, field=field, probe=shifted(probe, -self.shift))

    def smoothest(self, estimate: ScanEstimate, reference: Array | float = 1.0) -> ScanEstimate:
        """Move to the probe the pattern that leaves the field smoothest, relative to a reference.

        The pattern also affects the weights with which it is estimated, so this takes several
        rounds.
        """
        for _ in range(ROUNDS * self.is_separable):
            sizes = self._sizes_in(estimate.field * np.conj(reference), estimate.lit)
            before, estimate = estimate, self.handed_to_probe(estimate, sizes)
            if distance(estimate.field[before.lit], before.field[before.lit]) < _SETTLED:
                break
        return estimate

    def _sizes_in(self, field: Array, lit: Array) -> Array:
        """Estimate the coefficients of the periodic pattern in a field, by weighted least squares.

        The fit is to the differences of the field's logarithm between neighbouring pixels.
        """
        sums, weights = np.zeros(len(self.waves), complex), np.zeros(len(self.waves))
        for axis in (0, 1):
            ahead = np.roll(field, -1, axis)
            trust = np.minimum(abs(field), abs(ahead)) ** 2 * lit
            trust = np.minimum(trust, np.median(trust[lit])) + 1e-20
            steps = np.log((ahead + 1e-10) / (field + 1e-10))
            steps = trust * (steps - np.average(steps, weights=trust))
            gains = np.exp(1j * self.waves[:, axis]) - 1
            sums += gains.conj() * _fourier_sums(self._on_field, steps)
            weights += squared(gains) * trust.sum()
        return sums / weights


def without_lattice(estimate: ScanEstimate) -> ScanEstimate:
    """Remove any pattern with the raster's period from the field, and give it to the probe."""
    return Lattice(estimate).smoothest(estimate)


def _phasors(waves: Array, shape: tuple[int, ...]) -> list[Array]:
    """Return, for each axis, exp(i * wave * pixel index) as an array of shape (waves, pixels)."""
    return [
        np.exp(1j * np.outer(waves[:, axis], np.arange(n))).astype(np.complex64)
        for axis, n in enumerate(shape)
    ]


def _fourier_sums(phasors: list[Array], values: Array) -> Array:
    """Return an image's Fourier transform at each of the waves that `phasors` were made for."""
    down, across = phasors
    return np.asarray(((down.conj() @ values) * across.conj()).sum(axis=1))
