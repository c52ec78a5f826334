"""Every model, given data with nothing in them or of an absurd size, with random options.

PRCLI_TEST_DRAWS sets how many cases each model gets.
"""

import os

import numpy as np
import pytest
from cases import diffract, draw_masks, normal, smooth_field

from prcli.solvers.registry import NAMES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

SHAPE = (15, 18)
LIGHT = "--wavelength 650nm --pixel-size 5um"


def propagated(field, distance):
    rows, columns = np.meshgrid(*(np.fft.fftfreq(n, 5e-6) for n in SHAPE), indexing="ij")
    response = np.exp(-1j * np.pi * 650e-9 * distance * (rows**2 + columns**2))
    return abs(np.fft.ifft2(np.fft.fft2(field) * response)) ** 2


def measured(model, rng):
    """Write the model's files. Return its options, and sound intensities."""
    field, masks = smooth_field(rng, SHAPE), draw_masks(rng, 5, SHAPE)
    if model in ("masks", "one mask"):
        np.save("masks.npy", masks[0] if model == "one mask" else masks)
        if model == "one mask":
            return "--masks masks.npy --smooth", diffract(masks, field)[0]
        return "--masks masks.npy", diffract(masks, field)
    if model == "filters":
        np.save("filters.npy", masks)
        return "--filters filters.npy", abs(np.fft.ifft2(masks * np.fft.fft2(field))) ** 2
    if model == "wavelets":
        return "--wavelets 3", abs(normal(rng, 4, 32)) ** 2
    if model in ("matrix", "shots"):
        np.save("matrix.npy", matrix := normal(rng, 60, 7))
        waves = matrix @ normal(rng, 7, 3)
        return "--matrix matrix.npy", abs(waves.T if model == "shots" else waves[:, 0]) ** 2
    if model == "planes":
        frames = np.stack([propagated(field, z) for z in (1e-4, 2e-4, 4e-4, 7e-4)])
        return f"--distances 0.1mm,0.2mm,0.4mm,0.7mm {LIGHT}", frames
    if model == "hologram":
        return f"--distances 0.4mm {LIGHT} --smooth", propagated(field, 4e-4)
    if model == "pattern":
        return "", np.fft.fftshift(abs(np.fft.fft2(field[:6, :7], (24, 27))) ** 2)
    positions = np.indices((3, 4)).reshape(2, -1).T * 3 + rng.integers(2, size=(12, 2))
    np.save("positions.npy", positions)
    field, probe = smooth_field(rng, (30, 30)), np.outer(np.hanning(15), np.hanning(18))
    windows = np.stack([field[i : i + 15, j : j + 18] for i, j in positions])
    return "--positions positions.npy", diffract(windows, probe)


def counts(rng, shape, total):
    size = np.prod(shape)
    return np.bincount(rng.integers(size, size=total), minlength=size).reshape(shape).astype("u2")


def with_bright_pixel(rng, values):
    values[(..., *(rng.integers(n) for n in values.shape[-2:]))] = 5000
    return values


EMPTY = {
    "zero": lambda rng, shape: np.zeros(shape, "u2"),
    "one count": lambda rng, shape: counts(rng, shape, 1),
    "3 counts": lambda rng, shape: counts(rng, shape, 3),
    "30 counts": lambda rng, shape: counts(rng, shape, 30),
    "dark current": lambda rng, shape: rng.poisson(2, shape),
    "black level": lambda rng, shape: rng.normal(100, 3, shape).round().astype("u2"),
    "read noise": lambda rng, shape: rng.normal(0, 3, shape),
    "constant": lambda rng, shape: np.full(shape, 100, "u2"),
    "huge constant": lambda rng, shape: np.full(shape, 1e59),
    "constant frames": lambda rng, shape: (np.ones(shape).T * rng.integers(90, 110, shape[0])).T,
    "bright pixel": lambda rng, shape: with_bright_pixel(rng, np.zeros(shape)),
    "hot pixel": lambda rng, shape: with_bright_pixel(rng, rng.normal(100, 3, shape)),
}
SCALED = {
    "too huge": lambda values: values * 1e300,
    "too tiny": lambda values: values * 1e-300,
    "huge": lambda values: values * 1e59,
    "tiny": lambda values: values * 1e-59,
    "huge singles": lambda values: (values * 3e38).astype("f4"),
    "tiny singles": lambda values: (values * 1e-40).astype("f4"),
}
OPTIONS = [
    *("--real", "--nonnegative", "--smooth", "--sparsity 3", "--amplitudes", "--tiff", "--bin 2"),
    *("--noise poisson", "--noise gaussian", "--noise none", "--gain 1", "--precision double"),
    *("--calibrate none", "--calibrate background", "--calibrate exposures", "--calibrate blur"),
    *("--orientation auto", "--origin center", "--origin corner", "--background 100", "--crop 12"),
    *("--saturation 101", "--starts 2", "--init spectral", "--init random", "--iterations 1"),
    *("--padding 2", "--probe-modes 2", "--na 0.03", "--tol 0"),
]
MODELS = [
    *("masks", "one mask", "filters", "wavelets", "matrix", "shots"),
    *("planes", "hologram", "pattern", "scan"),
]


def reconstruct(prcli, words, values):
    np.save("data.npy", values)
    return prcli("reconstruct", *words.split(), "data.npy", "-o", "x.h5", "--overwrite", "--json")


@pytest.mark.parametrize("model", MODELS)
def test_no_fault_no_raw_warning_and_no_claim(prcli, model, rng):
    rng, faults = np.random.default_rng([rng.integers(2**31), MODELS.index(model)]), []
    words, sound = measured(model, rng)
    for _ in range(int(os.environ.get("PRCLI_TEST_DRAWS", 5))):
        kind = rng.choice([*EMPTY, *SCALED])
        values = (
            EMPTY[kind](rng, sound.shape) if kind in EMPTY else SCALED[kind](sound / sound.max())
        )
        first, second = rng.choice(OPTIONS, 2, replace=False)
        second = f"--method {rng.choice(NAMES)}" if rng.random() < 0.3 else second
        done = reconstruct(prcli, f"{words} --iterations 40 {first} {second}", values)
        if done.code not in (0, 2, 3):
            faults.append(f"{kind}, {first} {second}: {done.json['error']}")
        elif kind in EMPTY and done.json.get("verdict") == "recovered":
            faults.append(f"{kind}, {first} {second}: {done.json['reason']}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("model", MODELS)
def test_a_closed_shutter_is_named(prcli, model, rng):
    words, sound = measured(model, rng)
    kinds = ["30 counts", "dark current", "black level", "read noise", "constant"]
    for kind in kinds if "PRCLI_TEST_DRAWS" in os.environ else rng.choice(kinds, 1):
        done = reconstruct(prcli, f"{words} --iterations 40", EMPTY[kind](rng, sound.shape))
        assert done.code in (2, 3) and "shutter" in done.out, (kind, done.out)
        if done.code == 3 and model != "shots":
            assert done.json["checks"][-1]["code"] == "no_signal"
