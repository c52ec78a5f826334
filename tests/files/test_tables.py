"""Tables of positions and distances give one result however they were saved, or name the cause."""

import h5py
import numpy as np
import pytest
import scipy.io

from prcli.errors import InputError
from prcli.files.distances import read_distances
from prcli.files.positions import read_positions, usable_values

PLACES = np.array([[1.5, -2.0], [3.25, 0.5], [-1.0, 4.75], [2.0, 6.5], [0.5, 1.25]])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="a.csv"):
    with open(name, "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(text)
    return name


def table(top, row):
    lines = (row.format(n=n, a=a, b=b, nm=1000 * b) for n, (a, b) in enumerate(PLACES))
    return saved("\n".join([top, *lines]))


@pytest.mark.parametrize(
    ("top", "row", "unit"),
    [
        ("", "{a} {b}", None),
        ("Column;Row", "{b};{a}", None),
        ("frame,row,column,", "{n},{a},{b},", None),
        (",,row,column", ",,{a},{b}", None),
        ("x,y,z", "{a},{b},0.1", None),
        ("", "{n} {a} 7 {b}", None),
        ("time,samx,samy,I0", "{n}.5,{a},{b},1{n}", None),
        ("file,row,column,state", "f_{n}.tif,{a},{b},ok", None),
        ("Scan of 2025-03-01\nwhen\trow\tcol", "2025-03-01 10:00:0{n}\t{a}\t{b}", None),
        ("row (px),column (px)", "{a},{b}", None),
        ("row (µm),column (µm)", "{a},{b}", 1e-6),
        ("# n row [mm] column [mm]", "{n} {a} {b}", 1e-3),
        ("#L Epoch  Sample Row/um  Sample Column/um", "9{n} {a} {b}", 1e-6),
        ("row_um,column_nm", "{a},{nm}", 1e-6),
        ("time;row;column\ns;um;um", "{n};{a};{b}", 1e-6),
        ("frame,row,column\n,[nm],[nm]", "{n},{a},{b}", 1e-9),
        ("# Positions in microns\n# by hand\n# checked", "{a} {b}", 1e-6),
        ("file,row,column\n-,um,um", "f.tif,{a},{b}", 1e-6),
        ("", "{a} mm {b} mm", 1e-3),
    ],
)
def test_forms_of_a_table_of_positions(top, row, unit):
    found = read_positions(table(top, row))
    np.testing.assert_allclose(found.values, PLACES)
    assert found.unit == unit


@pytest.mark.parametrize("names", [("2", "0"), ("UP", "side"), ("up (mm)", "Side (mm)")])
def test_columns_by_name_or_number(names):
    found = read_positions(table("Side (mm),note,Up (mm),I0", "{b},good,{a},3{n}"), names)
    np.testing.assert_array_equal(found.values, PLACES)


@pytest.mark.parametrize(
    ("top", "row", "cause"),
    [
        ("frame,row,column", "{n},{a},", r"rows 0, 1, 2, 3, 4, counting from 0 \(see line 2\)"),
        ("t,piy,piz", "{a},{b},{nm}", "--position-columns .* 0 t, 1 piy, 2 piz"),
        ("row (mm),column", "{a},{b}", "mm and no unit"),
        ("(7.5),(2.5)", "{a},{b}", "Line 1 "),
        ("frame,row", "{n},{a}", "0 frame, 1 row"),
        ("file,row,column\nf.tif,about 7.5,2", "g.tif,{a},{b}", "Line 2 "),
        ("", "{a}", "a second --positions"),
    ],
)
def test_a_doubtful_table_of_positions_names_the_cause(top, row, cause):
    with pytest.raises(InputError, match=cause):
        usable_values(read_positions(table(top, row)), None)


def test_a_missing_position_counts_only_if_its_frame_is_read():
    found = read_positions(saved("row,column\n1,5\n2,\n3,7\n4,9"))
    with pytest.raises(InputError, match=r"(?s)row 1, .*line 3.*--frames 0:1,2:4$"):
        usable_values(found, None)
    assert usable_values(found, [0, 2]).tolist() == [[1, 5], [3, 7]]


def test_the_rows_of_a_trigger_are_averaged():
    text = "trigger,y,x\n7,1,10\n7,3,20\n8,5,5\n9,0,1\n9,1,2\n9,5,6"
    assert read_positions(saved(text), None, "Trigger").values.tolist() == [[2, 15], [5, 5], [2, 3]]


def test_motors_are_found_by_name_or_given_apart():
    with h5py.File("a.h5", "w") as file:
        file.update({"e/samx/value": 1e3 * PLACES[:, 1], "e/samy/value": PLACES[:, :1, None]})
        file.update({"e/I0": np.ones(5), "e/frames": np.ones((5, 4, 4))})
        file["e/samx/value"].attrs["units"], file["e/samy/value"].attrs["units"] = "nm", "microns"
    apart = ["a.h5::/e/samy/value", "a.h5::/e/samx/value"]
    for found in map(read_positions, ["a.h5", "a.h5::/e", apart], [None, ("SamY", "samx"), None]):
        np.testing.assert_allclose(found.values * found.unit, PLACES * 1e-6)
    scipy.io.savemat("a.mat", {"posX": PLACES[:, 1], "posY": PLACES[:, 0]})
    np.testing.assert_array_equal(read_positions("a.mat").values, PLACES)
    np.savez("a.npz", piy=PLACES[:, 0], piz=PLACES[:, 1], eiger=np.ones((5, 8, 8)))
    with pytest.raises(InputError, match=r"(?s)Name its two motors.*a.npz::piz"):
        read_positions("a.npz")
    np.testing.assert_array_equal(read_positions("a.npz", ("piy", "piz")).values, PLACES)
    with pytest.raises(InputError, match="have 5 and 2 values"):
        read_positions([saved("1.5\n2\n3\n4\n5"), saved("1.5\n2", "b.csv")])


@pytest.mark.parametrize("stored", [PLACES.T, np.column_stack([PLACES, np.ones(5)]).T])
def test_a_table_may_have_a_line_for_each_motor(stored):
    np.save("a.npy", stored)
    np.savetxt("a.txt", stored)
    for name in ("a.npy", "a.txt"):
        np.testing.assert_array_equal(read_positions(name).values, PLACES)


@pytest.mark.parametrize(
    "text",
    [
        "-0.002\n0\n0.015",
        "-0.002, 0, 0.015",
        "z (mm)\n-2\n0\n15",
        "Defocus series 12\nz/um\n-2000\n0\n15000",
        "# distance in cm\n-0,2\n0\n1,5",
        "z\nmm\n-2\n0\n15",
        "-2 mm\n0 mm\n15 mm",
        "frame;file;z [mm];exposure\n0;a.tif;-2;5\n1;b.tif;0;5\n2;c.tif;15;8",
        ",z_mm\n0,-2\n1,0\n2,15",
    ],
)
def test_forms_of_a_table_of_distances(text):
    np.testing.assert_allclose(read_distances(saved(text)).values, [-0.002, 0, 0.015])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(0.002)\n0\n0.002", r"Line 1 .* '\(0.002\)'"),
        ("z\n(0.004)\n(0.002)\n0\n0.002", "Line 2 "),
        ("-2 mm\n0\n0.002", "Line 1 "),
        ("z=0.002\n0\n0.002", "Line 1 "),
        ("file,z\na,1\nb,2\nc,4\nTotal,7", "Line 5 .*'Total'"),
        ("frame\n0\n1\n2", "no list of distances"),
        ("z (inch)\n1\n2", "'inch'"),
        ("-2 mm\n5 um", "mixes the units"),
        ("z\n1\nnan\n2", "line 3"),
        ("0.5 7\n0.2 3\n0.1 4", "no list of distances"),
    ],
)
def test_a_doubtful_table_of_distances_names_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_distances(saved(text))


def test_an_array_of_distances_may_have_a_unit():
    with h5py.File("a.h5", "w") as file:
        file["z"] = [-2, 15]
        file["z"].attrs["units"] = "mm"
    np.testing.assert_allclose(read_distances("a.h5").values, [-0.002, 0.015])
