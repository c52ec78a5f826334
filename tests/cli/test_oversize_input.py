"""Input that is small on disk and enormous in effect is refused before it costs anything."""

import bz2
import gzip
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import coded, save

import prcli as library
from prcli.files import packed
from prcli.files.formats.text import reader
from prcli.operators.strays import stray_positions

NEAR = "--distances 1mm,2mm,3mm,4mm --wavelength 650nm --pixel-size 5um"


def raster(rows=5, columns=6, step=4.0):
    return np.indices((rows, columns)).reshape(2, -1).T * step


@pytest.fixture
def scan(prcli, rng):
    np.save("frames.npy", rng.poisson(100 * np.outer(np.hanning(16), np.hanning(16)), (30, 16, 16)))

    def run(positions, *options):
        if not isinstance(positions, str):
            np.savetxt("positions.txt", positions)
        name = positions if isinstance(positions, str) else "positions.txt"
        return prcli("reconstruct", "frames.npy", "--positions", name, *options)

    return run


@pytest.mark.parametrize("wrong", [(9999, 8), (9.91e37, 9.91e37), (4, -1.7e308)])
def test_a_wrong_position_is_named_with_the_frames_that_leave_it_out(scan, wrong):
    positions = raster()
    positions[7] = wrong
    refused = scan(positions)
    assert refused.code == 2 and "row 7" in refused.err and "line 8" in refused.err
    advice = refused.err.split()[-2:]
    assert advice == ["--frames", "0:7,8:30"]
    assert scan(positions, *advice, "--iterations", 1).code in (0, 3)
    with pytest.raises(library.InputError, match="Position 7"):
        library.Scan(positions, shape=(16, 16))


@pytest.mark.parametrize("count", [1, 5, 20])
def test_strays_are_found_in_any_unit_and_number(count, rng):
    positions = 0.0123 + 1e-8 * (raster() + rng.normal(size=(30, 2)))
    wrong = rng.choice(30, count, replace=False)
    positions[wrong, 1] = 0  # what some motors report when they have no reading
    assert set(np.flatnonzero(stray_positions(positions))) == set(wrong)


def test_no_sound_scan_has_strays():
    turns = np.sqrt(np.arange(200)) * np.exp(2.4j * np.arange(200))
    spiral = np.column_stack([turns.real, turns.imag])
    two_patches = np.concatenate([raster(), raster(2, 3) + 500])
    for positions in (raster(), raster(1, 40), raster(2, 300), spiral, two_patches, raster() * 0):
        assert not stray_positions(positions).any()


def test_a_field_or_a_probe_beyond_the_memory_is_refused(scan):
    two_patches = np.concatenate([raster(4), raster(2, 3) + 9999])
    refused = scan(two_patches, "--max-memory", "500MB")
    assert refused.code == 2 and "these positions span" in refused.err
    refused = scan(raster(), "--probe-modes", 200, "--max-memory", "4MB")
    assert refused.code == 2 and "A probe of 200 modes" in refused.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--positions p.txt --probe-modes 100000000", "--probe-modes must be at most 256"),
        (f"{NEAR} --padding 1000000", "--padding must be at most 16,384"),
        (f"{NEAR} --padding 9000 --max-memory 1GB", "With --padding 9000"),
        ("--masks masks.h5 --gain 1e300", "With --gain 1e+300"),
        ("--masks masks.h5 --gain 1e-300", "With --gain 1e-300"),
        ("--masks masks.h5 --starts 1000000000", "--starts must be at most"),
        ("--masks masks.h5 --threads 1000000000", "--threads must be at most"),
        ("--masks masks.h5 --mask-cell 1000000", "--mask-cell must be at most"),
    ],
)
def test_an_absurd_number_is_refused(prcli, rng, options, cause):
    masks, _, intensities = coded(rng, 4)
    save("masks.h5", masks), save("frames.tif", intensities)
    refused = prcli("reconstruct", "frames.tif", *options.split())
    assert refused.code == 2 and cause in refused.err


def test_a_compressed_arrays_header_is_judged_before_it_is_unpacked(prcli, rng, monkeypatch):
    header = io.BytesIO()
    layout = {"descr": "<f4", "fortran_order": False, "shape": (4, 80_000, 80_000)}
    np.lib.format.write_array_header_1_0(header, layout)
    Path("frames.npy.bz2").write_bytes(bz2.compress(header.getvalue() + bytes(10**5)))
    monkeypatch.setattr(packed, "_unpack", lambda *_: pytest.fail("it was unpacked"))
    masks = save("masks.h5", coded(rng, 4)[0])
    refused = prcli("reconstruct", "--masks", masks, "frames.npy.bz2")
    assert refused.code == 2 and "80000" in refused.err


def test_a_file_that_unpacks_without_end_is_refused(prcli, monkeypatch):
    monkeypatch.setattr(packed, "_ANY_RATIO", 10**6)
    Path("frames.tif.bz2").write_bytes(bz2.compress(b"II*\0" + bytes(8 * 10**6)))
    refused = prcli("inspect", "frames.tif.bz2")
    assert refused.code == 2 and "20,000 times its size" in refused.err


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the copy has a name")
def test_a_killed_process_leaves_no_unpacked_copy(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"frames"))
    script = (
        "import os, pathlib, prcli.files.packed as packed;"
        "copy = packed.Unpacked(pathlib.Path('a.gz'));"
        "assert copy.path.read_bytes() == b'frames'; os.kill(os.getpid(), 9)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert done.returncode == -signal.SIGKILL and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("ending", [b"\n", b"\r"])
def test_a_table_of_too_many_rows_is_refused_before_it_is_parsed(scan, monkeypatch, ending):
    monkeypatch.setattr(reader, "text_lines", lambda _: pytest.fail("it was parsed"))
    Path("many.txt.gz").write_bytes(gzip.compress((b"1 2" + ending) * 10**6, 1))
    refused = scan("many.txt.gz", "--max-memory", "300MB")
    assert refused.code == 2 and "1,000,000 lines" in refused.err and "300 MB" in refused.err
    monkeypatch.setattr(reader, "MOST_ROWS", 1000)
    assert "the limit for a table of text is 1,000" in scan("many.txt.gz").err
