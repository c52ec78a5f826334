import errno
import itertools
import shlex
import shutil
import signal
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from cases import coded, diffract, error, normal, save, smooth_field, stored_field
from PIL import Image

from prcli.cli import progress
from prcli.commands import reconstruct as reconstruction
from prcli.commands import signals
from prcli.commands.signals import STOPPING
from prcli.files.output import checkpoint
from prcli.files.output.provenance import Provenance
from prcli.files.output.result import read_result
from prcli.plans import attempts, auto
from prcli.plans.pattern import search
from prcli.solvers import driver
from prcli.solvers.lbfgs.solver import LBFGS
from prcli.solvers.registry import METHODS


@pytest.fixture
def run(prcli, monkeypatch):
    """Reconstruct, with a real signal after so many passes. `run.passes` counts those made."""
    monkeypatch.setattr(driver, "_TURN_SECONDS", 0)

    def call(*arguments, stop_after=None, number=signal.SIGTERM):
        def count(watcher, activity, passes, residual):
            call.passes.append(activity)
            if len(call.passes) == stop_after:
                signal.raise_signal(number)

        call.passes = []
        monkeypatch.setattr(progress._Progress, "progress", count)
        return prcli("reconstruct", "--threads", 1, *arguments)

    return call


@pytest.fixture
def case(prcli, rng):
    masks, _, intensities = coded(rng, 5, (13, 16), photons=300)
    return "--masks", save("masks.h5", masks), save("scan.tif", intensities)


def simulated(prcli, options):
    return shlex.split(prcli("simulate", "in", *options.split(), "--json").json["command"])[2:]


def assert_resumes(run, *arguments, stops=3):
    """Interrupt one run several times: it must end as the other did, with no pass made twice."""
    whole = run(*arguments, "-o", "whole.h5")
    assert whole.code in (0, 3), whole.err
    total, made = len(run.passes), 0
    spread = np.linspace(0, total, stops + 1, dtype=int)[1:-1]
    for place in sorted({1, min(4, total), *spread} - {0}):
        assert run(*arguments, "-o", "x.h5", "--resume", stop_after=place - made).code == 143
        made = place
    assert run(*arguments, "-o", "x.h5", "--resume").code == whole.code
    assert made + len(run.passes) == total
    first, second = read_result(Path("whole.h5")), read_result(Path("x.h5"))
    assert np.array_equal(first.field, second.field)
    timeless = {"seconds": 0, "channels": 0}
    assert first.summary() | timeless == second.summary() | timeless
    for name in first.history.keys() - {"seconds"}:
        assert np.array_equal(first.history[name], second.history[name])
    assert (np.diff(second.history["seconds"]) >= 0).all()
    assert not Path("x.checkpoint").exists()


MODELS = {
    "masks": "--shape 4,5 --count 7 --photons 1000",
    "sparse matrix": "--model matrix --shape 10 --count 90 --sparsity 2 --photons 1000",
}


@pytest.mark.parametrize("method", [each.name for each in METHODS if each.name != "none"])
def test_every_method_resumes_to_the_same_field(prcli, run, method):
    for model in MODELS.values():
        arguments = [*simulated(prcli, f"{model} --overwrite"), "--method", method]
        arguments += ["--iterations", 12, "--init", "random"]
        if run(*arguments, "-o", "try.h5", stop_after=1).code != 2:
            return assert_resumes(run, *arguments)
    pytest.fail(f"{method} takes none of these models")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("--shape 9,12 --count 4 --photons 30", "--starts 3 --truth in/truth.h5"),
        ("--shape 9,12 --count 5 --photons 300", "--orientation auto"),
        ("--shape 9,12 --count 5 --real", "--nonnegative --precision double"),
        ("--shape 9,12 --count 6", "--method altmin:5,ep:6,lbfgs:9 --starts 2"),
        ("--model matrix --shape 40 --count 70 --sparsity 3 --basis dct", ""),
        ("--shape 14,16 --kind phase --photons 1000 --fault depth=0.8 --fault blur=0.4", ""),
        ("--model filters --shape 24 --photons 300", ""),
        ("--model near-field --shape 16,18 --photons 1000", "--padding 2"),
        ("--shape 24,27 --count 1 --photons 1000", "--smooth"),
        ("--model near-field --shape 16,18 --distances 1mm", "--smooth --iterations 20"),
        ("--model wavelets --shape 32 --real", "--iterations 60"),
        ("--object colour.png --photons 300", ""),
    ],
)
def test_plans_resume_to_the_same_field(prcli, run, rng, model, options):
    Image.fromarray(rng.integers(50, 255, (7, 8, 3), np.uint8)).save("colour.png")
    assert_resumes(run, *simulated(prcli, model), *options.split(), stops=5)


