import numpy as np
from writers import save_hdf5, save_npy


def test_facts_as_json_and_as_text(prcli, tmp_path):
    frames = np.arange(1, 61, dtype=np.uint16).reshape(3, 1, 4, 5)
    frames[:, 0, 1, 1] = 65535
    save_hdf5(tmp_path / "a.h5", {"counts": frames})
    report = prcli("inspect", "--json", "a.h5").json
    keys = ("shape", "dtype", "dataset", "bad_pixels", "minimum", "maximum")
    assert [report[key] for key in keys] == [[3, 4, 5], "uint16", "/counts", 3, 1, 60]
    text = prcli("inspect", "a.h5", "--frames", "1:").out
    for fact in ("2x4x5", "21 to 60", "2 (the type's maximum, 65535)", "the only candidate"):
        assert fact in text


def test_marks_are_values_in_masks(prcli, tmp_path):
    save_hdf5(tmp_path / "a.h5", {"masks": np.int32([[1, -1], [-1, 1]])})
    report = prcli("inspect", "--json", "a.h5").json
    assert (report["bad_pixels"], report["minimum"], report["warnings"]) == (0, -1, [])


def test_suspicious_data(prcli, tmp_path):
    frames = np.full((4, 5, 6), 4095.0)
    frames[2], frames[0, 0, 0] = 0, -7.5
    outcome = prcli("inspect", save_npy(tmp_path / "a.npy", frames))
    assert outcome.code == 0
    for warning in ("no value above zero: 2.", "down to -7.5", "--saturation 4095"):
        assert warning in outcome.err


def test_one_bad_file_does_not_hide_the_others(prcli, tmp_path):
    save_npy(tmp_path / "a.npy", np.ones((2, 3)))
    outcome = prcli("inspect", "--json", "absent.h5", "a.npy")
    absent, present = outcome.json["inputs"]
    assert (outcome.code, present["shape"], present["dataset"]) == (2, [2, 3], None)
    assert "does not exist" in absent["error"]


def test_names_are_plain_text(prcli, tmp_path):
    save_hdf5(tmp_path / "[red]a.h5", {"[bold]\x1b[2J": np.ones((2, 3))})
    text = prcli("inspect", "[red]a.h5").out
    assert "[red]a.h5::/[bold]\\x1b[2J" in text


def test_only_the_header_of_a_huge_file_is_read(prcli, tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, (1000, 1000, 1000))
    outcome = prcli("inspect", "--json", "--max-memory", "1GB", "a.npy")
    assert (outcome.json["shape"], outcome.json["bad_pixels"]) == ([1000, 1000, 1000], None)
    assert "would need 4 GB" in outcome.err


def test_a_result_shows_its_summary(prcli):
    prcli("simulate", "--shape", "16,16", "sim")
    made = prcli("reconstruct", "--json", "--masks", "sim/cdp.h5", "sim/intensities.tif").json
    report = prcli("inspect", "--json", made["output"]).json
    assert (report["verdict"], report["residual"]) == ("recovered", made["residual"])
    assert "recovered" in prcli("inspect", made["output"]).out
