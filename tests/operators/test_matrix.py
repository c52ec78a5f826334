import numpy as np
import pytest
from cases import error, normal

import prcli
from prcli import Matrix
from prcli.kernels.detector import amplitude_gradient


@pytest.fixture
def large(monkeypatch):
    """Let matrices of a hundred columns count as large."""
    monkeypatch.setattr("prcli.operators.matrix._MOST_FACTORISED", 50)
    monkeypatch.setattr("prcli.solvers.ep.row_belief._BLOCK_ROWS", 64)


@pytest.fixture
def unfactorised(large, monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("a large random matrix was factorised")

    monkeypatch.setattr("prcli.operators.gram.Spectrum.of", refuse)


def check_least_squares(matrix, waves):
    operator = Matrix(matrix)
    best = np.linalg.lstsq(matrix, waves, rcond=1e-8)[0]
    np.testing.assert_allclose(operator.least_squares(waves), best, atol=1e-9)
    stacked = np.vstack([matrix.real, matrix.imag]), np.append(waves.real, waves.imag)
    best = np.linalg.lstsq(*stacked, rcond=1e-8)[0]
    np.testing.assert_allclose(operator.least_squares(waves, real=True), best, atol=1e-9)


@pytest.mark.parametrize(("rows", "rank"), [(31, 12), (7, 7), (31, 9)])
@pytest.mark.parametrize("real", [False, True])
def test_least_squares_is_the_pseudo_inverse(rows, rank, real, rng):
    left, right = normal(rng, rows, rank), normal(rng, rank, 12)
    check_least_squares(left.real @ right.real if real else left @ right, normal(rng, rows))


def test_a_sweep_over_tiles_is_the_plain_gradient(rng, monkeypatch):
    monkeypatch.setattr("prcli.operators.matrix._TILE_BYTES", 1000)
    matrix, field, amplitudes = normal(rng, 23, 15), normal(rng, 3, 5), rng.random((1, 23))
    gradient = np.empty_like(field)
    sums = Matrix(matrix, (3, 5)).sweep(field, amplitudes, amplitude_gradient, gradient)
    waves = matrix @ field.ravel()
    excess = waves - amplitudes[0] * waves / abs(waves)
    np.testing.assert_allclose(gradient.ravel(), matrix.conj().T @ excess)
    assert sums[0, 0] == pytest.approx(np.sum(abs(excess) ** 2))


def test_averages_and_an_inverse_stand_in_for_the_factorisation(unfactorised, rng):
    matrix = normal(rng, 500, 110)
    matrix[:, 7] = 0
    check_least_squares(matrix, normal(rng, 500))
    operator, inverse = Matrix(matrix), np.linalg.pinv(matrix.conj().T @ matrix)
    assert operator.unlit(real=False) == 1
    np.testing.assert_allclose(operator.inverse_weights(False), np.diag(inverse).real, 0.1, 1e-12)


@pytest.mark.parametrize(
    ("rows", "constraints"),
    [(431, {}), (300, {"real": True}), (330, {"nonnegative": True}), (100, {"sparsity": 4})],
)
def test_a_large_random_matrix_is_solved_and_judged_unfactorised(
    rows, constraints, unfactorised, rng
):
    matrix, field = normal(rng, rows, 110), normal(rng, 110)
    field = abs(field) if constraints else field
    field[constraints.get("sparsity", 110) :] = 0
    intensities = abs(matrix @ field) ** 2
    intensities[::29] = np.nan
    result = prcli.reconstruct(intensities, Matrix(matrix), precision="single", **constraints)
    assert result.verdict == "recovered"
    assert error(result.field, field) < 1e-5


def test_the_error_bar_of_a_large_noisy_problem_is_true(unfactorised, rng):
    matrix, field = normal(rng, 660, 110), normal(rng, 110)
    result = prcli.reconstruct(rng.poisson(abs(matrix @ field) ** 2), Matrix(matrix))
    assert result.verdict == "recovered"
    assert result.estimated_error == pytest.approx(error(result.field, field), rel=0.3)


@pytest.mark.parametrize("fault", ["one blind direction", "ill-conditioned", "not centred"])
def test_a_large_matrix_that_is_not_random_is_noticed(fault, large, rng):
    matrix, field = normal(rng, 500, 110), normal(rng, 110)
    if fault == "one blind direction":
        blind = np.linalg.qr(normal(rng, 110, 1))[0]
        matrix -= matrix @ blind @ blind.conj().T
    elif fault == "ill-conditioned":
        matrix = matrix * np.logspace(0, -3, 110) @ np.linalg.qr(normal(rng, 110, 110))[0]
    else:
        matrix += 0.3
    result = prcli.reconstruct(abs(matrix @ field) ** 2, Matrix(matrix))
    if fault == "one blind direction":
        assert (result.verdict, result.facts["unlit_pixels"]) == ("uncertain", 1)
    else:
        assert result.verdict == "recovered"
        assert error(result.field, field) < 1e-3