def test_shots_resume_to_the_same_fields(run, rng):
    matrix = normal(rng, 60, 5)
    table = rng.poisson(abs(10 * normal(rng, 4, 5) @ matrix.T) ** 2 + 100)
    assert_resumes(run, "--matrix", save("matrix.h5", matrix), save("shots.h5", table), stops=5)


def test_a_scan_resumes_to_the_same_field(run, sample):
    files = sample / "scan/positions.h5", sample / "scan/intensities.tif"
    assert_resumes(run, "--iterations", 25, "--positions", *files)


def test_a_single_pattern_resumes_to_the_same_field(run, rng):
    pattern = diffract(np.ones((1, 7, 8)), smooth_field(rng, (7, 8)), (21, 24))[0]
    assert_resumes(run, save("pattern.tif", pattern), "--iterations", 400, stops=5)


def test_starts_that_run_side_by_side_resume_on_any_number_of_threads(run, rng, monkeypatch):
    monkeypatch.setattr(search, "_FEW_PIXELS", 0)
    pattern = diffract(np.ones((1, 7, 8)), smooth_field(rng, (7, 8)), (21, 24))[0]
    arguments = save("pattern.tif", pattern), "--iterations", 200, "--resume"
    run(*arguments, "-o", "whole.h5")
    for threads in (3, 1, 2):
        assert run(*arguments, "-o", "x.h5", "--threads", threads, stop_after=7).code == 143
    run(*arguments, "-o", "x.h5")
    assert np.array_equal(stored_field("x.h5"), stored_field("whole.h5"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU])
def test_a_signal_leaves_the_best_field_marked_as_unfinished(run, case, number):
    if number not in STOPPING:
        pytest.skip("the tests were started with this signal ignored")
    stopped = run(*case, "--tiff", "--json", stop_after=9, number=number)
    assert (stopped.code, stopped.json["verdict"]) == (128 + number, "interrupted")
    assert "--resume" in stopped.err and stopped.json["estimated_error"] is None
    assert sorted(path.suffix for path in Path().glob("*recon*")) == [
        *(".checkpoint", ".csv", ".h5", ".png")
    ]
    with h5py.File("masks.h5") as file:
        fitted = diffract(file["masks"][()], stored_field("scan_recon.h5")) ** 0.5
    measured = tifffile.imread("scan.tif") ** 0.5
    residual = np.linalg.norm(fitted - measured) / np.linalg.norm(measured)
    assert stopped.json["residual"] == pytest.approx(residual, 1e-3) and residual < 0.3

    resumed = run(*case, "--tiff", "--json", "--resume")
    assert (resumed.json["verdict"], resumed.json["output"]) == ("recovered", "scan_recon.h5")
    assert Path("scan_recon_phase.tif").exists()


def test_shots_that_were_finished_keep_their_verdicts_and_their_own_gains(run, rng, monkeypatch):
    matrix, gains = normal(rng, 200, 8), np.array([0.37, 1, 1, 2.6, 1, 1])
    counts = rng.poisson(50 * abs(normal(rng, 6, 8) @ matrix.T) ** 2)
    arguments = "--matrix", save("matrix.h5", matrix), save("shots.h5", counts * gains[:, None])
    begun = []
    monkeypatch.setattr(progress._Progress, "begin", lambda _, part: begun.append(part))
    whole = run(*arguments, "-o", "whole.h5", "--json").json
    assert begun == [f"shot {number} of 6" for number in range(1, 7)]
    assert whole["gain"] == 1 and [shot["gain"] == 1 for shot in whole["shots"]] == list(gains == 1)

    def stop_at_the_fourth(_, part):
        if part == "shot 4 of 6":
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(progress._Progress, "begin", stop_at_the_fourth)
        stopped = run(*arguments, "-o", "x.h5", "--json")
    verdicts = [shot["verdict"] for shot in stopped.json["shots"]]
    assert stopped.code == 143 and verdicts == ["recovered"] * 3 + ["interrupted"] * 3
    assert run(*arguments, "-o", "x.h5", "--resume").code == 0
    assert np.array_equal(stored_field("x.h5"), stored_field("whole.h5"))


