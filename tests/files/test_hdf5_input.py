import subprocess
import sys

import h5py
import numpy as np
import pytest
from writers import cxi, eiger, load, save_hdf5, virtual

from prcli.detector.frames import Expected
from prcli.errors import InputError


@pytest.fixture
def frames(rng):
    return rng.integers(1, 1000, (6, 5, 7)).astype(np.uint16)


def add(path, datasets, units=None):
    with h5py.File(path, "a") as file:
        for name, value in datasets.items():
            file[name] = value
            if unit := (units or {}).get(name.rpartition("/")[2]):
                file[name].attrs["units"] = unit
    return path


def save_virtual(path, layout):
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


@pytest.mark.parametrize("writer", [eiger, virtual])
def test_an_absent_part_is_named_and_the_rest_can_be_chosen(writer, frames, tmp_path):
    path = writer(tmp_path, frames)
    lost = tmp_path / ("part2.h5" if writer is virtual else "scan_data_000002.h5")
    assert {path, lost} < set(load(path).files)
    lost.unlink()
    with pytest.raises(InputError, match=f"{lost.name}, which is absent"):
        load(path)
    np.testing.assert_array_equal(load(path, frames="0:2").intensities, frames[:2])


def test_a_source_in_the_current_folder_is_not_taken(frames, tmp_path, monkeypatch):
    path = virtual(tmp_path, frames)
    (tmp_path / "moved").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="absent"):
        load(path.rename(tmp_path / "moved" / path.name))


def test_a_master_that_announces_more_frames(frames, tmp_path):
    path = add(eiger(tmp_path, frames), {"entry/instrument/detector/detectorSpecific/ntrigger": 2})
    with h5py.File(path, "a") as file:
        del file["entry/data/data_000004"]
    with pytest.raises(InputError, match=r"announces 12 frames.*hold 6"):
        load(path)


@pytest.mark.parametrize("chunks", [(1, 5, 7), (2, 3, 3)])
def test_chunks_never_written(chunks, frames, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", frames.shape, "u2", chunks=chunks)[:4] = frames[:4]
    with pytest.raises(InputError, match=r"never written, the first at index \[4, 0, 0\]"):
        load(tmp_path / "a.h5")
    np.testing.assert_array_equal(load(tmp_path / "a.h5", frames=":4").intensities, frames[:4])


def test_a_dataset_never_written_is_refused_however_large(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("plain", (4, 8, 8), "f4")
        file.create_dataset("vast", (10**9, 10**4, 10**4), "f4", chunks=(1, 100, 100))
    for name, cause in (("plain", "never written"), ("vast", "(?s)never written.*400 PB")):
        with pytest.raises(InputError, match=cause):
            load(f"{tmp_path}/a.h5::{name}")


def test_an_unknown_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (4, 4), "u2", compression=333, allow_unknown_filter=True)
    with pytest.raises(InputError, match="filter 333"):
        load(tmp_path / "a.h5")


def test_virtual_modules_interleaved_frames_and_gaps(frames, tmp_path):
    save_hdf5(tmp_path / "m.h5", {"even": frames[::2], "odd": frames[1::2]})
    layout = h5py.VirtualLayout(frames.shape, "i8")
    for start, name in enumerate(("even", "odd")):
        source = h5py.VirtualSource(tmp_path / "m.h5", name, (3, 5, 7))
        layout[start::2, :2] = source[:, :2]
        layout[start::2, 3:] = source[:, 3:]
    right = frames.astype(float)
    right[:, 2] = np.nan
    np.testing.assert_array_equal(load(save_virtual(tmp_path / "v.h5", layout)).intensities, right)


def test_virtual_dataset_that_reshapes_its_source(frames, tmp_path):
    save_hdf5(tmp_path / "m.h5", {"rows": frames.reshape(30, 7)})
    layout = h5py.VirtualLayout(frames.shape, "u2")
    layout[...] = h5py.VirtualSource("m.h5", "rows", (30, 7))
    part = load(save_virtual(tmp_path / "v.h5", layout), frames="2:5", crop=3, origin="center")
    np.testing.assert_array_equal(part.intensities, frames[2:5, 1:4, 2:5])


def test_virtual_series_of_numbered_files(frames, tmp_path):
    for number in range(3):
        save_hdf5(tmp_path / f"p{number}.h5", {"x": frames[2 * number : 2 * number + 2]})
    space = h5py.h5s.create_simple((6, 5, 7), (h5py.h5s.UNLIMITED, 5, 7))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 5, 7))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"p%b.h5", b"x", h5py.h5s.create_simple((2, 5, 7)))
    with h5py.File(tmp_path / "v.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, dcpl=properties)
    np.testing.assert_array_equal(load(tmp_path / "v.h5").intensities, frames)


@pytest.mark.parametrize(("mapped", "cause"), [(4, "no source for frame 4"), (6, "has 4x5x7")])
def test_virtual_frames_that_no_source_holds(mapped, cause, frames, tmp_path):
    save_hdf5(tmp_path / "m.h5", {"x": frames[:4]})
    layout = h5py.VirtualLayout(frames.shape, "u2")
    layout[:mapped] = h5py.VirtualSource("m.h5", "x", (mapped, 5, 7))
    with pytest.raises(InputError, match=cause):
        load(save_virtual(tmp_path / "v.h5", layout))


def test_more_sources_than_files_may_be_open(rng, tmp_path):
    frames = rng.integers(1, 1000, (100, 4, 5)).astype(np.uint16)
    script = (
        "import resource, numpy; from prcli.detector.frames import *;"
        "how = DetectorSettings(), Expected(), Handles();"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32));"
        "frames = clean_frames(open_frames(['scan.h5'], *how), *how);"
        "numpy.save('out.npy', frames.intensities)"
    )
    virtual(tmp_path, frames)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), frames)


