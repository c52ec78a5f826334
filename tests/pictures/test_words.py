"""The figures that the terminal, the preview and the report put into words."""

import numpy as np
from cases import save

from prcli import Result
from prcli.pictures.scan_preview import position_corrections
from prcli.pictures.words import error_text, labelled_fact, residual_text


def made(error=None, arrays=None, **facts):
    return Result(np.ones(3), "recovered", "", "auto", 1, 0.25, error, 0.0, {}, facts, arrays or {})


def test_an_error_is_a_percentage_or_is_called_relative():
    assert [error_text(made(error)) for error in (0.012, 2e-7)] == ["1.2%", "2e-07 (relative)"]
    assert labelled_fact("estimated_error", 0.012) == ("estimated relative error", "0.012")


def test_the_residual_is_given_twice_only_if_calibration_changed_it():
    terms = {"blur": {}}
    assert residual_text(made(calibration=terms, corrected_residual=0.25)) == "0.25"
    text = residual_text(made(calibration=terms, corrected_residual=0.02))
    assert text == "0.02 after calibration, 0.25 without"


def test_compare_prints_a_number_for_scripts_and_says_what_it_ignored(prcli):
    files = save("a.h5", np.full((3, 4), 1.02j)), save("b.h5", np.ones((3, 4), complex))
    error, ignored = prcli("compare", *files).out.splitlines()
    assert error.split()[1] == "0.02" and error.endswith("2%")
    assert ignored.endswith("a global phase offset")


def test_rounding_errors_are_not_drawn_as_corrections_of_the_positions(rng):
    given = rng.uniform(0, 100, (20, 2))
    for shift, is_drawn in ((1e-5, False), (0.1, True)):
        result = made(arrays={"given_positions": given, "positions": given + shift})
        assert position_corrections(result)[1].any() == is_drawn