@pytest.mark.parametrize(
    ("owner", "step"), [(LBFGS, "_compare"), (LBFGS, "prepare"), (auto, "polished")]
)
def test_work_that_would_go_on_for_long_is_dropped_and_redone(run, case, monkeypatch, owner, step):
    def endless(*_, **__):
        signal.raise_signal(signal.SIGTERM)
        for _ in range(3000):
            time.sleep(0.01)
        pytest.fail("the signal was not answered")

    run(*case, "-o", "whole.h5")
    total = len(run.passes)
    with monkeypatch.context() as patch:
        patch.setattr(signals, "_TO_SAVE", 0)
        patch.setattr(owner, step, endless)
        stopped = run(*case, "-o", "x.h5", "--json")
    assert (stopped.code, stopped.json["verdict"]) == (143, "interrupted")
    assert run(*case, "-o", "x.h5", "--resume").code == 0 and len(run.passes) < total
    assert np.array_equal(stored_field("x.h5"), stored_field("whole.h5"))


def test_a_signal_during_the_verdict_is_no_verdict(run, case):
    arguments = *case, "--method", "ep", "--overwrite", "--json"
    run(*arguments)
    stopped = run(*arguments, stop_after=run.passes.index("checking") + 1)
    assert (stopped.code, stopped.json["verdict"]) == (143, "interrupted")


@pytest.mark.parametrize(
    ("owner", "step", "code", "files"),
    [(reconstruction, "clean", 143, 0), (reconstruction, "write", 0, 3)],
)
def test_a_signal_ends_reading_at_once_but_lets_writing_finish(
    run, case, monkeypatch, owner, step, code, files
):
    real = getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *a: signal.raise_signal(signal.SIGTERM) or real(*a))
    assert run(*case).code == code
    assert len(list(Path().glob("*recon*"))) == files


def test_a_checkpoint_by_time_survives_a_crash(prcli, run, case, monkeypatch):
    run(*case, "-o", "whole.h5")
    with monkeypatch.context() as patch:
        left = itertools.count(8, -1)
        patch.setattr(progress._Progress, "progress", lambda *_: 1 / next(left))
        assert prcli("reconstruct", *case, "-o", "x.h5", "--checkpoint-every", 1e-9).code == 1
    total = len(run.passes)
    assert not Path("x.h5").exists()
    assert "--resume" in run(*case, "-o", "x.h5").err
    assert run(*case, "-o", "x.h5", "--resume").code == 0
    assert len(run.passes) == total - 8
    assert np.array_equal(stored_field("x.h5"), stored_field("whole.h5"))


def test_resume_refuses_other_settings_and_data_but_not_other_names(run, case):
    resume = "-o", "x.h5", "--resume", "--overwrite"
    run(*case, "-o", "x.h5", stop_after=3)
    before = Path("x.checkpoint").read_bytes()
    with h5py.File("masks.h5") as file:
        other = save("other.h5", file["masks"][()].conj())
    for arguments, words in (
        ((*case, "--seed", 1), "--seed"),
        (("--masks", other, "scan.tif"), "--masks"),
        ((*case[:2], save("twice.tif", 2 * tifffile.imread("scan.tif"))), "other data"),
    ):
        refused = run(*arguments, *resume)
        assert refused.code == 2 and words in refused.err
    assert Path("x.checkpoint").read_bytes() == before
    moved = [Path(name).rename(f"moved-{name}").absolute() for name in case[1:]]
    assert "Resumed" in run("--masks", *moved, *resume, "--threads", 2).err


