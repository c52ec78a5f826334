"""The command ends properly whatever becomes of its streams, and after a fault of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cases import coded, save

from prcli.commands import reconstruct
from prcli.files.output.result import read_summary


@pytest.fixture
def command(prcli, rng):
    masks, _, intensities = coded(rng, 5, (12, 15))
    return ["reconstruct", "--masks", save("masks.h5", masks), save("scan.tif", intensities)]


def in_a_shell(words, redirections):
    line = ["sh", "-c", f'exec "$@" {redirections}', "sh", sys.executable, "-m", "prcli", *words]
    return subprocess.run(line, capture_output=True, text=True)


def test_a_run_needs_neither_standard_input_nor_standard_error(command):
    done = in_a_shell(command, "<&- 2>&-")
    assert done.returncode == 0 and done.stdout.startswith("recovered")
    assert read_summary(Path("scan_recon.h5"))["verdict"] == "recovered"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(
    ("redirection", "cause"), [(">&-", "Bad file"), (">/dev/full", "No space")]
)
def test_lost_output_is_told_in_one_line(redirection, cause):
    done = in_a_shell(["--help"], redirection)
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert f"Standard output could not be written ({cause}" in done.stderr
    assert in_a_shell(["no-such-command"], f"{redirection} 2>/dev/full").returncode == 2


def test_a_hangup_that_is_ignored_stays_so():
    script = "from prcli.commands.signals import STOPPING; print(*map(int, STOPPING))"
    heard = subprocess.check_output(
        [sys.executable, "-c", script],
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN),
    )
    assert set(map(int, heard.split())) == {signal.SIGINT, signal.SIGTERM, signal.SIGXCPU}


def test_an_unforeseen_fault_is_one_line_with_a_way_to_its_traceback(prcli, command, monkeypatch):
    monkeypatch.delenv("PRCLI_TRACEBACK", raising=False)
    monkeypatch.setattr(reconstruct, "build", lambda *_: 1 / 0)
    done = prcli(*command, "--json")
    assert done.code == done.json["exit_code"] == 1 and done.err.count("\n") == 1
    assert f"commands{os.sep}reconstruct.py" in done.err and "ZeroDivisionError" in done.err
    assert "PRCLI_TRACEBACK=1" in done.err
    monkeypatch.setenv("PRCLI_TRACEBACK", "1")
    assert "Traceback (most recent call last)" in prcli(*command).err
