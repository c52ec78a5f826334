"""What FITS, MRC, PNG, PGM, SPE and cameras' text files say about themselves."""

import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from writers import load, spe

from prcli.errors import InputError
from prcli.files.reading import read_array


@pytest.fixture
def frames(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return rng.integers(20, 250, (3, 9, 11)).astype(np.uint8)


def test_fits_masks_serve_a_cube_or_the_image_of_their_version(frames):
    marks = [np.eye(9, 11, k, np.uint8) for k in range(3)]
    fits.HDUList([fits.PrimaryHDU(frames), fits.ImageHDU(marks[0], name="BPM")]).writeto("a.fits")
    np.testing.assert_array_equal(load("a.fits").intensities, np.where(marks[0], np.nan, frames))
    units = [fits.ImageHDU(frames[k], name="SCI", ver=k + 1) for k in range(3)]
    units += [fits.ImageHDU(marks[k], name="DQ", ver=k + 1) for k in (2, 0, 1)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("b.fits")
    read = load([f"b.fits::{k}" for k in (1, 2, 3)])
    np.testing.assert_array_equal(read.intensities, np.where(marks, np.nan, frames))


def test_a_fits_dark_is_put_in_the_frames_row_order(frames):
    dark = frames[0] // 20
    fits.writeto("a.fits", frames, fits.Header({"ROWORDER": "BOTTOM-UP"}))
    fits.writeto("dark.fits", dark[::-1], fits.Header({"ROWORDER": "TOP-DOWN"}))
    np.testing.assert_array_equal(load("a.fits", dark="dark.fits").intensities, frames - dark)
    with pytest.raises(InputError, match="ROWORDER"):
        load(["a.fits", "dark.fits"])


def test_a_fits_datasum_shows_a_changed_byte(frames, tmp_path):
    fits.writeto("a.fits", frames, checksum=True)
    np.testing.assert_array_equal(load("a.fits").intensities, frames)
    content = bytearray((tmp_path / "a.fits").read_bytes())
    content[2880 + frames.size - 1] ^= 1
    (tmp_path / "b.fits").write_bytes(content)
    with pytest.raises(InputError, match="DATASUM"):
        load("b.fits")


@pytest.mark.parametrize("writer", ["old", "imod"])
def test_mrc_bytes_that_stand_for_0_to_255(frames, tmp_path, writer):
    stored = frames if writer == "old" else frames ^ 128
    with mrcfile.new("a.mrc", stored.view(np.int8)) as file:
        if writer == "old":
            file.header.nversion, file.header.dmin, file.header.dmax = 0, 20, 250
    if writer == "imod":
        content = bytearray((tmp_path / "a.mrc").read_bytes())
        content[152:160] = np.array([1146047817, 1], "<i4").tobytes()
        (tmp_path / "a.mrc").write_bytes(content)
    np.testing.assert_array_equal(read_array("a.mrc", "masks").values, frames)


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_an_exif_orientation_is_named(frames, name):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(frames[0]).save(name, exif=exif)
    read = read_array(name, "masks")
    assert read.values.shape == (9, 11) and "orientation" in read.notes[0]


def test_all_the_images_of_a_pgm_file_are_read(frames, tmp_path):
    images = [b"P5\n# 1 2\n11 9\n255\n" + frame.tobytes() for frame in frames]
    (tmp_path / "a.pgm").write_bytes(b"".join(images))
    np.testing.assert_array_equal(load("a.pgm").intensities, frames)


@pytest.mark.parametrize("dtype", ["float64", "uint8"])
def test_spe_doubles_and_bytes(frames, tmp_path, dtype):
    np.testing.assert_array_equal(load(spe(tmp_path, frames.astype(dtype))).intensities, frames)


def test_a_cameras_text_loses_its_row_numbers_and_settings(frames, tmp_path):
    rows = ["\t".join(map(str, (n, *row))) for n, row in enumerate(frames[0], 1)]
    settings = ["", "Temperature (C):  -60", "Shift Speed (usecs): 4.25", "SR303i 2"]
    (tmp_path / "a.asc").write_text("\n".join(rows + settings))
    np.testing.assert_array_equal(read_array("a.asc", "dark").values, frames[0])
