"""What a scan's files and options come to, as far as the operator. Nothing here is solved."""

import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from writers import save_hdf5, save_matlab_73

from prcli.cli.reconstruct import command
from prcli.errors import InputError
from prcli.files.reading import read_array
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.setup import Setup
from prcli.settings import Settings

WAVELENGTH, DISTANCE, PITCH = 2e-10, 1.2, 75e-6
PIXEL = WAVELENGTH * DISTANCE / (16 * PITCH)
KEV = 1.239841984e-9 / WAVELENGTH
JOULES = KEV * 1.602176634e-16
RASTER = np.indices((3, 4)).reshape(2, -1).T * (2.0, 3.0)
PLACES = RASTER + np.sin(np.arange(24)).reshape(12, 2) / 2
DETECTOR = "entry_1/instrument_1/detector_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"


@pytest.fixture
def frames(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    beam = np.exp(-((np.indices((16, 16)) - 8) ** 2).sum(axis=0) / 30)
    return rng.poisson(100 + 3000 * beam, (12, 16, 16)).astype(np.uint16)


def job_of(line):
    options = command.make_context("reconstruct", shlex.split(line)).params
    setup = Setup(Settings.from_options(options)).for_inputs(options["intensities"])
    with read(setup, options["intensities"]) as stored:
        return build(setup, clean(setup, stored)).jobs[0]


def assert_scan(job, frames, places=PLACES, pixel=PIXEL):
    np.testing.assert_array_equal(job.frames.intensities, frames)
    np.testing.assert_allclose(job.scan.pixel_sizes, pixel, rtol=1e-5)
    positions = job.scan.positions
    np.testing.assert_allclose(positions - positions[0], places - places[0], atol=1e-3)


def translation(places=PLACES):
    return np.column_stack([places[:, ::-1] * PIXEL, np.zeros(len(places))])


def cxi(frames, changes=(), without=()):
    datasets = {
        f"{DETECTOR}/data": frames,
        f"{DETECTOR}/distance": DISTANCE,
        f"{DETECTOR}/x_pixel_size": PITCH,
        f"{DETECTOR}/y_pixel_size": PITCH,
        "entry_1/instrument_1/source_1/energy": JOULES,
        TRANSLATION: translation(),
    }
    kept = {name: value for name, value in datasets.items() if not name.endswith(without)}
    save_hdf5("a.cxi", kept | dict(changes))
    return "a.cxi"


def test_ptypy_chunks_are_joined_by_number_and_masked_by_their_weights(frames):
    shared = np.ones((16, 16))
    shared[2, 3] = 0
    datasets = {"meta/energy": KEV, "meta/distance": DISTANCE, "meta/psize": [PITCH] * 2}
    for n in range(12):
        datasets |= {f"chunks/{n}/data": frames[n : n + 1], f"chunks/{n}/weights": []}
        datasets[f"chunks/{n}/positions"] = PLACES[n : n + 1] * PIXEL
    datasets |= {"meta/weight2d": shared, "chunks/10/weights": shared.T[None]}
    save_hdf5("a.ptyd", datasets)
    right = np.where(shared, frames, np.nan)
    right[10] = np.where(shared.T, frames[10], np.nan)
    assert_scan(job_of("a.ptyd"), right)


def test_ptylab_and_what_inspect_shows_of_it(frames, prcli):
    lengths = {"wavelength": WAVELENGTH, "zo": DISTANCE, "dxd": PITCH}
    save_hdf5("a.hdf5", {"ptychogram": frames, "encoder": PLACES * PIXEL, **lengths})
    assert_scan(job_of("a.hdf5"), frames)
    report = prcli("inspect", "a.hdf5", "--json").json
    assert (report["positions"]["count"], report["distance"]) == (12, DISTANCE)
    np.testing.assert_allclose(report["positions"]["extent"], np.ptp(PLACES, axis=0) * PIXEL)
    assert "from a.hdf5::/encoder" in prcli("inspect", "a.hdf5").out


def test_fold_slice_finds_its_second_file_and_follows_a_crop(frames):
    save_hdf5("s_dp.hdf5", {"dp": frames})
    rows, columns = PLACES.T * PIXEL
    save_hdf5("s_para.hdf5", {"ppY": rows, "ppX": columns, "dx": [PIXEL], "lambda": [WAVELENGTH]})
    assert_scan(job_of("s_dp.hdf5"), frames)
    cropped = job_of("s_dp.hdf5 --positions s_para.hdf5 --crop 8 --center 8,8")
    assert_scan(cropped, frames[:, 4:12, 4:12], PLACES / 2, 2 * PIXEL)


def test_cxi_geometry_in_other_forms(frames):
    along_rows, along_columns = np.array([[0.6, -0.8, 0], [-0.8, -0.6, 0]])
    moves = -(np.outer(PLACES[:, 0], along_rows) / 2 + np.outer(PLACES[:, 1], along_columns))
    basis = np.transpose([2 * PITCH * along_rows, PITCH * along_columns])
    changes = {
        f"{DETECTOR}/basis_vectors": [basis] * 12,
        f"{DETECTOR}/corner_position": [[1e-3, 2e-3, DISTANCE]] * 12,
        f"{DETECTOR}/qe_mask": np.full((16, 16), 0.5),
        "entry_1/instrument_1/source_1/energy": JOULES * (1 + 1e-6 * np.sin(np.arange(12))),
        TRANSLATION: moves * PIXEL,
    }
    job = job_of(cxi(frames, changes, without=("distance", "pixel_size")))
    assert_scan(job, 2 * frames, pixel=(PIXEL / 2, PIXEL))


def test_positions_are_the_frames_own_or_exactly_those_named(frames):
    other = "entry_1/sample_2/geometry_1/translation"
    with h5py.File(cxi(frames, {other: translation(RASTER)}), "a") as file:
        file.copy("entry_1", "entry_2")
        file[TRANSLATION.replace("entry_1", "entry_2")][...] = translation(PLACES[::-1])
        file.attrs["default"] = "entry_2"
    assert_scan(job_of("a.cxi"), frames, PLACES[::-1])
    assert_scan(job_of("a.cxi::/entry_1"), frames)
    assert_scan(job_of("a.cxi::/entry_1 --positions a.cxi"), frames)
    assert_scan(job_of(f"a.cxi --positions a.cxi::/{other}"), frames, RASTER)


def test_positions_that_are_absent_or_unwritten_are_refused(frames):
    with h5py.File(cxi(frames, without="translation"), "a") as file:
        file[TRANSLATION] = h5py.ExternalLink("stage.h5", "/xyz")
    with pytest.raises(InputError, match=r"stage\.h5, which is absent"):
        job_of("a.cxi")
    with h5py.File("stage.h5", "w") as file:
        file.create_dataset("xyz", (12, 3), float, chunks=(4, 3))[:8] = translation()[:8]
    with pytest.raises(InputError, match=r"(?s)rows 8, 9, 10, 11.*never written.*--frames 0:8"):
        job_of("a.cxi")
    assert_scan(job_of("a.cxi --frames 0:8"), frames[:8], PLACES[:8])


def test_the_option_overrules_a_usual_unit_but_no_stated_one(frames):
    name = cxi(frames, {TRANSLATION: translation() * 1e3})
    assert_scan(job_of(f"{name} --position-unit 1mm"), frames)
    with h5py.File(name, "a") as file:
        file[TRANSLATION].attrs["units"] = "millimetres"
    assert_scan(job_of(name), frames)
    with pytest.raises(InputError, match="a unit of its own, millimetres"):
        job_of(f"{name} --position-unit 1um")


@pytest.mark.parametrize(
    ("name", "value", "cause", "option"),
    [
        ("source_1/energy", 6200, "6200 J means a wavelength", f"--energy {KEV}keV"),
        ("source_1/energy", 9.6e-10, "storage ring", f"--energy {KEV}keV"),
        ("source_1/energy", JOULES * np.linspace(1, 1.2, 12), "varies", f"--energy {KEV}keV"),
        ("detector_1/distance", 1200, "distance of 1.2e.03 m", "--detector-distance 1.2m"),
    ],
)
def test_what_no_instrument_has_is_named_and_not_used(frames, name, value, cause, option):
    path = cxi(frames, {f"entry_1/instrument_1/{name}": value})
    with pytest.raises(InputError, match=cause):
        job_of(path)
    assert_scan(job_of(f"{path} {option}"), frames)


def test_the_beams_energy_counts_before_the_sources(frames):
    energies = {"source_1/energy": 3 * JOULES, "monochromator/energy": JOULES}
    changes = {f"entry_1/instrument_1/{name}": value for name, value in energies.items()}
    assert_scan(job_of(cxi(frames, changes)), frames)


def test_a_raster_from_its_step(frames):
    np.save("a.npy", frames.reshape(3, 4, 16, 16))
    line = "--scan-step 20nm,30nm --field-pixel-size 10nm"
    assert_scan(job_of(f"{line} a.npy --frames 3:11"), frames[3:11], RASTER[3:11], 1e-8)
    np.save("stack.npy", frames)
    with pytest.raises(InputError, match="four axes"):
        job_of(f"{line} stack.npy")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_matlab_73])
