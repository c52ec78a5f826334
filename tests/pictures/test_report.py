import base64
import html
import io
import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from cases import coded, normal, save, stored_field
from PIL import Image

from prcli.cli.reconstruct import command
from prcli.commands.report import repeating_command
from prcli.files.output.provenance import Provenance
from prcli.files.output.result import write_result
from prcli.pictures.report import page as report
from prcli.pictures.report.views import views_of
from prcli.result import Result
from prcli.settings import Settings


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(report, "_PAGE_DPI", 30)
    monkeypatch.setattr(report, "_FIGURE_DPI", 30)


def made(field, verdict="recovered", arrays=None, **facts):
    history = {"iteration": [1, 2], "residual": [1, np.nan], "stage": [1, 2], "method": ["a", "b"]}
    history = {name: np.array(column) for name, column in history.items()}
    return Result(field, verdict, "Why.", "auto", 2, 0.1, None, 1.0, history, facts, arrays or {})


def stored(result):
    write_result(Path("r.h5"), result, Provenance("prcli", ["scan.tif"], {"seed": 0}, {}))
    return "r.h5"


def headings(page):
    return re.findall("<h[12]>(.*?)</h", page)


def test_the_page_is_whole_offline_escaped_and_its_command_repeats_the_run(prcli, rng):
    masks, _, intensities = coded(rng, 6, (13, 16), photons=300)
    scan = save("<img src=x> $a$.tif", intensities)
    Path("run.toml").write_text("method = 'lbfgs'\nseed = 3\nset = {memory = 3}\nbackground = -0.5")
    prcli("reconstruct", "--masks", save("masks.h5", masks), "--config", "run.toml", scan, "-or.h5")
    assert prcli("report", "r.h5", "--json").json == {"output": "r.html", "verdict": "recovered"}
    page = Path("r.html").read_text()
    assert headings(page)[:4] == ["recovered", "Field", "Measured against fitted", "Convergence"]
    assert "<img src=x>" not in page and "&lt;img src=x&gt; $a$.tif" in page
    assert not re.search(r"https?:|<script|<link|url\(", page)
    pictures = re.findall('src="data:image/png;base64,(.*?)"', page)
    assert len(pictures) == page.count("<img") == 3
    assert all(np.std(Image.open(io.BytesIO(base64.b64decode(each)))) > 5 for each in pictures)

    line = html.unescape(re.search("To repeat the run</dt><dd>(.*?)</dd>", page)[1])
    Path("run.toml").unlink()
    assert prcli(*shlex.split(line)[1:], "-o", "again.h5").code == 0
    assert np.array_equal(stored_field("again.h5"), stored_field("r.h5"))


def test_the_repeating_command_spells_lengths_and_energies_as_they_are_read():
    def settings(*words):
        return Settings.from_options(command.make_context("", [*words]).params).options()

    given = settings("--distances=-5mm,0.1mm", "--energy=9keV", "--pixel-size=2um", "--crop=8", "a")
    line = repeating_command(Provenance("", ["-a"], json.loads(json.dumps(given)), {}))
    assert settings(*shlex.split(line)[2:]) == given
    given = settings("--pixel-size=0.312um", "a")
    assert "--pixel-size 3.12e-07 " in repeating_command(Provenance("", ["a"], given, {}))


@pytest.mark.parametrize(
    ("shape", "frames", "facts"),
    [
        ((9,), (1, 30), {"model": "matrix"}),
        ((3, 9), (2, 9), {"colour": True}),
        ((3, 4, 5), (1, 4, 5), {"colour": True}),
        ((4, 1, 6), (1, 4, 1, 6), {"field_pixel_size": [1e-8] * 3}),
    ],
)
def test_every_kind_of_field_is_drawn(prcli, rng, shape, frames, facts):
    field, amplitudes = normal(rng, *shape), rng.random(frames) ** 9
    arrays = {"uncertainty": abs(field), "coefficients": field, "support": field.real > 0}
    arrays |= {"measured_amplitudes": np.where(amplitudes > 0.5, np.nan, amplitudes)}
    arrays |= {"fitted_amplitudes": amplitudes, "shown_frames": np.arange(frames[0])}
    assert prcli("report", stored(made(field, arrays=arrays, **facts)), "-o", "r.png").code == 0
    assert np.std(Image.open("r.png")) > 5


def test_an_empty_interrupted_field_and_a_patterns_facts_are_shown(prcli):
    arrays = {
        "prtf": np.ones(4),
        "prtf_frequency": np.arange(4) / 8,
        "hot_pixels": np.eye(2, dtype=int),
    }
    facts = {"resolution": 6.1e-8, "resolution_pixels": 3, "starts_tried": 8, "starts_agreeing": 5}
    prcli("report", stored(made(np.zeros((5, 6), complex), "interrupted", arrays, **facts)))
    page = Path("r.html").read_text()
    assert headings(page)[:3] == ["interrupted", "Field", "Resolution"]
    assert all(words in page for words in ("61 nm (full period)", "5 of 8", "2, at (1, 0), (0, 1)"))


def test_a_volume_is_cut_through_its_object_on_physical_axes():
    field = np.zeros((20, 30, 40))
    field[3:6, 10:15, 30:33] = 1
    views = views_of(made(field, field_pixel_size=[1e-6, 2e-6, 3e-6]))
    assert [view.title for view in views] == ["z index 4", "y index 12", "x index 31"]
    name, positions = views[0].axes[1]
    assert name == "x (µm)"
    assert positions[field[views[0].index].any(axis=0)] == pytest.approx([30, 33, 36])


def test_nothing_is_replaced_unasked(prcli):
    source = stored(made(np.ones(3, complex)))
    Path("r.html").write_text("mine")
    for arguments in ((source,), (source, "-o", "r.pdf"), ("r.html", "-o", "x.html")):
        assert prcli("report", *arguments).code == 2
    assert Path("r.html").read_text() == "mine"


@pytest.mark.parametrize("shape", [(7,), (5, 7), (3, 5, 7)])
@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("physical", [False, True])
def test_silx_finds_the_field_as_the_default_plot(prcli, rng, shape, colour, physical):
    nxdata = pytest.importorskip("silx.io.nxdata")
    field = normal(rng, *[3] * colour, *shape)
    sizes = [1e-6] * len(shape) if physical else None
    with h5py.File(stored(made(field, colour=colour, field_pixel_size=sizes))) as file:
        plot = nxdata.get_default(file)
        assert plot.is_valid and np.array_equal(plot.signal[()], field)
        assert plot.is_curve if len(shape) == 1 else plot.is_image
        assert (plot.axes[-1] is not None) == physical
