"""Single patterns and the near field, from the command line."""

import shlex

import h5py
import numpy as np
import pytest
import tifffile
from cases import draw_masks, error, save, smooth_field, stored_field

from prcli import MaskedNearField, NearField
from prcli.cli.geometry_options import energy, length, lengths
from prcli.simulate.objects import diatom

LIGHT = ("--wavelength", "650nm", "--pixel-size", "5um")
PLANES = ("--distances", "-0.6mm,-0.3mm,0,0.3mm,0.6mm")
RUN = ("reconstruct", "--threads", 1, "--json", "-o", "out.h5")


def stack_of(field, pixel=5e-6):
    return abs(NearField(field.shape, np.arange(-2, 3) * 3e-4, 650e-9, pixel).forward(field)) ** 2


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ("--model near-field --shape 45,56", 1e-3),
        ("--model near-field --shape 45,56 --energy 9keV --pixel-size 50nm --kind phase", 1e-3),
        ("--model near-field --shape 45,56 --kind octanary --distances 0.1mm", 1e-3),
        ("--model pattern --shape 63,70 --beamstop 2 --photons 1e4", 0.05),
    ],
)
def test_what_simulate_makes_comes_back(options, most, prcli):
    command = prcli("simulate", "--json", *options.split(), "made").json["command"]
    assert prcli(*RUN, *shlex.split(command)[2:]).json["verdict"] == "recovered"
    assert prcli("compare", "out.h5", "made/truth.h5", "--max-error", most).code == 0


def test_the_sample_pattern_has_a_resolution_in_metres(prcli, sample):
    geometry = ("--energy", "8keV", "--pixel-size", "75um", "--detector-distance", "2m")
    result = prcli(*RUN, *geometry, sample / "pattern/intensities.tif").json
    size = 1.5498e-10 * 2 / (128 * 75e-6)
    assert result["verdict"] == "recovered"
    assert result["field_pixel_size"] == pytest.approx([size] * 2, rel=1e-4)
    assert result["resolution"] == pytest.approx(result["resolution_pixels"] * size, rel=1e-4)
    compared = prcli("compare", "--json", "out.h5", sample / "pattern/truth.h5").json
    assert compared["error"] < result["estimated_error"]
    assert compared["removed"] == ["phase", "shift", "twin"]
    with h5py.File("out.h5") as file:
        assert {"support", "prtf", "prtf_frequency"} <= set(file["entry_1/image_1"])


def test_the_sample_stack_is_as_good_as_it_says(prcli, sample):
    planes = ("--distances", "-2mm,-1mm,0,1mm,2mm")
    result = prcli(*RUN, *planes, *LIGHT, sample / "near_field/intensities.tif").json
    actual = prcli("compare", "--json", "out.h5", sample / "near_field/truth.h5").json["error"]
    assert result["verdict"] == "recovered"
    assert actual == pytest.approx(result["estimated_error"], rel=0.4)


def test_geometry_comes_from_the_file_and_options_override_it(prcli, rng):
    field = smooth_field(rng, (30, 36))
    with h5py.File("scan.cxi", "w") as file:
        file["entry_1/data_1/data"] = stack_of(field)
        file["entry_1/instrument_1/source_1/wavelength"] = 650e-9
        for axis in "xy":
            file[f"entry_1/instrument_1/detector_1/{axis}_pixel_size"] = 9e-6
    result = prcli(*RUN, *PLANES, "--pixel-size", "5um", "scan.cxi").json
    assert result["field_pixel_size"] == pytest.approx([5e-6] * 2)
    assert error(stored_field("out.h5"), field) < 1e-3


def test_binning_and_chosen_frames_go_with_the_geometry(prcli, rng):
    field = smooth_field(rng, (30, 36))
    frames = np.kron(stack_of(field, pixel=10e-6), np.full((1, 2, 2), 0.25))
    prcli(*RUN, *PLANES, *LIGHT, "--bin", 2, "--frames", "0,1,2,4", save("fine.tif", frames))
    assert error(stored_field("out.h5"), field) < 1e-3