@pytest.mark.parametrize("swmr", [False, True])
def test_a_file_that_the_acquisition_still_holds(swmr, tmp_path):
    script = (
        f"import h5py, numpy; f = h5py.File('a.h5', 'w', libver={'latest' if swmr else None!r});"
        f"f['data'] = numpy.ones((2, 4, 4)); {'f.swmr_mode = True;' * swmr}"
        "f.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        assert load(tmp_path / "a.h5").intensities.sum() == 32
        writer.communicate(b"\n")


def test_links_in_a_loop(tmp_path):
    links = {"a": h5py.SoftLink("/b"), "b": h5py.ExternalLink("a.h5", "/a")}
    with pytest.raises(InputError, match="loop"):
        load(save_hdf5(tmp_path / "a.h5", links))


def test_nexus_mask_saturation_and_geometry(frames, tmp_path):
    mask = np.zeros((5, 7), np.uint32)
    mask[0, :3] = 1, 16, 1 << 31  # the high bits are not faults
    frames[3, 4, 5:] = 5000, 5001
    facts = {"saturation_value": 5000, "distance": 250, "x_pixel_size": 75, "y_pixel_size": 75}
    datasets = {f"entry/instrument/detector/{name}": value for name, value in facts.items()}
    datasets["entry/instrument/detector/detectorSpecific/pixel_mask"] = mask
    datasets["entry/instrument/beam/incident_energy"] = 12.398419843
    units = {"distance": "mm", "x_pixel_size": "um", "y_pixel_size": "um", "incident_energy": "keV"}
    path = add(eiger(tmp_path, frames), datasets, units)

    right = frames.astype(float)
    right[:, 0, :2] = right[3, 4, 6] = np.nan
    np.testing.assert_array_equal(load(path).intensities, right)
    found = load(path, bin=2).geometry
    lengths = found.wavelength, found.distance, found.pixel_size
    assert lengths == pytest.approx((1e-10, 0.25, 150e-6), rel=1e-6, abs=0)

    np.save(tmp_path / "none.npy", 0 * mask)
    overridden = load(path, saturation=6000, bad_pixels=tmp_path / "none.npy")
    np.testing.assert_array_equal(overridden.intensities, frames)
    assert "replaces the file's own pixel mask" in overridden.warnings[0]


def test_lengths_without_units_are_not_guessed_in_nexus(frames, tmp_path):
    path = add(eiger(tmp_path, frames), {"entry/instrument/detector/distance": 513.8})
    assert load(path).geometry.distance is None


@pytest.mark.parametrize("per_frame", [False, True])
def test_cxi_mask_bits_and_origin(per_frame, frames, tmp_path):
    mask = np.zeros(frames.shape, np.uint32)
    mask[slice(1) if per_frame else slice(None), 1, :4] = 0x1, 0x400, 0x1000, 0x10000
    facts = {"mask": mask if per_frame else mask[0], "distance": 2.0, "is_fft_shifted": 1}
    path = add(
        cxi(tmp_path, frames), {f"entry_1/instrument_1/detector_1/{k}": v for k, v in facts.items()}
    )
    read = load(path, Expected(count=6))
    np.testing.assert_array_equal(np.isnan(read.intensities), np.isin(mask, (0x1, 0x400)))
    assert (read.geometry.distance, read.origin) == (2.0, "corner")
