"""Planning an experiment: sweep, and simulate with a user's masks and a real camera."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from cases import diffract, save

from prcli.files.reading import read_array


def test_a_sweep_follows_the_light_and_names_the_least_that_is_enough(prcli):
    grid = "--count", "8,6", "--photons", "100,10000", "--trials", "2", "--max-error", "0.02"
    done = prcli("sweep", "--shape", "15,18", "--kind", "phase", *grid, "--jobs", "1", "-o", "plan")
    with Path("plan.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["count"], float(row["photons"])) for row in rows] == [
        ("6", 100),
        ("6", 1e4),
        ("8", 100),
        ("8", 1e4),
    ]
    for row in rows:
        rule = 1.2 / np.sqrt(int(row["count"]) * float(row["photons"]))
        assert float(row["error"]) == pytest.approx(rule, rel=0.25)
        assert float(row["recovered"]) == 1 and row["unrefined_error"] == ""
    assert "is count 6 with 10000 photons per pixel" in done.out
    assert Path("plan.png").stat().st_size > 10_000
    assert prcli("sweep", "-o", "plan").code == 2


def test_a_pool_compares_lifted_methods_before_their_refinement_and_says_who_refuses(prcli):
    methods = "--method", "phasecut", "--method", "sparse-altmin"
    problem = "--model", "matrix", "--shape", "6", "--count", "48", "--photons", "50"
    done = prcli(
        "sweep",
        *problem,
        *methods,
        "--trials",
        "2",
        "--jobs",
        "2",
        "--max-error",
        "1e-4",
        "-o",
        "x",
        "--json",
    )
    summary = json.loads(done.out)
    lifted, refused = summary["rows"]
    assert lifted["error"] < 0.2 and lifted["unrefined_error"] not in (None, lifted["error"])
    assert refused["error"] is None and "--sparsity" in refused["message"]
    assert summary["least"] is None


def test_simulate_takes_the_first_of_a_users_masks_and_has_a_real_camera(prcli, rng):
    grey = rng.integers(256, size=(9, 17, 20)).astype(np.uint8)
    masks = "--masks", save("own.h5", grey), "--phase-levels", "256"
    camera = "--photons", "2000", "--bits", "12", "--read-noise", "30", "--full-well", "10000"
    done = prcli("simulate", "in", *masks, "--count", "6", *camera, "--json")
    frames, gain = tifffile.imread("in/intensities.tif"), 4095 / 10000
    truth = read_array("in/truth.h5", "field").values
    expected = diffract(np.exp(2j * np.pi * grey[:6] / 256), truth)
    assert frames.dtype == np.uint16 and frames.max() == 4095
    inside = (expected > 100) & (expected < 3500)
    variances = gain * expected + (30 * gain) ** 2
    assert np.mean(((frames - expected) ** 2 / variances)[inside]) == pytest.approx(1, abs=0.15)

    words = shlex.split(json.loads(done.out)["command"])[1:]
    assert "--saturation" in words and prcli(*words, "-o", "r.h5").out.startswith("recovered")
    assert "only 9 masks" in prcli("simulate", "more", *masks, "--count", "10").err
    assert "give --photons" in prcli("simulate", "dark", "--bits", "8").err
