import h5py
import numpy as np
import pytest
from writers import load, save_hdf5, save_npy

from prcli.errors import InputError
from prcli.files.reading import find_operator, read_array
from prcli.files.spec import split_spec


def arrays(path, *names):
    """Save an array for each name, whose value is its place in the list."""
    return save_hdf5(path, {name: np.full((2, 4, 5), k + 1.0) for k, name in enumerate(names)})


def test_each_role_finds_its_own_array(tmp_path):
    path = str(arrays(tmp_path / "a.h5", "counts", "masks", "truth", "support"))
    assert load(path).intensities.max() == 1
    found = [read_array(path, role) for role in ("masks", "field", "support")]
    assert [one.values.max() for one in found] == [2, 3, 4]
    assert found[0].name == f"{path}::/masks"
    assert find_operator(path) == ("masks", f"{path}::/masks")


def test_several_candidates_are_listed(tmp_path):
    path = arrays(tmp_path / "a.h5", "left", "right/x")
    with pytest.raises(InputError, match=r"(?s)a.h5::/left  \(2x4x5\).*a.h5::/right/x"):
        load(path)
    assert load(f"{path}::right").intensities.max() == 2
    with pytest.raises(InputError, match=r"(?s)no array /lift.*/left"):
        load(f"{path}::/lift")


def test_masks_are_not_taken_for_intensities_nor_the_reverse(tmp_path):
    with pytest.raises(InputError, match="has no intensities"):
        load(arrays(tmp_path / "a.h5", "masks"))
    with pytest.raises(InputError, match="has no masks"):
        read_array(str(arrays(tmp_path / "b.h5", "intensities", "truth")), "masks")


def test_a_broken_link_is_not_passed_over(tmp_path):
    datasets = {"frames": h5py.ExternalLink("gone.h5", "/x"), "preview": np.ones((4, 4))}
    with pytest.raises(InputError, match=r"gone.h5, which is absent"):
        load(save_hdf5(tmp_path / "a.h5", datasets))


def test_a_plot_of_a_counter_is_not_the_data(tmp_path):
    path = save_hdf5(
        tmp_path / "a.h5", {"s/plot/diode": np.ones(2), "s/camera": np.ones((2, 4, 5))}
    )
    with h5py.File(path, "a") as file:
        file["s/plot"].attrs["signal"] = "diode"
    assert load(path).name.endswith("/s/camera")


def test_operators_that_are_not_there_or_not_alone(tmp_path):
    assert find_operator(str(arrays(tmp_path / "a.h5", "data", "entry/sample/matrix"))) is None
    assert find_operator(str(save_npy(tmp_path / "a.npy", np.ones(3)))) is None
    path = arrays(tmp_path / "b.h5", "one/data", "one/masks", "two/masks")
    assert find_operator(f"{path}::/one/data") == ("masks", f"{path}::/one/masks")
    with pytest.raises(InputError, match="several operators"):
        find_operator(str(path))


def test_a_file_name_may_hold_the_separator(tmp_path):
    (odd := tmp_path / "a::b.h5").touch()
    assert split_spec(str(odd)) == (odd, None)
    assert split_spec(f"{odd}::/x") == (odd, "/x")


def test_an_empty_name_is_not_the_current_folder():
    with pytest.raises(InputError, match="name is empty"):
        load("")
