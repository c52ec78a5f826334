"""The incoherent modes of a partially coherent probe (Thibault and Menzel, 2013)."""

import itertools
from dataclasses import replace

import numpy as np

from prcli.arrays import squared
from prcli.scan.problem.estimate import ScanEstimate

_FIRST_SHARE = 0.02  # a new mode starts with this fraction of the main mode's power


def with_modes(estimate: ScanEstimate, count: int) -> ScanEstimate:
    """Extend the probe to `count` modes, keeping its total power.

    The new modes start as the main mode times powers of y and x, made orthogonal. Those resemble
    the higher modes of a Gaussian Schell-model beam.
    """
    main = estimate.probe[0]
    light = squared(main) / squared(main).sum()
    y, x = ((at - np.sum(light * at)) / len(main) for at in np.indices(main.shape))
    powers = ((order - k, k) for order in itertools.count(1) for k in range(order + 1))
    added = [main * y**i * x**j for i, j in itertools.islice(powers, count - 1)]
    have = len(estimate.probe)
    columns = np.reshape([*estimate.probe, *added[have - 1 :]], (count, -1)).T
    new = np.linalg.qr(columns)[0].T[have:].reshape(-1, *main.shape)
    probe = np.concatenate([estimate.probe, new * _FIRST_SHARE**0.5 * np.linalg.norm(main)])
    return _at_the_power_of(estimate, replace(estimate, probe=probe.astype(main.dtype)))


def orthogonal(estimate: ScanEstimate) -> ScanEstimate:
    """Mix the modes so that they are orthogonal, the strongest first. No fitted frame changes."""
    flat = estimate.probe.reshape(len(estimate.probe), -1).astype(complex)
    mixing = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    probe = (mixing.conj().T @ flat).reshape(estimate.probe.shape)
    return replace(estimate, probe=probe.astype(estimate.probe.dtype))


def strongest(estimate: ScanEstimate, count: int) -> ScanEstimate:
    """Keep the probe's `count` strongest modes, scaled up to the power that all had."""
    return _at_the_power_of(estimate, replace(estimate, probe=orthogonal(estimate).probe[:count]))


def _at_the_power_of(model: ScanEstimate, estimate: ScanEstimate) -> ScanEstimate:
    """Scale the probe of `estimate` to have the total power of that of `model`."""
    scale = float(np.sqrt(model.intensity.sum() / estimate.intensity.sum()))
    return replace(estimate, probe=estimate.probe * scale)