def test_matlab_has_the_scan_and_the_modes_last(frames, rng, save):
    probe = rng.normal(size=(3, 16, 16))
    save(Path("a.mat"), {"cbed": frames.reshape(3, 4, 16, 16).transpose(2, 3, 0, 1)})
    save(Path("probe.mat"), {"probe": probe.transpose(1, 2, 0)})
    by_columns = np.arange(12).reshape(3, 4).T.ravel()
    save(Path("list.mat"), {"positions": PLACES[by_columns]})
    save(Path("grid.mat"), {"positions": PLACES.reshape(3, 4, 2)})
    line = "a.mat --field-pixel-size 10nm --probe probe.mat --positions"
    assert_scan(job_of(f"{line} grid.mat"), frames, PLACES, 1e-8)
    assert_scan(job := job_of(f"{line} list.mat"), frames[by_columns], PLACES[by_columns], 1e-8)
    np.testing.assert_array_equal(job.scan.probe, probe)


def test_the_count_of_positions_tells_a_matlab_files_order(frames, rng):
    cube = rng.permutation(np.tile(frames[:, 4:12, 4:12], (7, 1, 1)))[:81].reshape(9, 9, 8, 8)
    np.save("at.npy", np.indices((9, 9)))
    for stored in (cube, cube.transpose(2, 3, 0, 1)):
        scipy.io.savemat("a.mat", {"cube": stored})
        job = job_of("a.mat --positions at.npy")
        np.testing.assert_array_equal(job.frames.intensities, cube.reshape(81, 8, 8))


