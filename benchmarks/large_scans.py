"""Large scans: memory and a scratch file, growth with the frames, a cluster, and signals."""

import math
from pathlib import Path

import h5py
import numpy as np
import scipy.fft

from prcli.simulate.scan import aberrated_probe, on_a_film

SIDE, STEP, PHOTONS = 256, 10, 10  # a frame's pixels, the raster's step, and photons a pixel


def write_scan(folder, lines, side=SIDE, step=STEP):
    """Write a jittered raster of lines² frames, a line at a time, unless it is there already."""
    path = Path(folder, f"scan_{lines**2}_{side}_{step}.h5")
    if path.exists():
        return path
    rng = np.random.default_rng(lines)
    raster = step * np.indices((lines, lines)).reshape(2, -1).T
    positions = raster + rng.uniform(0, step / 2, raster.shape)
    truth = on_a_film(np.ones((math.ceil(positions.max()) + side + 1,) * 2), rng)
    truth = truth.astype(np.complex64)
    probe = math.sqrt(PHOTONS) * aberrated_probe("defocused", (side, side), rng)
    spectrum, frequencies = scipy.fft.fft2(probe).astype(np.complex64), np.fft.fftfreq(side)
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        file["positions"], file["truth"] = positions, truth
        frames = file.create_dataset("data", (lines**2, side, side), "u2", chunks=(1, side, side))
        for number, position in enumerate(positions):
            row, column = corner = np.rint(position).astype(int)
            ramps = np.exp(-2j * np.pi * np.outer(position - corner, frequencies)).astype("c8")
            moved = scipy.fft.ifft2(spectrum * np.outer(*ramps))
            wave = scipy.fft.fft2(moved * truth[row : row + side, column : column + side])
            frames[number] = rng.poisson(np.fft.fftshift(abs(wave / side) ** 2))
    return partial.rename(path)
