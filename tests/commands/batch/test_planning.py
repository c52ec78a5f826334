import csv
from pathlib import Path

import h5py
import numpy as np
import pytest

from prcli.commands.batch import sizing
from prcli.commands.batch.naming import named_scans
from prcli.files.output.summary import SummaryRow, read_summary_rows, update_summary
from prcli.pipeline.preparing import build, clean, read
from prcli.pipeline.running import run
from prcli.pipeline.setup import Setup
from prcli.settings import Settings


@pytest.mark.parametrize(
    "names",
    [
        {"a/x.tif": "a_x", "b/x.tif": "b_x", "y.tif": "y"},
        {"a/x.tif": "x_tif", "a/x.h5": "x_h5"},
        {"f.h5::/one/data": "f_one_data", "f.h5::/two/data": "f_two_data"},
        {"1/raw/x.tif": "1_raw_x", "2/raw/x.tif": "2_raw_x"},
        {"a/X.tif": "a_X", "b/x.tif": "b_x"},
        {"a/summary.tif": "a_summary"},
        {"a/x.tif": None, "b/x.tif": "b_x", "a_x.tif": "a_x"},
    ],
)
def test_equal_stems_get_distinct_names_in_any_order(names):
    scans = named_scans(list(names), [])
    assert scans == named_scans([*reversed(names), *names], [])
    assert len({scan.name.casefold() for scan in scans}) == len(names)
    assert all(names[scan.given] in (scan.name, None) for scan in scans)


def test_a_name_stays_with_its_scan_unless_that_has_moved(prcli):
    Path("x.tif").touch()
    earlier = [scan.row("") for scan in named_scans(["x.tif"], [])]
    assert [scan.name for scan in named_scans(["new/x.tif", "x.tif"], earlier)] == ["new_x", "x"]
    assert named_scans(["new/x.tif"], earlier)[0].name == "new_x"
    Path("x.tif").unlink()
    assert named_scans(["new/x.tif"], earlier)[0].name == "x"


def test_no_cell_of_the_summary_is_a_formula_and_each_reads_back(tmp_path):
    texts = ["=1+1", "+a", "-b", "@c", " =d", "e;=f", "'g", 'h,"i"']
    path = tmp_path / "summary.csv"
    for text in texts:
        update_summary(path, [SummaryRow(text, "error", message=f"\t{text}\n=2", name=text)])
    cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
    assert not any(part.strip()[:1] in [*"=+-@"] for cell in cells for part in cell.split(";"))
    assert sorted(row.scan for row in read_summary_rows(path)) == sorted(texts)


@pytest.mark.parametrize(
    ("scans", "jobs", "options", "expected"),
    [
        (99, None, {}, (16, 1)),
        (4, None, {}, (4, 4)),
        (99, None, {"threads": 5}, (3, 5)),
        (99, 2, {}, (2, 8)),
        (99, None, {"max_memory": 12 * 10**8}, (2, 8)),
        (99, None, {"max_memory": 12 * 10**8, "crop": (100,)}, (3, 5)),
    ],
)
def test_workers_and_threads_fit_the_cores_and_the_memory(
    prcli, monkeypatch, scans, jobs, options, expected
):
    monkeypatch.setattr(sizing, "available_cores", lambda: 16)
    monkeypatch.setattr(sizing, "available_memory", lambda: 10**11)
    np.save("large.npy", np.ones((5, 512, 512), np.uint8))
    named = named_scans(["large.npy", *map(str, range(scans - 1))], [])
    size = sizing.local_size(named, Settings.from_options({"masks": "m", **options}), jobs)
    assert (size.jobs, size.threads) == expected


def test_scans_of_one_setup_share_the_prepared_operator(beamtime):
    setup, operators = Setup(Settings.from_options({"masks": "masks.h5"})), []
    for scan in beamtime.scans(2):
        with read(setup, [scan]) as stored:
            run(build(setup, clean(setup, stored)))
        operators += setup.prepared.values()
    assert operators[0] is operators[1]


def test_a_file_is_sized_by_the_model_that_it_brings(prcli, rng):
    def need(name, **options):
        return sizing.scan_memory(named_scans([name], []), Settings.from_options(options))

    with h5py.File("scan.cxi", "w") as file:
        file["cxi_version"] = 160
        file.create_dataset("entry_1/data_1/data", (2000, 256, 256), "u2")
        file["entry_1/sample_1/geometry_1/translation"] = 1e-6 * rng.random((2000, 3))
    with h5py.File("coded.h5", "w") as file:
        file.create_dataset("intensities", (8, 512, 512), "u2")
        file.create_dataset("masks", (8, 512, 512), "c8")
    np.save("planes.npy", np.ones((8, 512, 512), np.uint8))
    assert need("scan.cxi") == pytest.approx(1.9e9, rel=0.05)
    assert need("scan.cxi", crop=(64,)) < 0.45e9
    stack = need("planes.npy", masks="m")
    assert need("coded.h5") == stack == need("planes.npy", distances=(1.0, 2.0))
    assert need("planes.npy") > 2 * stack
