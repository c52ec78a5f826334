import csv
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest

from prcli.studies import altmin, kaczmarz, kaczmarz_models, kaczmarz_recovery
from prcli.studies.base import Run
from prcli.studies.registry import STUDIES


def column(table, name):
    return [row[table.header.index(name)] for row in table.rows]


def test_every_listed_study_can_be_loaded(prcli):
    listed = [study["name"] for study in prcli("study", "--json").json["studies"]]
    assert listed == [study.name for study in STUDIES if callable(study.load())]


def test_a_study_repeats_and_writes_its_figures_and_plot(prcli):
    line = ("study", "altmin-decay", "--trials", 2, "--out-dir", "out", "--json")
    first = prcli(*line).json
    residuals = np.array(first["tables"][0]["rows"])[:, 1]
    assert np.ptp(np.diff(np.log(residuals[2:]))) < 0.3  # geometric
    with Path(first["csv"]).open() as file:
        written = [float(row["value"]) for row in csv.DictReader(file) if row["column"] == "altmin"]
    np.testing.assert_allclose(written, residuals)
    assert imageio.imread(first["plot"]).std() > 0
    assert prcli(*line).code == 2
    assert prcli(*line, "--overwrite").json == first
    assert prcli(*line, "--overwrite", "--seed", 1).json["tables"] != first["tables"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kaczmarz-sped"], "Did you mean kaczmarz-speed?"),
        (["altmin-decay", "--image", "a.png"], "uses no picture"),
        (["kaczmarz-images", "--image", "a.png"], "a.png"),
    ],
)
def test_bad_requests_are_refused(arguments, message, prcli):
    outcome = prcli("study", *arguments)
    assert outcome.code == 2
    assert message in outcome.err


def test_passes_are_those_of_the_kaczmarz_papers_table_1(monkeypatch):
    monkeypatch.delitem(kaczmarz._TABLE_1, "masks 2-D")
    (table,) = kaczmarz.speed(Run(trials=1)).tables
    pairs = zip(column(table, "passes"), column(table, "paper"), strict=True)
    ratios = [ours / theirs for ours, theirs in pairs if theirs]
    assert len(ratios) == 12
    assert 1 / 1.5 < min(ratios) < max(ratios) < 1.5


def test_the_users_colour_picture_is_studied(prcli, rng, monkeypatch):
    monkeypatch.setitem(kaczmarz._TABLE_2, "altmin", {16: (None,) * 4})
    imageio.imwrite("a.png", rng.integers(256, size=(5, 6, 3), dtype=np.uint8))
    outcome = prcli("study", "kaczmarz-images", "--image", "a.png", "--trials", 1, "--json")
    rows = outcome.json["tables"][0]["rows"]
    assert [row[2] for row in rows] == [100] * 4


def test_the_other_studies_show_their_papers_trends_at_a_small_size(monkeypatch):
    monkeypatch.setattr(altmin, "_SIZES", (8,))
    monkeypatch.setattr(altmin, "_LEVELS", (0.1,))
    monkeypatch.setattr(kaczmarz_models, "SIZE", 24)
    monkeypatch.setattr(kaczmarz, "_LEVELS", (1e-4, 1e-2))
    monkeypatch.setattr(kaczmarz_recovery, "_RATIOS", (2, 6))
    monkeypatch.setattr(kaczmarz_recovery, "_MASKS", (12,))
    monkeypatch.delitem(kaczmarz_recovery._PAPER, "masks 64x64")
    once = Run(trials=1)
    assert column(altmin.samples(once).tables[0], "auto")[0] <= 4
    assert 0.03 < column(altmin.noise(once).tables[0], "altmin")[0] < 0.2
    low, high = column(kaczmarz.noise(once).tables[1], "kaczmarz")
    assert 30 < high / low < 300
    assert column(kaczmarz_recovery.recovery(once).tables[1], "auto") == [0, 100]
    assert column(kaczmarz_recovery.starts(once).tables[2], "kaczmarz, random") == [100]
    (table,) = kaczmarz.relaxation(Run(trials=5)).tables
    assert column(table, "cyclic, 1.25")[1] < column(table, "cyclic, 1")[1]