def test_padding_recovers_a_field_that_is_not_periodic(prcli):
    whole, seen = diatom((96, 112)), np.s_[..., 24:72, 28:84]
    arguments = *PLANES, *LIGHT, "--truth", save("truth.h5", whole[seen]), "--iterations", 300
    save("frames.tif", stack_of(whole)[seen])
    prcli(*RUN, *arguments, "--padding", 10, "frames.tif")
    padded = error(stored_field("out.h5"), whole[seen])
    assert padded == pytest.approx(np.genfromtxt("out.csv", delimiter=",", names=True)["error"][-1])
    prcli(*RUN, *arguments, "--padding", 0, "--overwrite", "frames.tif")
    assert padded < 0.03 < 0.1 < error(stored_field("out.h5"), whole[seen])


def test_a_wrong_sign_behind_masks_fails_and_is_named(prcli, rng):
    masks = draw_masks(rng, 5, (30, 36))
    waves = MaskedNearField(masks, 4e-4, 650e-9, 5e-6).forward(smooth_field(rng, (30, 36)))
    files = save("masks.h5", masks), save("frames.tif", abs(waves) ** 2)
    result = prcli(*RUN, "--distances", "-0.4mm", *LIGHT, "--masks", *files).json
    assert result["verdict"] == "failed"
    assert "signs of --distances" in result["reason"]


def test_one_plane_is_uncertain_and_a_far_one_warns(prcli, rng):
    frame = save("frame.tif", stack_of(smooth_field(rng, (30, 36)))[0])
    result = prcli(*RUN, "--distances", "2cm", *LIGHT, frame).json
    assert result["verdict"] == "uncertain"
    assert "sampling cannot carry" in result["warnings"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--distances 1mm --pixel-size 5um", "--wavelength (or --energy)"),
        ("--distances 1mm --energy 9keV", "--pixel-size"),
        ("--wavelength 650nm --pixel-size 5um", "--distances"),
        ("--distances 1mm,2mm --wavelength 650nm --pixel-size 5um", "2 distances"),
        ("--distances 1mm --wavelength 650 --pixel-size 5um", "Check the units"),
        ("--distances 1,2,3mm", "only some lengths have a unit"),
        ("--distances 1ft", "not a length"),
        ("--energy 9", "9keV"),
        ("--pixel-size -5um", "above 0"),
        ("--wavelength 1nm --energy 9keV", "one of them"),
        ("--padding 4", "needs --distances"),
        ("--distances 1mm --wavelets 3", "different models"),
        ("--orientation auto", "needs masks"),
    ],
)
def test_bad_geometry_names_its_option(options, words, prcli, rng):
    outcome = prcli("reconstruct", *options.split(), save("frames.tif", rng.random((3, 20, 24))))
    assert outcome.code == 2
    assert words in " ".join(outcome.err.split())


def test_units():
    assert lengths("-5mm, 0,0.312um") == pytest.approx((-5e-3, 0, 0.312e-6))
    assert [length(text) for text in ("1e-3", "1.5Å", "6.5 µm", "2.m")] == pytest.approx(
        [1e-3, 1.5e-10, 6.5e-6, 2], abs=0
    )
    assert energy("9keV") == energy("9000 eV") == 9000


def test_a_folder_of_frames_is_one_pattern(prcli, tmp_path):
    prcli("simulate", "--model", "pattern", "--shape", "24,26,28", "--signal", "disc", "made")
    (tmp_path / "frames").mkdir()
    for number, frame in enumerate(np.squeeze(tifffile.imread("made/intensities.tif"))):
        save(f"frames/f{number}.tif", frame)
    assert prcli(*RUN, "--support", "made/support.h5", "frames").json["shape"] == [24, 26, 28]
    assert prcli("compare", "out.h5", "made/truth.h5", "--max-error", 0.01).code == 0


def test_the_measured_ring(prcli, public_data):
    ring = public_data / "ring/ring.h5"
    result = prcli(*RUN, "--amplitudes", "--good-pixels", f"{ring}::/mask", f"{ring}::/real").json
    amplitudes, radii = abs(stored_field("out.h5")), np.hypot(*(np.indices((98, 98)) - 49))
    band = amplitudes[(radii > 6.5) & (radii < 9)]
    assert result["residual"] < 0.14
    assert band.min() > 0.4 * band.max()
    assert amplitudes[(radii < 3.5) | (radii > 13)].max() < 0.3 * band.mean()