def test_a_stated_turn_and_oblong_pixels(frames):
    np.save("a.npy", frames)
    np.save("at.npy", PLACES)
    light = f"--wavelength {WAVELENGTH} --detector-distance {DISTANCE} --pixel-size 150um,75um"
    job = job_of(f"a.npy --positions at.npy --position-unit {PIXEL} {light} --scan-rotation 90")
    assert_scan(job, frames, PLACES[:, ::-1] * (-2, 1), (PIXEL / 2, PIXEL))


@pytest.mark.parametrize(
    "path",
    [
        "entry_last/probe/data",
        "content/probe/Sscan_00G00/data",
        "entry_1/instrument_1/source_1/illumination",
        "probe",
    ],
)
def test_probes_of_other_programs(frames, rng, path):
    probe = rng.normal(size=(2, 16, 16)) + 1j
    stored = np.stack([probe, 0 * probe]) if path == "probe" else probe
    others = {"entry_1/object/data": np.ones((40, 40)), "content/obj/S00/data": np.ones((40, 40))}
    save_hdf5("result.h5", {path: stored, **others})
    np.testing.assert_array_equal(read_array("result.h5", "probe").values, probe)


def test_a_mask_that_leaves_only_a_gap_is_questioned(frames):
    frames[:, 5] = 7
    with pytest.raises(InputError, match="right way round"):
        job_of(cxi(frames, {f"{DETECTOR}/mask": (frames[0] != 7).astype(np.uint32)}))
