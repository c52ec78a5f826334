"""Decides whether a pattern with a raster's period is the field's or the probe's.

The frames cannot tell. Most samples have no such pattern, so the smoothest field is the first
choice, but it would erase a crystal with that period. The crystal then shows in the probe: as a
difference from the probe that was given, or else as copies of the beam in the probe's spectrum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array, distance, squared
from prcli.fourier import centroid, ramp, registered, shifted, strongest_ramp
from prcli.scan.plan.lattice import Lattice
from prcli.scan.plan.terms import CHANCE
from prcli.scan.problem.estimate import ScanEstimate
from prcli.solvers.lbfgs.quasi_newton import QuasiNewton

_MOST_STEPS = 80  # bounds the evaluations that L-BFGS spends on a pattern
# The probe's spectrum counts as empty below this fraction of its typical power.
_SPECTRUM_FLOOR = 1e-4

_UNDECIDED = (
    "The positions lie on a lattice, so no fit can tell whether a pattern with its period is the"
    " field's or the probe's."
)
_BY_SMOOTHNESS = f"{_UNDECIDED} The smoothest field was taken."
_BY_SPECTRUM = f"{_UNDECIDED} The probe with the most compact spectrum was taken."
_BY_PROBE = f"{_UNDECIDED} The pattern that best matches the given probe was taken."

Cost = Callable[[Array], tuple[float, Array]]  # takes a probe to a cost and its gradient


class Choice(NamedTuple):
    """An estimate whose periodic pattern has been assigned, and how doubtful that choice is."""

    estimate: ScanEstimate
    ambiguity: float = 0.0  # the relative error of the field that the choice may leave
    note: str | None = None  # tells the user how the choice was made; None without a raster
    rival: Array | None = None  # the field of the most compact probe, if that was not convincing


def choose_pattern(estimate: ScanEstimate, given_probe: Array | None) -> Choice:
    """Divide any pattern with the raster's period between the field and the probe.

    Take the smoothest field, unless the given probe or the compactness of the probe's spectrum
    significantly favours another division.
    """
    lattice = Lattice(estimate)
    if not len(lattice.waves):
        return Choice(estimate)
    smooth, lit = lattice.smoothest(estimate), estimate.lit
    values = smooth.field[lit]
    if not lattice.is_separable:  # the field then has about this share of the pattern's power
        share = min(len(lattice.waves) / values.size, 1)
        return Choice(estimate, estimate.contrast * math.sqrt(share), _BY_SMOOTHNESS)
    main = shifted(smooth.probe[np.argmax(smooth.shares)], lattice.shift).astype(complex)
    main /= np.linalg.norm(main)

    if given_probe is not None:
        target = _aligned(given_probe[0], main)
        sizes, _ = _best_pattern(lattice, main, _difference_from(target))
        matched = lattice.handed_to_probe(smooth, sizes)
        # Whatever else is wrong with the given probe has a part with the raster's period too.
        left = distance(_unit(main * np.exp(lattice.on_probe(sizes))), _unit(target))
        doubt = left * math.sqrt(len(sizes)) / smooth.probe_width
        if distance(matched.field[lit], values) > CHANCE * doubt:
            return Choice(matched, doubt, _BY_PROBE)

    cost = _spread_of_spectrum(main)
    sizes, left = _best_pattern(lattice, main, cost)
    compact = lattice.handed_to_probe(smooth, sizes)
    apart = distance(compact.field[lit], values)
    if cost(main)[0] - left > CHANCE**2 * len(sizes) / main.size:
        return Choice(compact, apart, _BY_SPECTRUM)
    return Choice(smooth, apart, _BY_SMOOTHNESS, compact.field)


def _best_pattern(lattice: Lattice, probe: Array, cost: Cost) -> tuple[Array, float]:
    """Find by L-BFGS the periodic pattern that, multiplied into the probe, minimises a cost.

    The probe is kept at unit power. Return the pattern's coefficients and the cost.
    """
    sizes = np.zeros(len(lattice.waves), complex)
    search = QuasiNewton(sizes, 8, lambda gradient: None)
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):  # a step that overflows is refused
            trial = probe * np.exp(lattice.on_probe(search.trial))
            trial /= np.linalg.norm(trial)
            loss, gradient = cost(trial)
            gradient -= np.vdot(trial, gradient).real * trial
            search.trial_gradient[...] = lattice.from_probe(gradient * trial.conj())
        search.report(sizes, loss, _SPECTRUM_FLOOR)
        if search.settled:
            break
    return sizes, search.loss


def _difference_from(target: Array) -> Cost:
    """Make the cost that measures a probe's squared distance from a multiple of `target`.

    Each frequency is weighted by the inverse of the target's power there. A fit knows its probe
    least well inside the beam, and a pattern shows most clearly outside it.
    """
    wanted = np.fft.fft2(_unit(target), norm="ortho")
    weights = 1 / (squared(wanted) + _SPECTRUM_FLOOR * np.sum(squared(wanted) ** 2)) / wanted.size

    def cost(probe: Array) -> tuple[float, Array]:
        """Return the weighted squared distance, and its gradient by the conjugate probe."""
        spectrum = np.fft.fft2(probe, norm="ortho")
        difference = spectrum - wanted * np.vdot(wanted, spectrum)
        pull = weights * difference
        gradient = np.fft.ifft2(pull - wanted * np.vdot(wanted, pull), norm="ortho")
        return float(np.vdot(difference, pull).real), gradient

    return cost


def _unit(values: Array) -> Array:
    """Scale an array to a norm of 1."""
    return np.asarray(values / np.linalg.norm(values))


def _spread_of_spectrum(start: Array) -> Cost:
    """Make the cost that measures how widely a probe's power spectrum is spread.

    It is the mean logarithm of the spectrum, which is least where most of the spectrum is dark.
    `start` sets the level that counts as dark.
    """
    floor = _SPECTRUM_FLOOR * np.sum(squared(np.fft.fft2(start, norm="ortho")) ** 2)

    def cost(probe: Array) -> tuple[float, Array]:
        """Return the mean log power, and its gradient by the conjugate probe."""
        spectrum = np.fft.fft2(probe, norm="ortho")
        power = squared(spectrum) + floor
        gradient = np.fft.ifft2(spectrum / power, norm="ortho") / power.size
        return float(np.log(power / floor).mean()), gradient

    return cost


def _aligned(probe: Array, reference: Array) -> Array:
    """Shift and tilt a probe to match a reference, since a fit leaves both undetermined."""
    spectra = [squared(np.fft.fft2(each)) for each in (probe, reference)]
    slopes = 2 * np.pi * (centroid(spectra[1]) - centroid(spectra[0])) / probe.shape
    moves = centroid(squared(reference)) - centroid(squared(probe))
    probe = shifted(probe.astype(complex), moves) * ramp(probe.shape, slopes)
    for _ in range(3):
        probe = registered(probe, reference)
        probe = probe * ramp(probe.shape, strongest_ramp(reference * probe.conj()))
    return probe
