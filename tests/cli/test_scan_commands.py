"""Scans through the commands: files, pictures, batch and refusals."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from cases import normal, save
from PIL import Image

from prcli import load
from prcli.files.positions import read_positions

PIXEL = 1e-10 * 2 / (32 * 75e-6)


@pytest.fixture
def scan(sample):
    return "--positions", sample / "scan/positions.h5", sample / "scan/intensities.tif"


def stored(sample):
    with h5py.File(sample / "scan/positions.h5") as file:
        return tifffile.imread(sample / "scan/intensities.tif"), file["positions"][()]


def write_cxi(path, frames, positions):
    with h5py.File(path, "w") as file:
        file["cxi_version"] = 160
        entry = file.create_group("entry_1")
        entry["instrument_1/source_1/wavelength"] = 1e-10
        detector = entry.create_group("instrument_1/detector_1")
        detector.update(data=frames, distance=2.0, x_pixel_size=75e-6, y_pixel_size=75e-6)
        detector["basis_vectors"] = np.transpose([[75e-6, 0, 0], [0, -75e-6, 0]])
        entry["data_1/data"] = h5py.SoftLink(detector["data"].name)
        moves = np.column_stack([-positions[:, 0], positions[:, 1], 0 * positions[:, 0]])
        entry["sample_1/geometry_1/translation"] = moves * PIXEL
    return path


def test_the_sample_is_recovered_drawn_and_gives_its_probe_to_the_next_run(prcli, sample, scan):
    done = prcli("reconstruct", *scan, "-o", "a.h5", "--tiff")
    assert done.out.startswith("recovered") and "twin" in done.out and "scale" in done.out
    assert prcli("compare", "a.h5", sample / "scan/truth.h5", "--max-error", 0.03).code == 0
    assert np.asarray(Image.open("a.png")).std() > 30
    assert prcli("report", "a.h5").code == 0
    assert "ring correlation" in Path("a.html").read_text()
    known = "--positions", "a.h5", "--probe", "a.h5", "--method", "lbfgs", scan[2]
    again = prcli("reconstruct", *known, "--iterations", 40, "--json").json
    assert again["residual"] < 1.1 * load("a.h5").residual


def test_batch_takes_each_cxi_files_own_translations(prcli, sample):
    frames, positions = stored(sample)
    write_cxi("a.cxi", np.fft.fftshift(frames, (1, 2)), positions)
    write_cxi("b.cxi", frames[10:], positions[10:])
    assert (
        prcli("batch", "a.cxi", "b.cxi", "--out-dir", "out", "--jobs", 1, "--iterations", 40).code
        == 0
    )
    for name, origin in (("a", "center"), ("b", "corner")):
        facts = load(f"out/{name}.h5").facts
        assert (facts["position_axes"], facts["origin"]) == ("row,column", origin)
        assert facts["field_pixel_size"] == pytest.approx([PIXEL] * 2)
        assert (
            prcli("compare", f"out/{name}.h5", sample / "scan/truth.h5", "--max-error", 0.06).code
            == 0
        )


def test_nexus_motors_are_read_with_their_units_and_vectors(tmp_path):
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry_1/definition"] = "NXcxi_ptycho"
        motors = file.create_group("entry_1/sample_1/transformations")
        motors.update(x=[[0.0, 1], [2, 3]], y=[[0.0, 0], [500, 500]])
        motors["x"].attrs.update(units="um", vector=[-1, 0, 0])
        motors["y"].attrs.update(units="nm")
    found = read_positions(str(tmp_path / "scan.nxs"))
    assert np.allclose(found.values * found.unit * 1e6, [(0, 0), (0, -1), (0.5, -2), (0.5, -3)])


def test_frames_and_positions_may_be_stored_as_a_raster(prcli, sample):
    frames, positions = stored(sample)
    frames = save("frames.npy", frames[:90].reshape(9, 10, 32, 32))
    given = "--positions", save("at.npy", positions[:90].reshape(9, 10, 2))
    assert prcli("reconstruct", *given, frames, "--iterations", 30, "-o", "a.h5").code == 0
    assert prcli("compare", "a.h5", sample / "scan/truth.h5", "--max-error", 0.06).code == 0


def test_a_simulated_near_field_scan_is_read_with_some_of_its_frames(prcli):
    options = (
        "--model scan --kind near --frame-size 32 --shape 70,75 --distances 2mm --photons 1000"
    )
    command = shlex.split(prcli("simulate", "in", *options.split(), "--json").json["command"])
    done = prcli(*command[1:], "--frames", "5:60", "--iterations", 50, "-o", "a.h5", "--json")
    assert done.code == 0 and len(load("a.h5").arrays["positions"]) == 55
    compared = prcli("compare", "a.h5", "in/truth.h5", "--json").json
    assert compared["error"] < 0.06 and "twin" not in compared["removed"]


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda at: at[1:], "", "Each frame needs one position"),
        (lambda at: 0 * at + 3, "", "one point"),
        (lambda at: at * 1e-7, "", "check their units"),
        (lambda at: at * 1e9, "", "do not overlap"),
        (lambda at: at[:, [0, 1, 1]], "", "two real numbers"),
        (lambda at: at, "--position-unit 1um", "needs --wavelength"),
        (lambda at: at, "--method hio", "altmin or lbfgs"),
        (lambda at: at, "--method altmin", "Give --probe"),
        (lambda at: at, "--calibrate blur", "It has positions, exposures, background"),
        (lambda at: at, "--real", "no use for --real"),
        (lambda at: at, "--max-memory 500kB", "--crop, --bin or --frames"),
    ],
)
def test_what_cannot_be_a_scan_is_refused_with_the_cause(
    prcli, sample, scan, change, options, cause
):
    np.savetxt("at.txt", change(stored(sample)[1]))
    done = prcli("reconstruct", "--positions", "at.txt", *options.split(), scan[2])
    assert done.code == 2 and cause in done.err


def test_compare_gives_each_shot_of_a_table_its_own_phase(prcli, rng):
    matrix, shots = normal(rng, 60, 8), normal(rng, 3, 8)
    table = save("table.npy", abs(shots @ matrix.T) ** 2)
    assert prcli("reconstruct", "--matrix", save("a.npy", matrix), table, "-o", "x.h5").code == 0
    for truth in (shots, shots.T):
        assert prcli("compare", "x.h5", save("truth.npy", truth), "--max-error", 1e-4).code == 0


def test_a_scans_result_calibrates_no_masks(prcli, sample, scan):
    prcli("reconstruct", *scan, "--calibrate", "positions", "-o", "scan.h5")
    masks = "--masks", sample / "cdp.h5", sample / "intensities.tif"
    done = prcli("reconstruct", *masks, "--calibration", "scan.h5")
    assert done.code == 2 and "another model (scan)" in done.err


@pytest.mark.parametrize("term", ["positions", "blur", "response"])
def test_a_term_that_shots_lack_gets_a_warning(prcli, rng, term):
    matrix = normal(rng, 60, 8)
    table = save("table.npy", abs(normal(rng, 3, 8) @ matrix.T) ** 2)
    done = prcli("reconstruct", "--matrix", save("a.npy", matrix), table, "--calibrate", term)
    assert done.code == 0 and f"--calibrate {term} was not used" in done.err


def test_an_aperture_on_a_scan_gets_a_warning(prcli):
    options = "--model scan --kind near --frame-size 32 --shape 60,60"
    command = shlex.split(prcli("simulate", "in", *options.split(), "--json").json["command"])
    assert "--na was not used" in prcli(*command[1:], "--na", 0.1, "--iterations", 2).err
