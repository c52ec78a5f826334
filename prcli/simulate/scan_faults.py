"""The ways in which a real scan differs from a still probe on a thin, unchanging sample."""

from collections.abc import Mapping

import numpy as np

from prcli.arrays import Array, squared
from prcli.fourier import shift_ramp
from prcli.operators.scan import Scan

OF_SCANS = {"pointing", "travel", "refocus", "vibration", "thickness", "damage"}
_INSTANTS = 11  # of an exposure during which the sample moves
_SLICES = 3  # of a thick sample


def scan_intensities(scan: Scan, field: Array, faults: Mapping[str, float]) -> Array:
    """Return a scan's frames with these faults, before any noise.

    A thick sample is simulated by the multislice method. A fault that drifts is zero halfway
    through the scan.
    """
    if not faults.keys() & OF_SCANS:
        return scan.intensities(field)
    assert scan.probe is not None
    spectra, size = np.fft.fft2(scan.probe), scan.shape
    # A defocus of one depth of field turns the phase by pi at the rim of the probe's spectrum.
    squares = np.add.outer(np.fft.fftfreq(size[0]) ** 2, np.fft.fftfreq(size[1]) ** 2)
    defocus = np.pi * squares / (2 * np.average(squares, weights=squared(spectra).sum(axis=0)))
    slices = _SLICES if "thickness" in faults else 1
    between = np.exp(-1j * defocus * faults.get("thickness", 0) / slices)

    paths = _exposure_paths(scan.positions, faults)
    margin = int(abs(paths - scan.positions[:, None]).max()) + 1
    phase = np.unwrap(np.unwrap(np.angle(field), axis=0), axis=1)
    logarithm = np.pad(np.log(abs(field) + 1e-30) + 1j * phase, margin, "edge")
    frames = np.zeros(scan.data_shape)
    for frame, path, time in zip(frames, paths, np.linspace(-0.5, 0.5, len(frames)), strict=True):
        beam = spectra * np.exp(-1j * defocus * faults.get("refocus", 0) * time)
        slope = faults.get("pointing", 0) * time / scan.deflection[1]
        strength = (1 - faults.get("damage", 0) * time) / slices
        for place in path + margin:
            top, left = np.rint(place).astype(int)
            layer = np.exp(strength * logarithm[top : top + size[0], left : left + size[1]])
            ramp = shift_ramp(size, place - (top, left))
            waves = np.fft.ifft2(beam * ramp) * np.exp(1j * slope * np.arange(size[1])) * layer
            for _ in range(slices - 1):
                waves = np.fft.ifft2(np.fft.fft2(waves) * between) * layer
            waves = np.fft.fft2(waves, norm="ortho")
            if scan.response is not None:
                waves = np.fft.ifft2(waves * scan.response * ramp.conj(), norm="ortho")
            frame += squared(waves).sum(axis=0) / len(path)
    return frames


def _exposure_paths(positions: Array, faults: Mapping[str, float]) -> Array:
    """Return where the probe is at some instants of each exposure: (frames, instants, 2)."""
    if not faults.keys() & {"travel", "vibration"}:
        return positions[:, None]
    # The stage heads along the step after a frame or the one before it, whichever turns less.
    steps = np.pad(np.diff(positions, axis=0), [(2, 2), (0, 0)], constant_values=np.nan)
    turns = np.nan_to_num(np.hypot(*np.diff(steps, axis=0).T), nan=np.inf)
    heading = np.where((turns[2:] <= turns[:-2])[:, None], steps[2:-1], steps[1:-2])
    times = ((np.arange(_INSTANTS) + 0.5) / _INSTANTS - 0.5)[:, None]
    circle = 2**0.5 * np.cos(4 * np.pi * times + (0, np.pi / 2))
    travel = faults.get("travel", 0) * times * heading[:, None]
    return np.asarray(positions[:, None] + travel + faults.get("vibration", 0) * circle)
