import numpy as np
import pytest
from cases import coded, diffract, draw_masks, error, normal
from scipy.linalg import eigh

from prcli import CodedDiffraction
from prcli.problem.problem import Problem
from prcli.solvers.starts import gaussian_field, improved_spectral_start, spectral_start


def direction(vector):
    return vector.ravel() / np.linalg.norm(vector)


@pytest.mark.parametrize("seed", range(8))
def test_both_spectral_starts_are_the_eigenvectors_that_they_claim(seed, rng):
    rng = rng.spawn(8)[seed]
    masks = draw_masks(rng, 24, (4, 5))
    intensities = diffract(masks, 1 + normal(rng, 4, 5))
    problem = Problem.of(CodedDiffraction(masks), intensities)
    matrix = problem.operator.dense()

    def weighted(weights):
        return matrix.conj().T @ (weights.reshape(-1, 1) * matrix)

    plain = eigh(weighted(intensities))[1][:, -1]
    assert error(direction(spectral_start(problem, rng)), plain) < 1e-2
    relative = intensities / intensities.mean(axis=(1, 2), keepdims=True)
    improved = eigh(weighted((relative - 1) / (relative + 0.5)), matrix.conj().T @ matrix)[1][:, -1]
    assert error(direction(improved_spectral_start(problem, rng)), direction(improved)) < 1e-4


def test_the_improved_start_works_where_the_plain_one_locks_onto_pixels(rng):
    masks, field, intensities = coded(rng, 6, (90, 101))
    problem = Problem.of(CodedDiffraction(masks), intensities)
    errors = [
        error(start(problem, rng) * problem.field_unit, field)
        for start in (improved_spectral_start, spectral_start)
    ]
    assert errors[0] < 0.5 < 1 < errors[1]


def test_a_large_random_start_is_white_and_the_same_on_any_number_of_threads(rng):
    masks = draw_masks(rng, 1, (641, 625))
    intensities, seed = diffract(masks, normal(rng, 641, 625)), rng.integers(2**32)
    fields = []
    for threads in (1, 3):
        problem = Problem.of(CodedDiffraction(masks).prepared(np.complex64, threads), intensities)
        fields.append(gaussian_field(problem, np.random.default_rng(seed)).ravel())
    np.testing.assert_array_equal(*fields)
    # Pieces that were drawn alike would show as peaks of the autocorrelation.
    correlation = abs(np.fft.ifft(abs(np.fft.fft(fields[0])) ** 2)) / fields[0].size
    assert correlation[0] == pytest.approx(problem.field_power, rel=0.02)
    assert correlation[1:].max() < 0.02 * correlation[0]
