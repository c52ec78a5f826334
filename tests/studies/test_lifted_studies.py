import numpy as np
import pytest

from prcli.simulate.phantom import shepp_logan
from prcli.studies import phasecut
from prcli.studies.base import Run


def test_the_simple_cprl_study_sets_the_methods_apart(prcli):
    recovery, _, bounds = prcli("study", "cprl-simple", "--trials", 1, "--json").json["tables"]
    rates = dict(zip(recovery["header"], zip(*recovery["rows"], strict=True), strict=True))
    assert min(np.mean(rates["cprl"]), np.mean(rates["greedy-cprl"])) >= 50
    assert not any(rates["phaselift"])
    assert all(1 < bound < 1.3 for row in bounds["rows"] for bound in row[1:])


def test_phasecut_is_the_more_stable_where_measurements_are_dark():
    _, (dark, lift, _, cut, _) = phasecut._stability(Run(trials=1)).rows
    assert dark == 60
    assert 0.5 < cut < lift < 10


def test_a_threshold_is_interpolated():
    assert phasecut._crossing_of_half([[100, 0], [120, 25], [160, 75], [200, 100]], 1) == 140
    assert phasecut._crossing_of_half([[100, 0], [120, 25]], 1) is None


def test_the_phantom_has_its_skull_brain_and_ventricles():
    image = shepp_logan((201, 101))
    assert image[[100, 10, 100, 100], [50, 50, 61, 0]] == pytest.approx([0.2, 1, 0, 0], abs=1e-9)
    assert np.mean(image) == pytest.approx(0.495 / 4, rel=0.03)
