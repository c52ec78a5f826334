"""Takes a raster's own pattern out of the field.

If all positions lie on a lattice, any factor with that period can pass between the field and the
probe unseen. Of the fields that fit alike, the smoothest is taken.
"""

import math
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.fourier import shifted
from prcli.scan.problem.estimate import Estimate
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


def without_lattice(estimate: Estimate) -> Estimate:
    """The pattern also shapes the weights by which it is measured, so one round leaves some."""
    waves = lattice_waves(estimate.positions)
    if not 0 < len(waves) < estimate.lit.sum() / 8:  # so few periods would take the field too
        return estimate
    for _ in range(_ROUNDS):
        before, estimate = estimate, _less_lattice(estimate, waves)
        if distance(estimate.field[before.lit], before.field[before.lit]) < _SETTLED:
            break
    return estimate


def lattice_error(estimate: Estimate) -> float:
    """Return the pattern that is left, along with as much as a sample has of its own by chance."""
    values = estimate.field[estimate.lit]
    left = distance(without_lattice(estimate).field[estimate.lit], values)
    share = min(len(lattice_waves(estimate.positions)) / values.size, 1)
    return math.hypot(left, math.sqrt(share * values.var() / squared(values).mean()))


def _less_lattice(estimate: Estimate, waves: Array) -> Estimate:
    field = estimate.field
    down, across = _phasors(waves, field.shape)
    sums, weights = np.zeros(len(waves), complex), np.zeros(len(waves))
    for axis in (0, 1):  # least squares on the steps of the field's logarithm
        ahead = np.roll(field, -1, axis)
        trust = np.minimum(abs(field), abs(ahead)) ** 2 * estimate.lit
        trust = np.minimum(trust, np.median(trust[estimate.lit])) + 1e-20
        steps = np.log((ahead + 1e-10) / (field + 1e-10))
        steps = trust * (steps - np.average(steps, weights=trust))
        gains = np.exp(1j * waves[:, axis]) - 1
        sums += gains.conj() * ((down.conj() @ steps) * across.conj()).sum(axis=1)
        weights += squared(gains) * trust.sum()
    sizes = (sums / weights).astype(field.dtype)
    pattern = np.exp((down.T * sizes) @ across)
    # The pattern meets the probe on the field's pixels, after the probe's shift between them.
    positions = estimate.positions[:_PATCH]
    shift = np.angle(np.exp(2j * np.pi * positions).mean(axis=0)) / (2 * np.pi)
    sizes *= np.exp(1j * (positions - shift) @ waves.T).mean(axis=0)
    down, across = _phasors(waves, estimate.probe.shape[1:])
    probe = shifted(estimate.probe, shift) * np.exp((down.T * sizes) @ across)
    return replace(estimate, field=field / pattern, probe=shifted(probe, -shift))


def _phasors(waves: Array, shape: tuple[int, ...]) -> list[Array]:
    return [
        np.exp(1j * np.outer(waves[:, axis], np.arange(n))).astype(np.complex64)
        for axis, n in enumerate(shape)
    ]
