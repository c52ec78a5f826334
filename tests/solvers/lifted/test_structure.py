"""PhaseCut with phases that are known to be equal, and with the penalty for a sparse field."""

import numpy as np
import pytest
from cases import error, normal, stored_field

import prcli


def in_pairs(rng, size, real=False):
    """Return a matrix of 2 n rows whose waves have equal phases in pairs, and its field."""
    matrix, field = normal(rng, 2 * size, size), normal(rng, size)
    field = field.real if real else field
    waves = matrix @ field
    matrix[size:] *= np.exp(1j * (np.angle(waves[:size]) - np.angle(waves[size:])))[:, None]
    return matrix, field, np.tile(np.arange(1, size + 1), 2)


@pytest.mark.parametrize("algorithm", ["interior", "block", "low-rank"])
def test_pairs_of_phases_make_two_measurements_a_value_enough(algorithm, rng):
    matrix, field, labels = in_pairs(rng, 13)
    data, operator = abs(matrix @ field) ** 2, prcli.Matrix(matrix)
    options = {"algorithm": algorithm, "refine": 5000}
    paired = prcli.reconstruct(data, operator, "phasecut", equal_phases=labels, options=options)
    assert error(paired.field, field) < 0.01
    assert error(prcli.reconstruct(data, operator, "phasecut").field, field) > 0.2


@pytest.mark.parametrize("name", ["labels.npy", "labels.txt"])
def test_the_command_reads_the_equal_phases_from_a_file(prcli, name, rng):
    matrix, field, labels = in_pairs(rng, 7)
    np.save("matrix.npy", matrix), np.save("data.npy", abs(matrix @ field) ** 2)
    np.save("labels.npy", labels), np.savetxt("labels.txt", labels, "%d")
    options = [
        "--matrix",
        "matrix.npy",
        "--method",
        "phasecut",
        "--set",
        "refine=5000",
        "-o",
        "out.h5",
    ]
    assert prcli("reconstruct", *options, "--equal-phases", name, "data.npy").code == 0
    assert error(stored_field("out.h5"), field) < 0.01


@pytest.mark.parametrize("real", [False, True])
def test_greedy_phase_keeps_the_phases_equal(real, rng):
    matrix, field, labels = in_pairs(rng, 5, real)
    start = field + 0.2 * normal(rng, 5)
    data, operator = abs(matrix @ field) ** 2, prcli.Matrix(matrix)
    result = prcli.reconstruct(
        data, operator, "greedy-phase", equal_phases=labels, init=start, real=real
    )
    assert error(result.field, field) < 0.01


def test_a_symmetric_signal_through_even_filters_in_centred_order(rng):
    size = 15
    mirror = -np.arange(size) % size
    field, filters = normal(rng, size), normal(rng, 5, size)
    field, filters = field + field[mirror], filters + filters[:, mirror]
    data = abs(np.fft.ifft(filters * np.fft.fft(field))) ** 2
    labels = 1 + np.minimum(np.arange(size), mirror) + size * np.arange(5)[:, None]
    result = prcli.reconstruct(data, prcli.FilterBank(filters), "phasecut", equal_phases=labels)
    assert error(result.field, field) < 1e-3


def test_equal_phases_that_do_not_suit_are_refused(rng):
    matrix, field, labels = in_pairs(rng, 4)
    data, operator = abs(matrix @ field) ** 2, prcli.Matrix(matrix)
    for method, given, cause in (
        ("auto", labels, "needs --method phasecut"),
        ("phasecut", labels[1:], "is 7, but the intensities are 8"),
        ("phasecut", labels / 2, "whole numbers"),
    ):
        with pytest.raises(prcli.InputError, match=cause):
            prcli.reconstruct(data, operator, method, equal_phases=given)


@pytest.mark.parametrize("real", [False, True])
def test_the_penalty_finds_one_value_from_fewer_measurements_than_pixels(real, rng):
    matrix, field = normal(rng, 14, 16), np.eye(16)[5] * 2
    data, options = abs(matrix @ field) ** 2, {"l1": 0.01}
    result = prcli.reconstruct(
        data, prcli.Matrix(matrix), "phasecut", options=options, sparsity=1, real=real
    )
    assert error(result.field, field) < 1e-3
