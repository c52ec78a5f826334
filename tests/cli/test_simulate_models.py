import shlex

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from scipy.fft import dctn


def stored(name, dataset):
    with h5py.File(f"s/{name}.h5") as file:
        return file[dataset][()]


def round_trip(prcli, options):
    command = prcli("simulate", "s", *options.split(), "--json").json["command"]
    assert prcli(*shlex.split(command)[1:], "-o", "r.h5", "--json").json["verdict"] == "recovered"
    assert prcli("compare", "r.h5", "s/truth.h5", "--max-error", 1e-4).code == 0


@pytest.mark.parametrize(
    "options",
    [
        "--model matrix --shape 5,7",
        "--model matrix --shape 31 --kind orthogonal --real --signal sinusoids --count 110",
        "--model matrix --shape 8,9 --sparsity 6 --basis fourier --real --count 70",
        "--model filters --shape 9,12 --count 4",
        "--model filters --shape 33 --kind real --real --signal gaussian",
        "--model wavelets --shape 65 --count 3 --real --signal scan-line",
    ],
)
def test_the_printed_command_recovers_the_truth(options, prcli):
    round_trip(prcli, options)


@pytest.mark.parametrize("model", ["masks", "matrix", "filters"])
def test_a_colour_picture_is_solved_channel_by_channel(model, prcli, rng):
    picture = rng.integers(256, size=(6, 9, 3), dtype=np.uint8)
    imageio.imwrite("colour.png", picture)
    round_trip(prcli, f"--model {model} --object colour.png")
    assert np.array_equal(stored("truth", "truth"), np.moveaxis(picture, -1, 0))


def test_the_files_obey_the_stated_model(prcli):
    options = "--model matrix --kind unitary --shape 3,4 --count 30 --sparsity 5 --basis dct"
    prcli("simulate", "s", *options.split())
    matrix, truth = stored("matrix", "matrix"), stored("truth", "truth")
    np.testing.assert_allclose(matrix[12:24].conj().T @ matrix[12:24], np.eye(12), atol=1e-6)
    assert np.sum(abs(dctn(truth)) > 1e-5) == 5
    intensities = tifffile.imread("s/intensities.tif").ravel()
    np.testing.assert_allclose(intensities, abs(matrix @ truth.ravel()) ** 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("place", "power", "expected"),
    [("intensities", 2, 0.01), ("amplitudes", 1, 0.01), ("waves", 1, 0.01 / np.sqrt(2))],
)
def test_relative_noise_has_its_level(place, power, expected, prcli):
    options = "--model filters --shape 500 --signal gaussian --relative-noise 0.01 --noise-on"
    prcli("simulate", "s", *options.split(), place)
    spectra = stored("filters", "filters") * np.fft.fft(stored("truth", "truth"))
    exact, noisy = abs(np.fft.ifft(spectra)), np.sqrt(tifffile.imread("s/intensities.tif"))
    level = np.linalg.norm(noisy**power - exact**power) / np.linalg.norm(exact**power)
    assert level == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model matrix --pad 2", "no use for --pad"),
        ("--model matrix --kind octanary", "Its kinds: gaussian"),
        ("--model matrix --shape 100000", "of memory"),
        ("--model wavelets --shape 8,8", "one axis"),
        ("--basis dct", "--sparsity"),
        ("--shape 4 --sparsity 5", "more than the field's 4"),
        ("--noise-on waves", "--relative-noise"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message, prcli, tmp_path):
    outcome = prcli("simulate", "s", *options.split())
    assert outcome.code == 2
    assert message in outcome.err
    assert not (tmp_path / "s").exists()


def test_a_wrong_count_of_wavelets_is_named(prcli):
    prcli("simulate", "s", "--model", "wavelets", "--real")
    outcome = prcli("reconstruct", "--wavelets", 5, "s/intensities.tif")
    assert outcome.code == 2
    assert "has 5 frames" in outcome.err
