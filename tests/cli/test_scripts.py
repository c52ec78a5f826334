"""What a script can ask of the verdict, and the faults that simulate makes for it."""

import json
import shlex

import numpy as np
import pytest
from cases import save, stored_field


def simulated(prcli, *options):
    """Return the arguments of the reconstruct command that simulate prints."""
    done = prcli("simulate", "in", "--photons", "2000", "--json", *options)
    return shlex.split(json.loads(done.out)["command"])[2:]


def test_max_error_decides_the_exit_code(prcli):
    words = simulated(prcli, "--shape", "21,26")
    done = prcli("reconstruct", *words, "--json", "--max-error", "0.05")
    summary = json.loads(done.out)
    assert done.code == 0 and summary["excess_misfit"] == pytest.approx(1, abs=0.1)
    strict = prcli("reconstruct", *words, "--max-error", "0.001")
    assert strict.code == 3 and "--max-error 0.001" in strict.err
    batch = "batch", *words, "--out-dir", "out", "--jobs", "1", "--max-error"
    assert [prcli(*batch, limit).code for limit in ("0.001", "0.05", "0.001")] == [3, 0, 3]


def test_compare_can_free_the_scale(prcli, rng):
    truth = rng.normal(size=(5, 7)) + 1j
    names = save("field.h5", (2 - 1j) * truth), save("truth.h5", truth)
    kept, freed = (
        json.loads(prcli("compare", *names, "--json", *more).out) for more in ([], ["--free-scale"])
    )
    assert kept["error"] == pytest.approx(5**0.5 - 1) and freed["error"] < 1e-12
    assert "scale" in freed["removed"]


@pytest.mark.parametrize("fault", ["envelope=0.9", "shifts=0.2"])
def test_simulate_makes_the_fault_that_a_term_fits(prcli, fault):
    words = simulated(prcli, "--shape", "21,26", "--fault", fault)
    summary = json.loads(prcli("reconstruct", *words, "--json", "-o", "r.h5").out)
    assert list(summary["calibration"]) == [fault.split("=")[0]]
    assert prcli("compare", "r.h5", "in/truth.h5", "--max-error", "0.02").code == 0


def test_simulate_crops_a_sample_that_crosses_the_edge(prcli):
    simulated(prcli, "--model", "near-field", "--shape", "41,50", "--fault", "crossing=8")
    assert json.loads(prcli("inspect", "in/intensities.tif", "--json").out)["shape"] == [5, 25, 34]
    assert prcli("simulate", "other", "--fault", "crossing=8").code == 2


def test_a_reference_from_a_file(prcli):
    *options, frames = simulated(prcli, "--shape", "21,26", "--fault", "beam=3")
    assert prcli("reconstruct", *options, "in/reference.tif", "-o", "beam.h5").code == 0
    assert prcli("reconstruct", *options, frames, "--reference", "beam.h5", "-o", "r.h5").code == 0
    assert prcli("compare", "r.h5", "in/truth.h5", "--max-error", "0.03").code == 0
    judged = prcli(
        "reconstruct", *options, frames, "--method", "none", "--init", "r.h5", "-o", "n.h5"
    )
    assert judged.out.startswith("recovered")
    assert not np.allclose(stored_field("n.h5"), stored_field("r.h5"))
