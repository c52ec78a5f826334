"""A small scan that is treated as a large one: it is sampled, and swept in several blocks."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from prcli import Scan, load
from prcli.detector.scans import sample
from prcli.scan.frames import store
from prcli.simulate.scan import aberrated_probe

SHAPE, LINES = (24, 27), (11, 13)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sample, "_VALUES", 1)
    monkeypatch.setattr(store, "_BLOCK_VALUES", 1)


class Measured:
    """Files of a scan with a frame that has no beam, a dead pixel and two cosmic hits."""

    def __init__(self, prcli, rng):
        raster = np.indices(LINES).reshape(2, -1).T
        self.positions = 2.5 * (raster + rng.uniform(0, 0.7, raster.shape))
        self.probe = 20 * aberrated_probe("defocused", SHAPE, rng)
        scan = Scan(self.positions, self.probe)
        texture = gaussian_filter(rng.normal(size=scan.field_shape), 1.2)
        self.truth = np.exp((0.5j - 0.05) * texture / texture.std())
        frames = rng.poisson(np.fft.fftshift(scan.intensities(self.truth), (1, 2)))
        frames[50], frames[:, 11, 14], frames[[7, 131], [2, 21], 3] = 0, 0, 400
        with h5py.File("scan.h5", "w") as file:
            file.create_dataset("frames", data=frames.astype(np.uint16), chunks=(5, 8, 27))
        np.save("positions.npy", self.positions)
        np.save("probe.npy", self.probe)
        self._prcli = prcli

    def run(self, name, *options):
        line = "reconstruct scan.h5 --positions positions.npy --probe probe.npy --threads 1"
        return self._prcli(*line.split(), "-o", f"{name}.h5", *options)

    @staticmethod
    def result(name):
        return load(Path(f"{name}.h5"))


@pytest.fixture
def measured(prcli, rng):
    return Measured(prcli, rng)