def test_resume_leaves_a_finished_result_alone(run, case):
    assert "afresh" in run(*case, "-o", "x.h5", "--resume").err
    before = Path("x.h5").stat().st_ino
    assert run(*case, "-o", "x.h5", "--resume").code == 0
    assert not run.passes and Path("x.h5").stat().st_ino == before


def test_checkpoints_that_are_cut_short_or_newer_are_refused(run, case):
    run(*case, "-o", "x.h5", stop_after=3)
    with h5py.File("x.checkpoint", "r+") as file:
        file.attrs.update(format_version=99, version="9.0")
    assert "prcli 9.0" in run(*case, "-o", "x.h5", "--resume").err
    Path("x.checkpoint").write_bytes(Path("x.checkpoint").read_bytes()[:3000])
    assert "damaged" in run(*case, "-o", "x.h5", "--resume").err
    assert run(*case, "-o", "x.h5", "--overwrite").code == 0


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(run, case, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(checkpoint, "_put_text", full)
    done = run(*case, "--checkpoint-every", 1e-9)
    assert done.code == 0 and "No space left" in done.err


def test_a_checkpoint_of_format_version_1_resumes(run):
    stored = Path(__file__).parent.parent / "stored" / "checkpoint_v1"
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    whole = run("--masks", "cdp.h5", "intensities.tif", "-o", "whole.h5")
    assert run("--masks", "cdp.h5", "intensities.tif", "-o", "x.h5", "--resume").code == whole.code
    first, second = (read_result(Path(n)).history["residual"][0] for n in ("whole.h5", "x.h5"))
    assert second < first / 3
    assert error(stored_field("x.h5"), stored_field("whole.h5")) < 1e-3


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_of_a_later_format_version_resumes(run, version):
    stored = Path(__file__).parent.parent / "stored" / f"checkpoint_v{version}"
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    assert {number for number, _ in checkpoint.read_records(Path("x.checkpoint"))} == {1, 2}
    resumed = run("--masks", "cdp.h5", "intensities.tif", "-o", "x.h5", "--resume")
    assert resumed.code == 0 and "Resumed" in resumed.err
    left = len(run.passes)
    run("--masks", "cdp.h5", "intensities.tif", "-o", "whole.h5")
    assert left < len(run.passes)
    assert error(stored_field("x.h5"), stored_field("whole.h5")) < 1e-3


def test_after_a_change_of_plan_a_run_goes_on_from_its_best_field(run, case, monkeypatch):
    run(*case, "-o", "whole.h5")
    run(*case, "-o", "x.h5", stop_after=len(run.passes) - 2)
    monkeypatch.setattr(
        attempts, "_suitable_attempts", lambda _: [partial(attempts._run_ep, damping=0.9)]
    )
    assert "plan has changed" in run(*case, "-o", "x.h5", "--resume", stop_after=2).err
    assert "plan has changed" not in run(*case, "-o", "x.h5", "--resume").err
    assert read_result(Path("x.h5")).history["residual"][0] < 0.1
    assert error(stored_field("x.h5"), stored_field("whole.h5")) < 5e-3


def test_an_option_that_a_stored_run_lacks_counts_as_its_default():
    defaults = {"seed": 0, "new": "auto"}
    old, same, other = (
        Provenance("", [], {"seed": 0} | new, {}) for new in ({}, {"new": "auto"}, {"new": "none"})
    )
    assert old.differences(same, defaults) == []
    assert old.differences(other, defaults) == ["--new"]


def test_the_padding_of_0_that_a_release_stored_matches_todays_default():
    defaults = {"padding": None, "reference": None}
    released = Provenance("", [], {"padding": 0}, {})
    today, periodic, padded = (
        Provenance("", [], defaults | {"padding": each}, {}) for each in (None, 0, 8)
    )
    assert released.differences(today, defaults) == released.differences(periodic, defaults) == []
    assert released.differences(padded, defaults) == ["--padding"]
    assert periodic.differences(today, defaults) == ["--padding"]
