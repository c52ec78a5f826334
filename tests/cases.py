"""Measurements made in plain NumPy, so that they owe nothing to the code under test."""

import h5py
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def smooth_field(rng, shape, real=False):
    first, second = (gaussian_filter(rng.normal(size=shape), 2.5) for _ in range(2))
    amplitude = (1 + 0.3 * first / first.std()).clip(0)
    return amplitude if real else amplitude * np.exp(0.8j * second / second.std())


def draw_masks(rng, count, shape, kind="octanary"):
    size = (count, *shape)
    if kind == "octanary":
        return rng.choice([1, -1, 1j, -1j], size) * np.where(rng.random(size) < 0.8, 0.5, 3) ** 0.5
    if kind == "binary":
        return np.concatenate([np.ones((1, *shape)), rng.integers(2, size=size)[1:]])
    return np.exp(2j * np.pi * rng.random(size)) if kind == "phase" else normal(rng, *size)


def diffract(masks, field, frame_shape=None):
    axes = tuple(range(1, masks.ndim))
    return abs(np.fft.fftn(masks * field, frame_shape, axes, norm="ortho")) ** 2


def coded(rng, count, shape=(31, 36), kind="octanary", real=False, photons=None):
    """Return masks, the field and its intensities."""
    masks, field = draw_masks(rng, count, shape, kind), smooth_field(rng, shape, real)
    if photons is None:
        return masks, field, diffract(masks, field)
    field = field * np.sqrt(photons / diffract(masks, field).mean())
    return masks, field, rng.poisson(diffract(masks, field)).astype(float)


def error(field, truth):
    turn = np.exp(1j * np.angle(np.vdot(field, truth)))
    return np.linalg.norm(field * turn - truth) / np.linalg.norm(truth)


def save(name, values):
    """Write a TIFF file, or an HDF5 file whose one dataset is named after it."""
    if name.endswith(".tif"):
        tifffile.imwrite(name, values, photometric="minisblack")
    else:
        with h5py.File(name, "w") as file:
            file[name.removesuffix(".h5")] = values
    return name


def stored_field(name):
    with h5py.File(name) as file:
        return file["entry_1/data_1/data"][()]


def failed_check(result):
    """Return the code of the check that decided a result's verdict, or None if all passed."""
    last = result.facts["checks"][-1]
    return None if last["passed"] else last["code"]
