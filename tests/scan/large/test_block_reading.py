"""Frames that are read a block at a time, against the same corrections in plain NumPy."""

import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest

from prcli.pipeline.preparing import clean, read
from prcli.pipeline.setup import Setup
from prcli.settings import Settings

COUNT, SHAPE = 90, (37, 42)


@pytest.fixture
def stored(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("positions.npy", rng.uniform(0, 20, (COUNT, 2)))
    rows, columns = np.indices(SHAPE)
    beam = 50 + 900 * np.exp(-((rows - 17) ** 2 + (columns - 23) ** 2) / 60)
    return rng.poisson(beam, (COUNT, *SHAPE)).astype(np.uint16)


def cleaned(values, chunks=None, **options):
    """Return the frames, all of their values, and those that another process would read."""
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("frames", data=values, chunks=chunks)
    setup = Setup(Settings.from_options({"positions": "positions.npy", **options}))
    with read(setup, ["scan.h5"]) as opened:
        frames = clean(setup, opened)
        every = frames.reader.read(np.arange(frames.shape[0]))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir("/")
        reopened = pickle.loads(pickle.dumps(frames.reader.reopen))()
        np.testing.assert_array_equal(reopened.read(np.array([1, 4, 30])), every[[1, 4, 30]])
        turned = replace(reopened, turn="rotate-90").read(np.array([4]))
        np.testing.assert_array_equal(turned[0], np.rot90(every[4]))
    return frames, every


@pytest.mark.parametrize("chunks", [None, (1, *SHAPE), (7, 10, 42)])
def test_every_correction_applies_to_every_frame(rng, stored, chunks):
    dark, flat = rng.uniform(0, 9, SHAPE), rng.uniform(0.8, 1.2, SHAPE)
    bad = rng.random((COUNT, *SHAPE)) < 0.01
    files = {"dark": dark, "flat": flat, "bad_pixels": bad}
    for name, values in files.items():
        np.save(f"{name}.npy", values)
    options = {name: f"{name}.npy" for name in files}
    options |= {"background": 2.0, "saturation": 1000.0, "amplitudes": True, "frames": "3:88:2"}
    frames, every = cleaned(stored, chunks, crop=(30, 33), bin=(2, 3), center=(17, 23), **options)

    expected = np.where(bad | (stored >= 1000), np.nan, (stored - dark - 2) / flat) ** 2
    expected = expected[3:88:2, 2:32, 7:40].reshape(43, 15, 2, 11, 3).sum(axis=(2, 4))
    np.testing.assert_allclose(every, expected, rtol=1e-5)
    assert len(frames.intensities) <= 16
    np.testing.assert_array_equal(frames.intensities, every[frames.sampled])
    assert f"Left out {np.isnan(expected).sum():,} of {expected.size:,}" in " ".join(frames.notes)


def test_a_beamstop_and_the_saturation_of_one_frame_are_found(stored):
    stored[41] = np.minimum(6 * stored[41], 4095)
    stored[:, 20:25, 26:31] = 0
    expected = (stored == 4095) | (stored == 0)
    frames, every = cleaned(stored)
    np.testing.assert_array_equal(np.isnan(every), expected)
    assert len(frames.warnings) == 2
