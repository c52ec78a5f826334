"""Writes TIFF files."""

from pathlib import Path

import numpy as np

from prcli.arrays import Array


def write_tiff(path: Path, values: Array) -> None:
    import tifffile

    tifffile.imwrite(path, np.atleast_2d(values), photometric="minisblack")


def write_amplitude_and_phase(field: Array, amplitude: Path, phase: Path) -> None:
    write_tiff(amplitude, abs(field).astype(np.float32))
    write_tiff(phase, np.angle(field).astype(np.float32))
