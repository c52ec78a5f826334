"""Draws the random scans, most of them with a fault, on which the verdict is studied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.operators.scan import AXES, Scan
from prcli.simulate import scan as simulated
from prcli.simulate.faults import seen_intensities
from prcli.simulate.objects import diatom

_FRAMES = ((32, 32), (32, 32), (40, 40), (30, 36))
_NEAR = {"distance": 2e-3, "wavelength": 650e-9, "pixel_size": 6.5e-6}
# The range of each fault that `simulate` makes. Only the first four have a term.
_SIZES = {
    "exposures": (0.05, 0.2),
    "background": (0.01, 0.1),
    "pointing": (0.1, 0.6),
    "travel": (0.6, 1.0),
    "refocus": (0.1, 1.0),
    "vibration": (0.2, 1.0),
    "thickness": (0.3, 3.0),
    "damage": (0.05, 0.4),
    "blur": (0.3, 0.7),
    "nonlinearity": (0.9, 0.99),
}
_OF_SAMPLES = ("weak sample", "soft sample", "strong phase", "crystal")
_HARMLESS = ("none", "other axes", "raster", "two modes", "few photons")
_HARMFUL = ("wrong units", "shuffled", "some shuffled", "little overlap", "early stop")
FAULTS = (*_HARMLESS, *_OF_SAMPLES, *_SIZES, *_HARMFUL)
_ON_LINES = ("raster", "crystal", "travel")


@dataclass(frozen=True, eq=False)
class ScanCase:
    """A simulated scan's frames and true field, with the scan and options that prcli is given."""

    kind: str
    fault: str
    intensities: Array
    scan: Scan
    truth: Array
    options: dict[str, Any]


def random_scan(rng: np.random.Generator, fault: str | None = None) -> ScanCase:
    """Simulate a small ptychographic scan with the named fault, or with a random one."""
    kind, fault = str(rng.choice(simulated.KINDS)), fault or str(rng.choice(FAULTS))
    frame = _FRAMES[rng.integers(len(_FRAMES))]
    overlap = rng.uniform(-0.2, 0.4) if fault == "little overlap" else rng.uniform(0.65, 0.8)
    step = (1 - overlap) * simulated.probe_width(kind, frame)
    step = max(round(step), 2) if fault in ("raster", "crystal") else step
    shape = tuple(n + int(step * rng.uniform(8, 11)) for n in frame)
    if fault in _ON_LINES:
        positions = simulated.lines(shape, frame, step, along=int(rng.integers(2)))
    else:  # a stage visits the spiral's points row by row
        positions = simulated.covering(shape, frame, step, 0)
        positions = positions[np.lexsort((positions[:, 1], positions[:, 0] // step))]
    truth = _object(shape, fault, step, rng)
    modes = [simulated.aberrated_probe(kind, frame, rng, rng.uniform(0.1, 0.8))]
    if fault == "two modes":
        modes.append(np.roll(modes[0], 1, rng.integers(2)) * 0.7)
    light: dict[str, Any] = _NEAR if kind == "near" else {}
    faults = {fault: rng.uniform(*_SIZES[fault])} if fault in _SIZES else {}
    real = Scan(positions, np.array(modes), field_shape=shape, **light)
    frames = seen_intensities(real, truth, faults)
    frames *= 10 ** rng.uniform(*(0, 1.5) if fault == "few photons" else (2, 4)) / frames.mean()
    stated = positions + rng.uniform(0, 0.7) * rng.normal(size=positions.shape)
    stated = positions if fault in _ON_LINES else _misstated(stated, fault, rng)
    options = {"iterations": int(2 ** rng.uniform(0, 6))} if fault == "early stop" else {}
    scan = Scan(stated, shape=frame, **light)
    return ScanCase(kind, fault, rng.poisson(frames), scan, truth, options)


def _object(shape: Shape, fault: str, step: float, rng: np.random.Generator) -> Array:
    """Draw a sample: part of a diatom on a film, changed as a fault such as "crystal" asks."""
    from scipy.ndimage import gaussian_filter

    whole = diatom((192, 192)) if max(shape) <= 192 else diatom(shape)
    top, left = (rng.integers(n - own + 1) for n, own in zip(whole.shape, shape, strict=True))
    part = whole[top : top + shape[0], left : left + shape[1]]
    phase = np.unwrap(np.unwrap(np.angle(part), axis=0), axis=1)
    logarithm = rng.uniform(0.3, 1) * (np.log(abs(part)) + 1j * phase)
    logarithm += np.log(simulated.on_a_film(np.ones(shape), rng))
    rows, columns = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    if fault == "weak sample":
        logarithm *= 10 ** rng.uniform(-2, -0.7)
    if fault == "soft sample":
        logarithm = gaussian_filter(logarithm, rng.uniform(1, 2.5))
    if fault == "strong phase":
        logarithm += 1j * rng.uniform(3, 9) * np.exp(-(rows**2 + columns**2) / (4 * step) ** 2)
    if fault == "crystal":
        period = step * rng.uniform(1, 1.02) / (2 * np.pi)
        logarithm += (
            1j * rng.uniform(0.05, 0.3) * (np.cos(rows / period) + np.cos(columns / period))
        )
    return np.asarray(np.exp(logarithm))


def _misstated(positions: Array, fault: str, rng: np.random.Generator) -> Array:
    """Return the scan positions as the user would misstate them, if the fault is of that kind."""
    if fault == "wrong units":
        return np.asarray(positions * rng.choice([1e-3, 0.1, 0.5, 0.7, 1.4, 2, 2.54, 1e3]))
    if fault == "other axes":
        return Scan(positions, shape=(8, 8)).along(AXES[rng.integers(1, len(AXES))])
    if fault in ("shuffled", "some shuffled"):
        share = 1 if fault == "shuffled" else rng.uniform(0.05, 0.4)
        some = rng.permutation(len(positions))[: max(int(share * len(positions)), 2)]
        positions[some] = positions[np.roll(some, 1)]
    return positions
